//! The checks that need no token.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::Deserialize;
use tower_keycloak::admin::Method;
use tower_keycloak::oauth::{GrantErrorKind, OAuthClient};
use tower_keycloak_core::internal::{Reply, parse_address, with_unverified_claims};

use super::Doctor;
use super::report::{Problem, problem};

#[derive(Deserialize)]
struct Discovery {
    issuer: String,
}

impl Doctor {
    async fn discover(&self, realm_url: &str) -> Result<Reply, String> {
        let url = parse_address(realm_url)?;
        let url = format!(
            "{}/.well-known/openid-configuration",
            url.as_str().trim_end_matches('/')
        );
        let request = self
            .realm
            .transport
            .request(Method::GET, url.parse().map_err(|_| "is not a URL")?);
        self.realm
            .transport
            .send(request)
            .await
            .map_err(|error| error.to_string())
    }

    async fn has_realm(&self, server: &str, name: &str) -> bool {
        let reply = self.discover(&format!("{server}/realms/{name}")).await;
        reply.is_ok_and(|reply| serde_json::from_slice::<Discovery>(&reply.body).is_ok())
    }

    /// Whether there is a realm to ask more of.
    pub(super) async fn check_server(&mut self) -> bool {
        let address = self.realm.backend.to_string();
        let expected = format!("a realm at {address}");
        let discovery = match self.discover(&address).await {
            Err(error) => Err(problem(
                expected,
                error,
                "start Keycloak, or correct its address; KEYCLOAK_INTERNAL_URL is for one that only this service uses",
            )),
            Ok(reply) => match serde_json::from_slice::<Discovery>(&reply.body) {
                Ok(discovery) => Ok(discovery),
                Err(_) => Err(self.explain_missing_realm(expected, &reply).await),
            },
        };
        let announced = match discovery {
            Ok(discovery) => discovery.issuer,
            Err(problem) => {
                self.report.fail("reachability", problem);
                return false;
            }
        };
        self.report.ok("reachability", &address);

        let is_internal = self.realm.backend != self.realm.public;
        let (issuer, found) = (
            self.realm.issuer.clone(),
            format!("asked at this host name, Keycloak calls itself {announced}"),
        );
        if announced == issuer {
            self.report.ok("issuer", issuer);
        } else if is_internal {
            let found =
                format!("{found}, so introspection and refresh fail for every public token");
            let fix = "start Keycloak with --hostname set to its full public URL, or set Realm settings > General > Frontend URL";
            self.report.fail_if(
                self.introspects() || self.admin.is_some(),
                "issuer",
                problem(issuer, found, fix),
            );
        } else {
            let fix = format!(
                "set KEYCLOAK_ISSUER={announced}, and put the address that this service uses in KEYCLOAK_INTERNAL_URL"
            );
            self.report.fail("issuer", problem(issuer, found, fix));
            return false;
        }

        match tokio::time::timeout(self.realm.transport.timeout(), self.validator.ready()).await {
            Ok(()) => self
                .report
                .ok("keys", "the realm publishes a signing key that we can use"),
            Err(_) => self.report.fail(
                "keys",
                problem(
                    "an RSA, EC or Ed25519 signing key",
                    "none in time",
                    "Realm settings > Keys",
                ),
            ),
        }
        true
    }

    async fn explain_missing_realm(&self, expected: String, reply: &Reply) -> Problem {
        let address = self.realm.backend.as_str();
        let (server, name) = address.rsplit_once("/realms/").unwrap_or((address, ""));
        let (other, advice) = match server.strip_suffix("/auth") {
            Some(bare) => (bare.to_owned(), "this Keycloak has no /auth prefix"),
            None => (
                format!("{server}/auth"),
                "this Keycloak has an /auth prefix",
            ),
        };
        if self.has_realm(server, "master").await {
            let found = format!(
                "Keycloak is there, but has no realm {:?}",
                self.realm.name()
            );
            problem(
                expected,
                found,
                "use a name from the console's Manage realms; letter case counts",
            )
        } else if self.has_realm(&other, name).await || self.has_realm(&other, "master").await {
            problem(expected, advice, format!("use {other}/realms/{name}"))
        } else {
            problem(
                expected,
                format!("{}, and no discovery document", reply.status),
                "correct the address; a proxy may be answering for Keycloak",
            )
        }
    }

    pub(super) async fn check_client(&mut self) {
        let (Some(_), Ok(client)) = (&self.admin, OAuthClient::new(&self.config)) else {
            for name in ["client credentials", "clock", "introspection"] {
                self.report.skip(name, "needs KEYCLOAK_CLIENT_SECRET");
            }
            return;
        };
        let id = self.realm.client_id.clone().unwrap_or_default();
        // Unlike the token endpoint, this one tells a wrong secret from a missing service account.
        let introspection = self
            .realm
            .post_form(&["token", "introspect"], &[("token", "x")])
            .await;
        let expected = format!("Keycloak takes the secret of {id:?}");
        let refusal = match introspection.map(|reply| reply.status.as_u16()) {
            Ok(200) => None,
            Ok(401) => Some(problem(
                expected,
                "a wrong secret, or no such client",
                format!("copy it from Clients > {id} > Credentials"),
            )),
            Ok(403) => Some(problem(
                expected,
                "a public client, or a disabled realm",
                format!("Clients > {id} > Settings > Client authentication"),
            )),
            other => Some(problem(
                expected,
                format!("{other:?}"),
                "see Keycloak's own log",
            )),
        };
        if let Some(problem) = refusal {
            self.admin = None;
            return self.report.fail("client credentials", problem);
        }
        self.report.ok("client credentials", &id);
        self.report
            .ok("introspection", "Keycloak answers our client");

        let asked_at = self.realm.now();
        match client.client_credentials().await {
            Ok(tokens) => self.check_clock(tokens.access_token(), asked_at),
            Err(error) => {
                self.admin = None;
                let fix = format!(
                    "Clients > {id} > Settings > Service account roles, if the service needs one"
                );
                let matters =
                    self.uses_feature_roles || error.kind() == GrantErrorKind::Unavailable;
                self.report.fail_if(
                    matters,
                    "service account",
                    problem("a token of its own", error, fix),
                );
                self.report.skip("clock", "needs a service account");
            }
        }
    }

    /// Keycloak sends no `Date`, but a token that it has just made has its time.
    fn check_clock(&mut self, fresh_token: &str, asked_at: Duration) {
        let issued_at = with_unverified_claims(fresh_token.as_bytes(), |claims| {
            Duration::try_from_secs_f64(claims.get("iat")?.number()?).ok()
        });
        let call = asked_at..=self.realm.now();
        let difference = issued_at.map_or(0, |time| seconds_outside(time, call));
        if difference <= 2 {
            return self.report.ok("clock", "agrees with Keycloak's");
        }
        let found = format!("they differ by {difference} s");
        let problem = problem(
            "the same time as Keycloak",
            found,
            "run NTP on both machines",
        );
        self.report
            .fail_if(difference >= self.realm.leeway.as_secs(), "clock", problem);
    }
}

/// A slow call is no difference between the clocks.
fn seconds_outside(time: Duration, call: RangeInclusive<Duration>) -> u64 {
    let (early, late) = (
        call.start().saturating_sub(time),
        time.saturating_sub(*call.end()),
    );
    early.max(late).as_secs()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_time_outside_the_call_counts_as_skew() {
        let at = Duration::from_secs;
        let skews =
            [93, 100, 104, 108, 111].map(|issued| seconds_outside(at(issued), at(100)..=at(108)));
        assert_eq!(skews, [7, 0, 0, 0, 3]);
    }
}
