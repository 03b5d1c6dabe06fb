use async_trait::async_trait;
use axum::http::StatusCode;
use tower_keycloak_core::oauth::Tokens;
use tower_keycloak_core::{Cause, Credential, Principal, Refusal, Verifier};

/// The application's say on a login that Keycloak has accepted.
///
/// Closures implement it; to wait, as for a database, implement it with `#[async_trait]`.
///
/// ```
/// # use tower_keycloak_core::{Principal, oauth::*};
/// # use tower_keycloak_login::*;
/// # use tower_keycloak_roles::AdminRole;
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// # let auth = tower_keycloak_layers::AuthLayer::new(tower_keycloak_core::Validator::new(&config)?);
/// let admins_only = |user: &Principal| user.require_admin(AdminRole::Viewer).map(drop);
/// let routes = TokenRoutes::new(OAuthClient::new(&config)?, auth).gate(admins_only);
/// # Ok(()) }
/// ```
#[async_trait]
pub trait LoginGate: Send + Sync + 'static {
    /// Lets the user in, or gives the refusal.
    async fn admit(&self, user: &Principal) -> Result<(), Refusal>;

    /// Refuses a user who was let in earlier and may not stay. The browser's `/session` route asks
    /// this. By default everyone stays.
    async fn check_session(&self, user: &Principal) -> Result<(), Refusal> {
        let _ = user;
        Ok(())
    }
}

#[async_trait]
impl<F: Fn(&Principal) -> Result<(), Refusal> + Send + Sync + 'static> LoginGate for F {
    async fn admit(&self, user: &Principal) -> Result<(), Refusal> {
        self(user)
    }
}

pub(crate) async fn admit(gates: &[Box<dyn LoginGate>], user: &Principal) -> Result<(), Refusal> {
    for gate in gates {
        gate.admit(user)
            .await
            .map_err(|refusal| refusal.with_principal(user))?;
    }
    Ok(())
}

pub(crate) async fn check_session(
    gates: &[Box<dyn LoginGate>],
    user: &Principal,
) -> Result<(), Refusal> {
    for gate in gates {
        gate.check_session(user)
            .await
            .map_err(|refusal| refusal.with_principal(user))?;
    }
    Ok(())
}

/// Verifies tokens that we have just been given. If they are bad, that is our set-up's fault.
pub async fn verify_fresh(verifier: &dyn Verifier, tokens: &Tokens) -> Result<Principal, Refusal> {
    let verified = verifier
        .verify(Credential::bearer(tokens.access_token()))
        .await;
    verified.map_err(|refusal| match refusal.status() {
        StatusCode::UNAUTHORIZED if refusal.cause() != Cause::Revoked => {
            Refusal::new(Cause::Misconfigured).with_detail(format!(
                "our validator refuses the token of a new login: {refusal}"
            ))
        }
        _ => refusal,
    })
}
