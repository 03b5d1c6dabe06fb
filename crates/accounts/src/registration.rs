//! The routes for registering, and for a forgotten password.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use axum::extract::State;
use axum::http::request::Parts;
use axum::routing::post;
use axum::{Json, Router};
use tokio::sync::Semaphore;
use tower_keycloak_admin::{ActionEmail, AdminError};
use tower_keycloak_core::Identity;
use tower_keycloak_core::{Cause, Refusal};
use tower_keycloak_layers::AuthLayer;
use tower_keycloak_login::RateLimit;
use tower_keycloak_login::internal::{check_rate, verify_fresh};
use tower_keycloak_routes::{JsonFields, Message, bad_request, finish_routes, uninterrupted};
use uuid::Uuid;

use crate::fields::MAX_NAME_CHARS;
use crate::link::report_conflict;
use crate::refusals::{address_taken, check_email};
use crate::state::SyncState;
use crate::{Account, AccountKey, Accounts, Result, Status, Written};

const MAX_PASSWORD_CHARS: usize = 256;
const MAX_RESETS_UNDER_WAY: usize = 64;

/// The application's say on who may register, as for early access.
///
/// Closures implement it; to wait, as for a database, implement it with `#[async_trait]`.
#[async_trait]
pub trait RegistrationGate: Send + Sync + 'static {
    /// Lets this address, in lower case, register, or gives the refusal.
    async fn admit(&self, email: &str) -> Result<(), Refusal>;
}

#[async_trait]
impl<F: Fn(&str) -> Result<(), Refusal> + Send + Sync + 'static> RegistrationGate for F {
    async fn admit(&self, email: &str) -> Result<(), Refusal> {
        self(email)
    }
}

type PasswordRule = dyn Fn(&str) -> Result<(), String> + Send + Sync;

/// `POST /register` with `{email, password, first_name, last_name}`, and `POST /reset-password`
/// with `{email}`. Nest them outside your auth layer.
///
/// ```
/// # use axum::Router;
/// # use tower_keycloak_accounts::*;
/// # use tower_keycloak_core::{Cause, Refusal};
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// # let store = SqlUserStore::open(&tower_keycloak_sql::Database::new("sqlite::memory:")?).await?;
/// # let accounts = Accounts::builder(&config, store).build()?;
/// # let auth = tower_keycloak_layers::AuthLayer::new(accounts.clone());
/// let staff_only = |email: &str| {
///     email.ends_with("@acme.example").then_some(()).ok_or(Refusal::new(Cause::Forbidden))
/// };
/// let routes = RegistrationRoutes::new(accounts, auth).gate(staff_only);
/// let app: Router = Router::new().nest("/auth", routes.router());
/// # Ok(()) }
/// ```
#[must_use]
pub struct RegistrationRoutes {
    accounts: Accounts,
    auth: AuthLayer,
    gates: Vec<Box<dyn RegistrationGate>>,
    password_rule: Box<PasswordRule>,
    verification: Option<ActionEmail>,
    reset: ActionEmail,
    rate_limit: RateLimit,
    resets: Arc<Semaphore>,
}

impl RegistrationRoutes {
    /// The `on_refusal` of `auth` words these routes' refusals too.
    pub fn new(accounts: Accounts, auth: AuthLayer) -> Self {
        Self {
            accounts,
            auth,
            gates: Vec::new(),
            password_rule: Box::new(check_strength),
            verification: None,
            reset: ActionEmail::update_password(),
            rate_limit: RateLimit::new(),
            resets: Arc::new(Semaphore::new(MAX_RESETS_UNDER_WAY)),
        }
    }

    /// Adds a check before anything is created.
    pub fn gate(mut self, gate: impl RegistrationGate) -> Self {
        self.gates.push(Box::new(gate));
        self
    }

    /// Replaces the rule for passwords; its error is shown to the user. The default asks for 12
    /// characters, or 8 of three kinds. The realm's own policy holds too.
    pub fn password_rule(
        mut self,
        rule: impl Fn(&str) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        self.password_rule = Box::new(rule);
        self
    }

    /// Has Keycloak send this after each registration, usually `ActionEmail::verify_email()`.
    pub fn verification_email(mut self, email: ActionEmail) -> Self {
        self.verification = Some(email);
        self
    }

    /// Replaces the reset e-mail, to give it a lifespan or a redirect.
    pub fn reset_email(mut self, email: ActionEmail) -> Self {
        self.reset = email;
        self
    }

    /// Limits attempts on both routes. There is no limit by default.
    pub fn rate_limit(mut self, limit: RateLimit) -> Self {
        self.rate_limit = limit;
        self
    }

    /// The routes.
    pub fn router<S: Clone + Send + Sync + 'static>(self) -> Router<S> {
        let routes = Router::new()
            .route("/register", post(register))
            .route("/reset-password", post(reset_password));
        finish_routes(routes, self.auth.clone()).with_state(Arc::new(self))
    }
}

type Routes = State<Arc<RegistrationRoutes>>;

