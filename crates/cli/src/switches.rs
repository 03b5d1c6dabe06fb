//! The switches of the service's own client that stop a part of the service.

use tower_keycloak::Validation;

use crate::model::{Client, attribute};

pub(crate) struct Switch {
    /// Otherwise it stops only what a service may never use.
    pub(crate) stops_logins: bool,
    /// Below *Clients > the client*.
    pub(crate) place: &'static str,
    /// Reads on from the switch's name.
    pub(crate) effect: &'static str,
}

const DPOP: Switch = Switch {
    stops_logins: true,
    place: "Settings > Require DPoP bound tokens",
    effect: "is on, and the service makes no DPoP proofs of its own",
};
const MUTUAL_TLS: Switch = Switch {
    stops_logins: true,
    place: "Advanced > OAuth 2.0 Mutual TLS Certificate Bound Access Tokens Enabled",
    effect: "is on, and the service sends no client certificate",
};
pub(crate) const ENCRYPTED_ID_TOKEN: Switch = Switch {
    stops_logins: true,
    place: "Advanced > ID token encryption key management algorithm",
    effect: "is set, and browser login decrypts no ID token",
};
const PLAIN_PKCE: Switch = Switch {
    stops_logins: true,
    place: "Settings > PKCE Method",
    effect: "is plain, and browser login uses S256",
};
pub(crate) const REQUEST_OBJECT: Switch = Switch {
    stops_logins: true,
    place: "Advanced > Request object required",
    effect: "is set, and browser login sends no request object",
};
pub(crate) const NO_ISSUER: Switch = Switch {
    stops_logins: true,
    place: "Advanced > Exclude Issuer From Authentication Response",
    effect: "is on, and browser login refuses a callback without `iss`",
};
const SYMMETRIC_ID_TOKEN: Switch = Switch {
    stops_logins: true,
    place: "Advanced > ID token signature algorithm",
    effect: "is an HS one, whose key only Keycloak has",
};
const SYMMETRIC_ACCESS_TOKEN: Switch = Switch {
    stops_logins: true,
    place: "Advanced > Access token signature algorithm",
    effect: "is an HS one, whose key only Keycloak has",
};
pub(crate) const LIGHTWEIGHT: Switch = Switch {
    stops_logins: true,
    place: "Advanced > Always use lightweight access token",
    effect: "is on, and such a token needs KEYCLOAK_VALIDATION=hybrid or introspect",
};
const NO_REFRESH: Switch = Switch {
    stops_logins: false,
    place: "Advanced > Use refresh tokens",
    effect: "is off, so a session ends with its first access token",
};
const ENCRYPTED_USERINFO: Switch = Switch {
    stops_logins: false,
    place: "Advanced > User info response encryption key management algorithm",
    effect: "is set, and `userinfo()` cannot decrypt",
};
const CONSENT: Switch = Switch {
    stops_logins: false,
    place: "Settings > Consent required",
    effect: "is on, so Keycloak refuses the password grant",
};
const FRONT_CHANNEL: Switch = Switch {
    stops_logins: false,
    place: "Settings > Front channel logout",
    effect: "is on, so Keycloak posts nothing to the back-channel logout URL",
};

impl Switch {
    /// Those that are in the way, as the client's representation shows them.
    pub(crate) fn of(client: &Client, validation: Validation) -> Vec<Self> {
        let is_set = |name| client.attribute(name).is_some();
        let is_symmetric = |name| {
            client
                .attribute(name)
                .is_some_and(|alg| alg.starts_with("HS"))
        };
        let logs_users_in = client.standard_flow_enabled || client.direct_access_grants_enabled;
        let of_any = [
            (DPOP, client.has_on("dpop.bound.access.tokens")),
            (
                MUTUAL_TLS,
                client.has_on("tls.client.certificate.bound.access.tokens"),
            ),
        ];
        let of_logins = [
            (
                SYMMETRIC_ACCESS_TOKEN,
                is_symmetric("access.token.signed.response.alg")
                    && validation != Validation::Introspect,
            ),
            (
                LIGHTWEIGHT,
                client.has_on("client.use.lightweight.access.token.enabled")
                    && validation == Validation::Local,
            ),
            (
                NO_REFRESH,
                client.attribute("use.refresh.tokens") == Some("false"),
            ),
            (
                ENCRYPTED_USERINFO,
                is_set("user.info.encrypted.response.alg"),
            ),
            (
                CONSENT,
                client.consent_required && client.direct_access_grants_enabled,
            ),
            (
                FRONT_CHANNEL,
                client.frontchannel_logout && is_set(attribute::BACKCHANNEL_URL),
            ),
        ];
        let required_object = client.attribute("request.object.required");
        let of_browsers = [
            (
                ENCRYPTED_ID_TOKEN,
                is_set("id.token.encrypted.response.alg"),
            ),
            (
                SYMMETRIC_ID_TOKEN,
                is_symmetric("id.token.signed.response.alg"),
            ),
            (
                PLAIN_PKCE,
                client.attribute(attribute::PKCE) == Some("plain"),
            ),
            (
                REQUEST_OBJECT,
                required_object.is_some_and(|kind| kind != "not required"),
            ),
            (
                NO_ISSUER,
                client.has_on("exclude.issuer.from.auth.response"),
            ),
        ];
        (of_any.into_iter())
            .chain(of_logins.into_iter().filter(|_| logs_users_in))
            .chain(
                of_browsers
                    .into_iter()
                    .filter(|_| client.standard_flow_enabled),
            )
            .filter_map(|(switch, is_in_the_way)| is_in_the_way.then_some(switch))
            .collect()
    }

    pub(crate) fn sentence(&self, client_id: &str) -> String {
        format!("Clients > {client_id} > {} {}", self.place, self.effect)
    }
}
