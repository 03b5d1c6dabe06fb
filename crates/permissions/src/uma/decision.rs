//! Asks Keycloak's token endpoint whether a user may use a scope of a resource.

use secrecy::ExposeSecret;
use serde::Deserialize;
use tower_keycloak_core::internal::{Excerpt, with_unverified_claims};
use tower_keycloak_core::{Cause, Origin, Principal, Refusal};

use super::{ResourceServer, failure, misconfigured, oauth_error};
use crate::Result;
use crate::authorizer::Decision;

const GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:uma-ticket";

pub(super) const NO_SUCH_RESOURCE: Decision =
    denied("Keycloak has no such resource with that scope");

const fn denied(reason: &'static str) -> Decision {
    Decision::Denied(Some(reason))
}

/// What Keycloak says of one `permission` parameter.
enum Answer {
    Granted(Vec<Grant>),
    Denied,
    /// Also for a resource that lacks the scope.
    UnknownResource,
    UnknownScope,
}

#[derive(Deserialize)]
struct Grant {
    #[serde(rename = "rsname", default)]
    name: String,
    #[serde(default)]
    scopes: Vec<String>,
}

impl ResourceServer {
    pub(super) async fn decide(
        &self,
        user: &Principal,
        scope: &str,
        name: &str,
    ) -> Result<Decision> {
        let is_from_a_realm = matches!(user.origin(), Origin::Own | Origin::Tenant(_));
        if !is_from_a_realm || user.issuer() != self.realm.issuer {
            return Ok(denied("the realm that decides did not issue the token"));
        }
        if user.bound_key().is_some() {
            return Err(misconfigured(
                "Keycloak decides on a DPoP-bound token only with a proof, which only its holder can make",
            ));
        }
        let token = user.access_token(None).ok_or_else(|| {
            misconfigured(
                "Keycloak decides on the user's token, and this principal has none: it was made \
                 without one, or verified before Uma::new was called",
            )
        })?;
        let (user, token) = (user.current().await?, token.expose_secret());

        // Keycloak splits the parameter at `#`, and takes that prefix for a whole type of resources.
        let target = match name.contains('#') || name.starts_with("resource-type") {
            true => self.find(name).await?.map(|found| found.id),
            false => Some(name.to_owned()),
        };
        let Some(target) = target else {
            return Ok(NO_SUCH_RESOURCE);
        };
        // A scope with a separator in it is looked for among all that are granted.
        let permission = match scope.is_empty() || scope.contains(['#', ',']) {
            true => target.clone(),
            false => format!("{target}#{scope}"),
        };
        // A name may be another resource's id, and some databases ignore letter case.
        let is_wanted = |grant: &Grant| {
            grant.name == name
                && match scope {
                    "" => grant.scopes.is_empty(),
                    _ => grant.scopes.iter().any(|granted| granted == scope),
                }
        };
        match self.ask(&user, token, &permission).await? {
            Answer::Granted(grants) if grants.iter().any(is_wanted) => allowed(&user, token),
            Answer::Granted(_) | Answer::Denied => Ok(denied_by_policy(token)),
            Answer::UnknownResource => Ok(NO_SUCH_RESOURCE),
            // A scope exists only once a resource has it, and Keycloak looks for the scope first.
            Answer::UnknownScope => match self.ask(&user, token, &target).await? {
                Answer::UnknownResource => Ok(NO_SUCH_RESOURCE),
                _ => Err(misconfigured(format!(
                    "the client {:?} has no scope {}; see Clients > our client > Authorization > Scopes",
                    self.client_id,
                    Excerpt(scope),
                ))),
            },
        }
    }

    async fn ask(&self, user: &Principal, token: &str, permission: &str) -> Result<Answer> {
        let form = [
            ("grant_type", GRANT_TYPE),
            ("audience", &self.client_id),
            ("subject_token", token),
            ("permission", permission),
            // Unlike `decision`, this says what was granted.
            ("response_mode", "permissions"),
        ];
        let reply = (self.realm.for_token(token))
            .post_form(&["token"], &form)
            .await?;
        if reply.status == 200
            && let Ok(grants) = serde_json::from_slice(&reply.body)
        {
            return Ok(Answer::Granted(grants));
        }
        let (error, description) = oauth_error(&reply);
        match (reply.status.as_u16(), &*error, &*description) {
            // A disabled realm also gives `access_denied`, with another description.
            (403, "access_denied", "not_authorized") => Ok(Answer::Denied),
            (400, "invalid_resource", _) => Ok(Answer::UnknownResource),
            (400, "invalid_scope", _) => Ok(Answer::UnknownScope),
            (400, "unauthorized_client", "Invalid identity") => {
                Err(self.explain_refused(user, token).await.with_principal(user))
            }
            _ => Err(failure("the token endpoint", &reply)),
        }
    }

    /// Keycloak gives no reason, and also refuses a good token under another host name.
    async fn explain_refused(&self, user: &Principal, token: &str) -> Refusal {
        if std::time::UNIX_EPOCH + self.realm.now() >= user.expires_at() {
            return Refusal::new(Cause::Expired)
                .with_detail("the token has expired, and Keycloak allows no leeway");
        }
        let own = match self.account.tokens().await {
            Ok(own) => own,
            Err(error) => return error.into(),
        };
        // Our own token shows the issuer that Keycloak uses only for the URL that we got it from.
        let is_same_connection = std::ptr::eq(self.realm.for_token(token), &self.realm);
        match (issuer_of(own.access_token()), issuer_of(token)) {
            (Some(ours), Some(theirs)) if ours != theirs && is_same_connection => {
                misconfigured(format!(
                    "Keycloak refuses the token because its issuer, {theirs}, is not the URL that \
                     we asked, where Keycloak calls itself {}; start Keycloak with --hostname set to \
                     its full public URL",
                    Excerpt(&ours),
                ))
            }
            _ => Refusal::new(Cause::Inactive).with_detail(
                "Keycloak will not decide on the token: its session has ended, or its user is disabled",
            ),
        }
    }
}

/// Policies read the token as it was issued, so a grant may rest on a role that the user has since
/// lost.
fn allowed(user: &Principal, token: &str) -> Result<Decision> {
    if !user.has_less_than(token) {
        return Ok(Decision::Allowed);
    }
    Err(Refusal::new(Cause::Revoked)
        .with_detail(
            "Keycloak's policies read a role, a group or an organization in the token that its \
             introspection no longer shows, so the client must get a new token; if that does not \
             help, the claim's mapper has \"Add to token introspection\" off",
        )
        .with_principal(user))
}

fn denied_by_policy(token: &str) -> Decision {
    let is_lightweight =
        with_unverified_claims(token.as_bytes(), |claims| Some(claims.get("sub").is_none()));
    denied(match is_lightweight {
        Some(true) => {
            "no permission in Keycloak grants it; the token is a lightweight one, so a role policy \
             needs \"Fetch Roles\""
        }
        _ => "no permission in Keycloak grants it",
    })
}

fn issuer_of(token: &str) -> Option<String> {
    with_unverified_claims(token.as_bytes(), |claims| Some(claims.text("iss")?.into()))
}
