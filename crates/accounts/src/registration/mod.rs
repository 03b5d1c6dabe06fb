//! The routes for registering, and for a forgotten password.

mod body;

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use axum::body::Body;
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
use tower_keycloak_routes::{JsonFields, Message, finish_routes, uninterrupted};

use self::body::{Registration, check_strength};
use crate::link::report_conflict;
use crate::refusals::{check_email, email_taken};
use crate::state::SyncState;
use crate::{Account, AccountKey, Accounts, Result, Status, Written};

const MAX_RESETS_UNDER_WAY: usize = 64;

/// The application's own check of who may register, such as a list for early access.
///
/// Closures implement it. If the check must wait, for a database say, implement it with
/// `#[async_trait]`.
#[async_trait]
pub trait RegistrationGate: Send + Sync + 'static {
    /// Returns `Ok` if this e-mail address may register, and otherwise the refusal that the caller
    /// gets. The e-mail address is in lower case.
    async fn admit(&self, email: &str) -> Result<(), Refusal>;
}

#[async_trait]
impl<F: Fn(&str) -> Result<(), Refusal> + Send + Sync + 'static> RegistrationGate for F {
    async fn admit(&self, email: &str) -> Result<(), Refusal> {
        self(email)
    }
}

type PasswordRule = dyn Fn(&str) -> Result<(), String> + Send + Sync;

/// Ready-made routes for registration and for a forgotten password. Nest them outside your auth
/// layer.
///
/// | Route | Body | Does |
/// | --- | --- | --- |
/// | `POST /register` | `{email, password, first_name, last_name}` | Creates the Keycloak user and the account. An e-mail address that is in use gets 409. |
/// | `POST /reset-password` | `{email}` | Has Keycloak send its reset e-mail. The response is the same whether or not the account exists. |
///
/// While Keycloak is [switched off](crate::AccountsBuilder::use_keycloak), registration stores a
/// bcrypt hash of a password of up to 72 bytes, and sends no e-mail. The account is unverified, and
/// moves to Keycloak later like any legacy account. A reset then gets 503. Requires the `accounts`
/// feature.
///
/// ```
/// use axum::Router;
/// use tower_keycloak::accounts::{Accounts, RegistrationRoutes, SqlUserStore};
/// use tower_keycloak::{AuthLayer, Cause, Database, Refusal};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// let store = SqlUserStore::open(&Database::new("sqlite::memory:")?).await?;
/// let accounts = Accounts::builder(&config, store).build()?;
/// let auth = AuthLayer::new(accounts.clone());
///
/// let staff_only = |email: &str| {
///     email.ends_with("@acme.example").then_some(()).ok_or(Refusal::new(Cause::Forbidden))
/// };
/// let routes = RegistrationRoutes::new(accounts, auth).profile_fields().gate(staff_only);
/// let app: Router = Router::new().nest("/auth", routes.router());
/// # Ok(()) }
/// ```
#[doc(alias = "signup", alias = "forgot password")]
#[must_use]
pub struct RegistrationRoutes {
    accounts: Accounts,
    auth: AuthLayer,
    is_open: bool,
    takes_profile_fields: bool,
    gates: Vec<Box<dyn RegistrationGate>>,
    password_rule: Box<PasswordRule>,
    verification: Option<ActionEmail>,
    reset: ActionEmail,
    rate_limit: RateLimit,
    resets: Arc<Semaphore>,
}

impl RegistrationRoutes {
    /// Creates the routes. Their refusals go through the `on_refusal` of `auth`, so they look like
    /// those of your other routes.
    pub fn new(accounts: Accounts, auth: AuthLayer) -> Self {
        Self {
            accounts,
            auth,
            is_open: true,
            takes_profile_fields: false,
            gates: Vec::new(),
            password_rule: Box::new(check_strength),
            verification: None,
            reset: ActionEmail::update_password(),
            rate_limit: RateLimit::new(),
            resets: Arc::new(Semaphore::new(MAX_RESETS_UNDER_WAY)),
        }
    }

    /// Opens or closes registration. It is open by default.
    ///
    /// While it is closed, every registration gets the same 403 before its body is read. Password
    /// resets still work. To let only some people register, use a [`gate`](Self::gate).
    #[doc(alias = "closed", alias = "disable")]
    pub fn open(mut self, is_open: bool) -> Self {
        self.is_open = is_open;
        self
    }

    /// Lets a registration also set the fields of the [`FieldMap`](crate::FieldMap) that users may
    /// write, such as `phone_number` and `country`. Each is optional, and `null` leaves it unset.
    ///
    /// A field that users may not write then gets 403, and an unknown one is ignored with a warning
    /// in the log. Keycloak must know the attributes, so call [`Accounts::declare_attributes`] first. Without this setting,
    /// the route ignores any field beyond the required four, and logs a warning.
    pub fn profile_fields(mut self) -> Self {
        self.takes_profile_fields = true;
        self
    }

    /// Adds a check that each registration must pass before anything is created.
    pub fn gate(mut self, gate: impl RegistrationGate) -> Self {
        self.gates.push(Box::new(gate));
        self
    }

