//! Keycloak's authorization services as a backend.

mod decision;
mod protection;

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::Semaphore;
use tower_keycloak_core::internal::{Excerpt, OAuthError, Realm, Reply, TokensWanted, owned};
use tower_keycloak_core::oauth::ServiceAccount;
use tower_keycloak_core::{Cause, Config, ConfigError, Principal, Refusal};

use crate::authorizer::{Decision, Generation};
use crate::{Authorizer, Resource, Result};

const MAX_CALLS_IN_FLIGHT: usize = 1024;
/// The width of Keycloak's columns, in the UTF-16 units that Java counts.
const MAX_NAME_UNITS: usize = 255;

type Naming = dyn Fn(&Resource) -> String + Send + Sync;

/// An [`Authorizer`] that asks Keycloak's authorization services (UMA), which decide by the
/// resources, scopes and policies of this service's client.
///
/// A permission is a Keycloak scope. `Resource::new("report", "42")` is the Keycloak resource named
/// `report:42`, of the type `report`. The client must be confidential, with *Authorization* on.
/// This type is cheap to clone.
///
/// Requires the `permissions` feature.
///
/// ```no_run
/// use axum::{Router, routing::get};
/// use tower_keycloak::Config;
/// use tower_keycloak::permissions::{Permissions, Resource, Uma};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let uma = Uma::new(&Config::from_env()?)?;
/// uma.register(&Resource::new("report", "42"), ["view", "edit"]).await?;
///
/// let may_view = Permissions::new(uma).on_path("view", "report", "id");
/// let app: Router = Router::new().route("/reports/{id}", get("figures").route_layer(may_view));
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[doc(alias = "AuthorizationServices", alias = "PolicyEnforcer")]
pub struct Uma {
    server: Arc<ResourceServer>,
    naming: Option<Arc<Naming>>,
}

struct ResourceServer {
    realm: Realm,
    client_id: String,
    account: ServiceAccount,
    calls: Semaphore,
    generation: Generation,
    /// Keycloak decides on the user's own token.
    _tokens: TokensWanted,
}

impl Uma {
    /// Creates the backend, without contacting Keycloak. Call it before you serve requests, since
    /// Keycloak decides on the user's access token, and principals keep their token only from then
    /// on.
    ///
    /// # Errors
    ///
    /// Fails if the configuration is not valid, or lacks the client's credentials.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        let (account, realm) = (ServiceAccount::new(config)?, Realm::new(config)?);
        let server = ResourceServer {
            client_id: realm.client_id.clone().unwrap_or_default(),
            account,
            calls: Semaphore::new(MAX_CALLS_IN_FLIGHT),
            generation: Generation::default(),
            _tokens: TokensWanted::of(&realm.issuer),
            realm,
        };
        Ok(Self {
            server: Arc::new(server),
            naming: None,
        })
    }

    /// Sets how a resource's name in Keycloak is formed, for resources that already exist there
    /// under other names. The default is `KIND:ID`. Two different resources must never get the same
    /// name.
    ///
    /// ```
    /// use tower_keycloak::permissions::Uma;
    ///
    /// fn by_id_alone(uma: Uma) -> Uma {
    ///     uma.names(|resource| resource.id().to_owned())
    /// }
    /// ```
    #[must_use]
    pub fn names(mut self, name: impl Fn(&Resource) -> String + Send + Sync + 'static) -> Self {
        self.naming = Some(Arc::new(name));
        self
    }

    /// Creates the resource in Keycloak with these scopes, and with its kind as its type. If the
    /// resource already exists, it gains the scopes that it lacks and is otherwise unchanged.
    ///
    /// The client needs *Remote resource management* on. A name or a scope that is empty or over
    /// 255 characters fails with 400.
    pub async fn register(
        &self,
        resource: &Resource,
        scopes: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<()> {
        let (name, scopes) = (self.name_of(resource)?, owned(scopes));
        let mut texts = scopes.iter().map(String::as_str);
        if resource.id().is_empty() || !fits(&name) || !fits(resource.kind()) || !texts.all(fits) {
            return Err(Refusal::new(Cause::BadRequest).with_message(
                "A resource's name and scopes must have 1 to 255 characters, and no NUL",
            ));
        }
        let write = self.server.register(&name, resource.kind(), &scopes);
        self.server.generation.after(write).await
    }

    /// Deletes the resource in Keycloak. Deleting one that does not exist is not an error.
    pub async fn delete(&self, resource: &Resource) -> Result<()> {
        let name = self.name_of(resource)?;
        if !fits(&name) {
            return Ok(());
        }
        (self.server.generation.after(self.server.delete(&name))).await
    }

    fn name_of(&self, resource: &Resource) -> Result<String> {
        match &self.naming {
            Some(name) => Ok(name(resource)),
            // An id from a URL could then reach a resource of another kind.
            None if resource.kind().contains(':') => Err(misconfigured(format!(
                "the kind {:?} has a colon, which parts kind from id in a name; use Uma::names",
                resource.kind()
            ))),
            None => Ok(format!("{}:{}", resource.kind(), resource.id())),
        }
    }
}

