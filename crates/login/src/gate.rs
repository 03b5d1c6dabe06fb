use async_trait::async_trait;
use axum::http::StatusCode;
use tower_keycloak_core::oauth::Tokens;
use tower_keycloak_core::{Cause, Credential, Principal, Refusal, Verifier};

/// A check of your own on a login that Keycloak has accepted, such as "administrators only".
///
/// Closures implement this trait. For an asynchronous check, such as a database query, implement it
/// on a type of your own with `#[async_trait]`.
///
/// Requires the `login` feature.
///
/// ```
/// use tower_keycloak::login::TokenRoutes;
/// use tower_keycloak::oauth::OAuthClient;
/// use tower_keycloak::roles::AdminRole;
/// use tower_keycloak::{AuthLayer, Principal, Validator};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// let auth = AuthLayer::new(Validator::new(&config)?);
/// let admins_only = |user: &Principal| user.require_admin(AdminRole::Viewer).map(drop);
/// let routes = TokenRoutes::new(OAuthClient::new(&config)?, auth).gate(admins_only);
/// # Ok(()) }
/// ```
#[async_trait]
pub trait LoginGate: Send + Sync + 'static {
    /// Returns `Ok` to let the user in, or else the refusal to answer with.
    async fn admit(&self, user: &Principal) -> Result<(), Refusal>;

    /// Checks that a user who logged in earlier may still use the application. The `/session` route
    /// of [`BrowserLogin`](crate::BrowserLogin) calls this. The default accepts every user.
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

/// Verifies tokens that Keycloak has just issued to us. If they are invalid, our configuration is
/// at fault and not the user, so the error is a 503.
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