    /// Replaces the rule for new passwords. The rule's error is shown to the user, with a 400.
    ///
    /// The default asks for 12 characters, or for 8 of three kinds, such as upper case, lower case
    /// and digits. Whatever the rule, a password may have at most 256 characters, and must meet the
    /// realm's own policy.
    pub fn password_rule(
        mut self,
        rule: impl Fn(&str) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        self.password_rule = Box::new(rule);
        self
    }

    /// Has Keycloak send this e-mail after each registration. It is usually
    /// `ActionEmail::verify_email()`, and by default none is sent.
    ///
    /// If the e-mail cannot be sent, as in a realm with no SMTP server, the failure is logged and
    /// the registration still succeeds.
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

    /// Returns the routes as an axum router.
    pub fn router<S: Clone + Send + Sync + 'static>(self) -> Router<S> {
        let routes = Router::new()
            .route("/register", post(register))
            .route("/reset-password", post(reset_password));
        finish_routes(routes, self.auth.clone()).with_state(Arc::new(self))
    }
}

type Routes = State<Arc<RegistrationRoutes>>;

async fn register(State(routes): Routes, request: Parts, body: Body) -> Result<Json<Message>> {
    if !routes.is_open {
        return Err(Refusal::new(Cause::Forbidden).with_message("Registration is closed"));
    }
    let Registration { account, password } = routes.read_registration(body).await?;
    let email = account.normalized_email();
    check_rate(&routes.rate_limit, &request, &email).await?;
    for gate in &routes.gates {
        gate.admit(&email).await?;
    }

    uninterrupted(async move {
        match routes.accounts.0.keycloak {
            Some(_) => routes.register_and_verify(account, &password).await?,
            None => routes.accounts.register_locally(account, &password).await?,
        }
        Ok(Json(Message {
            message: "Account created successfully",
        }))
    })
    .await
}

impl RegistrationRoutes {
    async fn register_and_verify(&self, account: Account, password: &str) -> Result<()> {
        let (accounts, email) = (&self.accounts, account.normalized_email());
        let registered = match accounts.register(account, &email, password).await {
            Ok(account) => Ok(accounts.synced_if_owing(account).await),
            // The first e-mail may be lost, and the realm may let nobody in without it.
            Err(refusal) if refusal.cause() == Cause::Conflict => Err(refusal),
            Err(refusal) => return Err(refusal),
        };
        if let Some(verification) = &self.verification
            && let Err(failure) = accounts.send_verification(&email, verification).await
        {
            tracing::error!(%failure, "the verification e-mail was not sent");
        }
        registered.map(drop)
    }
}

/// The work happens after the response, so that neither its words nor its timing reveal who has an
/// account.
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
    /// Stores a legacy row. It is unverified, so when Keycloak is switched on it gets a new user
    /// there, and never the one who already has its e-mail address.
    async fn register_locally(&self, mut account: Account, password: &str) -> Result<()> {
        account.legacy_password_hash = Some(self.0.hashes.hash(password).await?);
        match self.0.store.insert(&account).await? {
            Written::Done => Ok(()),
            Written::Taken | Written::Stale => Err(email_taken()),
        }
    }

    /// Creates Keycloak's user first, whole and in one step. From then on the person can log in,
    /// and that creates the account if we crash before we do.
    async fn register(&self, mut account: Account, email: &str, password: &str) -> Result<Account> {
        if self.0.store.find(AccountKey::Email(email)).await?.is_some() {
            return Err(email_taken());
        }
        let mut state = SyncState::default();
        match self.create_user(&account, Some(password)).await? {
            Ok(created) => self.note_created(&created, &mut account, &mut state)?,
            // Where a login makes no account, registering again must finish the job.
            Err(AdminError::Conflict(_)) if !self.0.provisions_just_in_time => {
                account.link = Some(self.holder_of(email, password).await?)
            }
            Err(AdminError::Conflict(_)) => return Err(email_taken()),
            Err(error) => return Err(error.into()),
        }
        (state.owes_roles, account.needs_sync) = (true, true);
        state.store_in(&mut account);
        if self.0.store.insert(&account).await? == Written::Done {
            return Ok(account);
        }
        let link = account.link.as_ref().ok_or_else(email_taken)?;
        if let Some(made_by_a_login) = self.0.store.find(AccountKey::Link(link)).await? {
            return Ok(made_by_a_login);
        }
        // A legacy account with this e-mail address has appeared, and the new user would conflict
        // with it.
        if account.username.is_some() {
            self.admin()?.users().delete(&link.subject).await?;
        }
        Err(email_taken())
    }

    async fn holder_of(&self, email: &str, password: &str) -> Result<Identity> {
        let client = self.client()?;
        let tokens =
            client
                .password(email, password)
                .await
                .map_err(|error| match Refusal::from(error) {
                    outage if outage.status().is_server_error() => outage,
                    _ => email_taken(),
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

impl fmt::Debug for RegistrationRoutes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RegistrationRoutes")
            .field("rate_limit", &self.rate_limit)
            .finish_non_exhaustive()
    }
}