#[async_trait]
impl Authorizer for Uma {
    async fn allows(&self, user: &Principal, scope: &str, resource: &Resource) -> Result<bool> {
        Ok(self.decide(user, scope, resource).await? == Decision::Allowed)
    }

    fn generation(&self) -> u64 {
        self.server.generation.get()
    }

    async fn decide(&self, user: &Principal, scope: &str, resource: &Resource) -> Result<Decision> {
        let name = self.name_of(resource)?;
        if !fits(&name) {
            return Ok(decision::NO_SUCH_RESOURCE);
        }
        let _place = self.server.calls.try_acquire().map_err(|_| {
            Refusal::new(Cause::Overloaded).with_detail(format!(
                "{MAX_CALLS_IN_FLIGHT} authorization requests are already under way"
            ))
        })?;
        self.server.decide(user, scope, &name).await
    }
}

impl fmt::Debug for Uma {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Uma")
            .field("issuer", &self.server.realm.issuer)
            .field("client_id", &self.server.client_id)
            .finish_non_exhaustive()
    }
}

/// Whether Keycloak's database can store this name. Keycloak answers 500 to one that it cannot.
fn fits(name: &str) -> bool {
    !name.trim().is_empty() && name.encode_utf16().count() <= MAX_NAME_UNITS && !name.contains('\0')
}

fn misconfigured(detail: impl Into<String>) -> Refusal {
    Refusal::new(Cause::Misconfigured).with_detail(detail)
}

/// Returns the reply's OAuth error code and description, which are empty if it has none.
fn oauth_error(reply: &Reply) -> (String, String) {
    OAuthError::of(reply).map_or_else(Default::default, |own| (own.error, own.description))
}

/// Explains a reply that is neither a grant nor a denial. Whatever its status, the caller is not at
/// fault.
fn failure(endpoint: &str, reply: &Reply) -> Refusal {
    let (error, words) = oauth_error(reply);
    let status = reply.status.as_u16();
    let detail = |meaning: &str| {
        let (error, words) = (Excerpt(&error), Excerpt(&words));
        format!("{endpoint} answered {status} ({error}: {words}){meaning}")
    };
    let meaning = match (status, error.as_str(), words.as_str()) {
        (501, ..) | (400, "unsupported_grant_type", _) => {
            return misconfigured(detail("; this server has no authorization services"))
                .with_message("This Keycloak does not implement authorization services");
        }
        (200..400 | 408 | 429 | 500.., ..) | (_, "", _) => {
            return Refusal::new(Cause::Unavailable).with_detail(detail(""));
        }
        (_, _, "Client does not support permissions") | (_, "invalid_clientId", _) => {
            "; turn on Clients > our client > Settings > Authorization"
        }
        (_, "not_supported", _) => {
            "; turn on Clients > our client > Authorization > Settings > Remote resource management"
        }
        (403, "invalid_scope", _) => {
            "; give our service account its own client's role `uma_protection`"
        }
        (401, ..) => "; check KEYCLOAK_CLIENT_ID and the client's credentials",
        _ => "",
    };
    misconfigured(detail(meaning))
}

#[cfg(test)]
mod tests {
    use tower_keycloak_testkit::Token;

    use super::*;

    #[tokio::test]
    async fn questions_beyond_the_bound_are_refused_at_once() {
        let config = Config::new("http://127.0.0.1:1/realms/acme").client_id("api");
        let uma = Uma::new(&config.client_secret("secret")).unwrap();
        let (user, report) = (
            Token::user("alice").principal(),
            Resource::new("report", "1"),
        );

        let waiting = uma.server.calls.try_acquire_many(1024).unwrap();
        let refusal = uma.allows(&user, "view", &report).await.unwrap_err();
        assert_eq!(refusal.cause(), Cause::Overloaded);
        drop(waiting);
        assert!(!uma.allows(&user, "view", &report).await.unwrap());
    }
}
