use super::{Cause, Refusal};

pub(crate) const ROLE_MAPPING: &str = "Users > the user > Role mapping, and then a new token";

impl Refusal {
    /// Returns where to fix the problem, in Keycloak's admin console or in the settings. Like the
    /// detail, it is for logs and tools, and must not be sent to callers.
    pub fn hint(&self) -> Option<&'static str> {
        Some(match self.cause() {
            Cause::WrongIssuer => {
                "get tokens from the URL in KEYCLOAK_ISSUER; if Keycloak has several host names, fix one with \
                 --hostname or under Realm settings > General > Frontend URL"
            }
            Cause::WrongAudience => {
                "Clients > the token's client > Client scopes > its dedicated scope > Configure a new mapper > Audience"
            }
            Cause::WrongTokenType => {
                "send the `access_token` of the token reply, not the `id_token` or `refresh_token`"
            }
            Cause::MissingSubject => {
                "Clients > the token's client: Client scopes must have `basic`, and Advanced > Always use lightweight \
                 access token needs KEYCLOAK_VALIDATION=hybrid or introspect"
            }
            Cause::Expired => "refresh the token; its lifespan is under Realm settings > Tokens",
            Cause::NotYetValid => {
                "set the clocks of this machine and of Keycloak right, or raise KEYCLOAK_JWT_LEEWAY"
            }
            Cause::WrongAlgorithm => {
                "Realm settings > Tokens > Default Signature Algorithm must be in KEYCLOAK_ALGORITHMS, and no HS one"
            }
            Cause::UnknownKey => {
                "the key was removed under Realm settings > Keys, or the realm was made anew; get a new token"
            }
            Cause::SenderBound => {
                "send it with the DPoP scheme and a proof, to an auth layer that has `dpop` set"
            }
            Cause::LivesTooLong => "Realm settings > Tokens > Access Token Lifespan",
            Cause::RequirementNotMet | Cause::NoAdminRole | Cause::ReadOnly => {
                self.explanation().map_or(ROLE_MAPPING, |why| why.hint)
            }
            Cause::UnusableClaims => {
                "Clients > the token's client > Client scopes > its dedicated scope: each claim takes a mapper, \
                 whose Claim JSON Type and Multivalued decide its type"
            }
            Cause::Misconfigured => "run `tower-keycloak doctor` with this service's variables",
            _ => return None,
        })
    }
}