async fn register(
    State(routes): Routes,
    request: Parts,
    body: JsonFields,
) -> Result<Json<Message>> {
    let (email, password) = (
        body.text("email")?.trim().to_lowercase(),
        body.text("password")?.to_owned(),
    );
    check_email(&email)?;
    let mut account = Account::new(Uuid::new_v4());
    account.set_field("email", &email);
    for name in ["first_name", "last_name"] {
        match body.text(name)?.trim() {
            value if value.chars().count() <= MAX_NAME_CHARS => account.set_field(name, value),
            _ => {
                return Err(bad_request(format!(
                    "Field `{name}` must have at most {MAX_NAME_CHARS} characters"
                )));
            }
        }
    }
    if password.chars().count() > MAX_PASSWORD_CHARS || password.to_lowercase() == email {
        return Err(bad_request(format!(
            "Field `password` must not be the address, or over {MAX_PASSWORD_CHARS} characters"
        )));
    }
    (routes.password_rule)(&password).map_err(bad_request)?;
    check_rate(&routes.rate_limit, &request, &email).await?;
    for gate in &routes.gates {
        gate.admit(&email).await?;
    }

    uninterrupted(async move {
        let accounts = &routes.accounts;
        let registered = match accounts.register(account, &email, &password).await {
            Ok(account) => Ok(accounts.synced_if_owing(account).await),
            // The first e-mail may be lost, and the realm may let nobody in without it.
            Err(refusal) if refusal.cause() == Cause::Conflict => Err(refusal),
            Err(refusal) => return Err(refusal),
        };
        if let Some(verification) = &routes.verification
            && let Err(failure) = accounts.send_verification(&email, verification).await
        {
            tracing::error!(%failure, "the verification e-mail was not sent");
        }
        registered?;
        Ok(Json(Message {
            message: "Account created successfully",
        }))
    })
    .await
}

/// The work happens after the answer, so that neither its words nor its time tell who has an account.
async fn reset_password(
    State(routes): Routes,
    request: Parts,
    body: JsonFields,
) -> Result<Json<Message>> {
    let email = body.text("email")?.trim().to_lowercase();
    check_email(&email)?;
    check_rate(&routes.rate_limit, &request, &email).await?;
    routes.accounts.admin()?;
    let place = routes
        .resets
        .clone()
        .try_acquire_owned()
        .map_err(|_| Refusal::new(Cause::Overloaded))?;
    tokio::spawn(async move {
        if let Err(failure) = routes.accounts.send_reset(&email, &routes.reset).await {
            tracing::error!(%failure, "a reset e-mail was not sent");
        }
        drop(place);
    });
    Ok(Json(Message {
        message: "If that address has an account, a reset e-mail is on its way",
    }))
}

impl Accounts {
    /// Keycloak's user comes first, whole and in one step. From then on the person can log in,
    /// which makes the account if we never get to.
    async fn register(&self, mut account: Account, email: &str, password: &str) -> Result<Account> {
        if self.0.store.find(AccountKey::Email(email)).await?.is_some() {
            return Err(address_taken());
        }
        let mut state = SyncState::default();
        match self.create_user(&account, Some(password)).await? {
            Ok(created) => self.note_created(&created, &mut account, &mut state)?,
            // Where a login makes no account, registering again must finish the job.
            Err(AdminError::Conflict(_)) if !self.0.provisions_just_in_time => {
                account.link = Some(self.holder_of(email, password).await?)
            }
            Err(AdminError::Conflict(_)) => return Err(address_taken()),
            Err(error) => return Err(error.into()),
        }
        (state.owes_roles, account.needs_sync) = (true, true);
        state.store_in(&mut account);
        if self.0.store.insert(&account).await? == Written::Done {
            return Ok(account);
        }
        let link = account.link.as_ref().ok_or_else(address_taken)?;
        if let Some(made_by_a_login) = self.0.store.find(AccountKey::Link(link)).await? {
            return Ok(made_by_a_login);
        }
        // A legacy account with the address has appeared, and this user would be in its way.
        if account.username.is_some() {
            self.admin()?.users().delete(&link.subject).await?;
        }
        Err(address_taken())
    }

    async fn holder_of(&self, email: &str, password: &str) -> Result<Identity> {
        let client = self.client()?;
        let tokens =
            client
                .password(email, password)
                .await
                .map_err(|error| match Refusal::from(error) {
                    outage if outage.status().is_server_error() => outage,
                    _ => address_taken(),
                })?;
        let principal = verify_fresh(self, &tokens).await;
        client
            .logout(tokens.refresh_token().unwrap_or_default())
            .await?;
        Ok(principal?.identity())
    }

    async fn send_verification(&self, email: &str, verification: &ActionEmail) -> Result<()> {
        let users = self.admin()?.users();
        match users.find_by_email(email).await? {
            Some(user) if user.enabled && !user.email_verified => {
                Ok(users.send_action_email(&user.id, verification).await?)
            }
            _ => Ok(()),
        }
    }

    async fn send_reset(&self, email: &str, reset: &ActionEmail) -> Result<()> {
        let users = self.admin()?.users();
        match self.0.store.find(AccountKey::Email(email)).await? {
            Some(account) if account.status != Status::Active => return Ok(()),
            Some(account) if account.link.is_none() => {
                match self.move_account(account.clone(), None).await {
                    // The user exists apart from the row, and the e-mail reaches their mailbox.
                    Err(refusal) if refusal.cause() == Cause::Conflict => report_conflict(&account),
                    moved => drop(moved?),
                }
            }
            _ => {}
        }
        match users.find_by_email(email).await? {
            Some(user) if user.enabled => Ok(users.send_action_email(&user.id, reset).await?),
            _ => Ok(()),
        }
    }
}

fn check_strength(password: &str) -> Result<(), String> {
    let kinds: BTreeSet<_> = password
        .chars()
        .map(|c| (c.is_lowercase(), c.is_uppercase(), c.is_numeric()))
        .collect();
    let (length, distinct) = (
        password.chars().count(),
        password.chars().collect::<BTreeSet<_>>().len(),
    );
    if distinct >= 5 && (length >= 12 || length >= 8 && kinds.len() >= 3) {
        return Ok(());
    }
    Err("Field `password` is too weak: use 12 varied characters, or 8 with upper case, lower case and digits".into())
}

impl fmt::Debug for RegistrationRoutes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RegistrationRoutes")
            .field("rate_limit", &self.rate_limit)
            .finish_non_exhaustive()
    }
}
