use std::fmt;
use std::sync::Arc;

use tower_keycloak_admin::{AdminClient, FeatureRoles};
use tower_keycloak_core::Identity;
use tower_keycloak_core::internal::{Realm, SharedCache};
use tower_keycloak_core::oauth::OAuthClient;
use tower_keycloak_core::{Cause, ConfigError, Refusal, Validator};
use uuid::Uuid;

use crate::Result;
use crate::account::{Account, Status};
use crate::cache::{Cached, Writes};
use crate::fields::FieldMap;
use crate::legacy::{self, Hashes, Legacy};
use crate::locks::KeyedLocks;
use crate::refusals::{contended, email_taken, misconfigured};
use crate::rules::ownership::UserFacts;
use crate::state::SyncState;
use crate::store::{AccountKey, UserStore, Written};

/// How often a write is tried while concurrent writes keep winning.
pub(crate) const MAX_ATTEMPTS: usize = 16;

/// The application's user accounts, kept in a [`UserStore`] and in sync with Keycloak. Clones are
/// cheap, and share one cache.
///
/// Pass it to the other parts of the library. As a `Verifier` it accepts Keycloak's tokens and
/// legacy ones, as a `TokenBackend` it migrates passwords at login, and as a `LoginGate` it refuses
/// blocked accounts. Requires the `accounts` feature.
///
/// ```
/// use axum::{Router, body::Body, http::Request, routing::get};
/// use tower::ServiceExt;
/// use tower_keycloak::accounts::{Account, Accounts, SqlUserStore};
/// use tower_keycloak::login::TokenRoutes;
/// use tower_keycloak::{AuthLayer, Database};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// # let token = realm.sign(tower_keycloak_testkit::Token::user("alice"));
/// let store = SqlUserStore::open(&Database::new("sqlite::memory:")?).await?;
/// let accounts = Accounts::builder(&config, store).build()?;
/// let auth = AuthLayer::new(accounts.clone());
/// let app = Router::new()
///     .route("/me", get(async |account: Account| account.id.to_string()))
///     .route_layer(accounts.layer())
///     .route_layer(auth.clone())
///     .nest("/auth", TokenRoutes::new(accounts.clone(), auth).router());
///
/// // A user's first request creates their account.
/// let request = Request::get("/me").header("authorization", format!("Bearer {token}"));
/// assert_eq!(app.oneshot(request.body(Body::empty())?).await?.status(), 200);
/// assert_eq!(accounts.store().count().await?, 1);
/// # Ok(()) }
/// ```
#[doc(alias = "users", alias = "provisioning", alias = "JIT")]
#[derive(Clone)]
pub struct Accounts(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) realm: Realm,
    /// This is `None` while Keycloak is switched off.
    pub(crate) keycloak: Option<Keycloak>,
    pub(crate) legacy: Option<Legacy>,
    pub(crate) store: Box<dyn UserStore>,
    pub(crate) fields: FieldMap,
    /// This is `None` unless there are default roles to grant.
    pub(crate) feature_roles: Option<FeatureRoles>,
    pub(crate) provisions_just_in_time: bool,
    pub(crate) keeps_hashes: bool,
    pub(crate) hashes: Hashes,
    /// One lock for each e-mail address whose password is being moved.
    pub(crate) first_logins: KeyedLocks<String>,
    pub(crate) syncs: KeyedLocks<Uuid>,
    /// Names this replica in its leases.
    pub(crate) replica: String,
    pub(crate) cache: SharedCache<Identity, Arc<Cached>, Refusal>,
    /// The Keycloak users behind legacy tokens, by subject. `None` is a user whom Keycloak has
    /// deleted.
    pub(crate) users: SharedCache<String, Option<Arc<UserFacts>>, Refusal>,
    /// The tokens that have already caused a check for a new owner, by account, session and `iat`.
    pub(crate) checked_tokens: SharedCache<(Uuid, Option<String>, u64), (), Refusal>,
    pub(crate) writes: Writes,
}

/// The clients for Keycloak. A missing client id or secret is an error only in the calls that need
/// it.
pub(crate) struct Keycloak {
    pub(crate) validator: Validator,
    pub(crate) client: Result<OAuthClient, ConfigError>,
    pub(crate) admin: Result<AdminClient, ConfigError>,
}

impl Accounts {
    /// Reads the account with this id from the store, and not from the cache. The error is a 404 if
    /// there is none.
    pub async fn get(&self, id: Uuid) -> Result<Account> {
        let account = self.0.store.find(AccountKey::Id(id)).await?;
        account.ok_or_else(|| Refusal::new(Cause::NotFound).with_message("Account not found"))
    }

    /// Returns the validator of Keycloak's tokens, for a readiness probe, browser login or
    /// back-channel logout. It is `None` while Keycloak is switched off.
    pub fn validator(&self) -> Option<&Validator> {
        self.0.keycloak.as_ref().map(|keycloak| &keycloak.validator)
    }

    /// Returns the store, for look-ups and imports.
    pub fn store(&self) -> &dyn UserStore {
        &*self.0.store
    }

    /// Blocks, unblocks or deletes an account, and returns it. The user in Keycloak is not changed.
    ///
    /// The new status counts at once on this replica, and on the others within the [cache's
    /// lifetime](crate::AccountsBuilder::cache_lifetime). The error is a 404 if there is no such
    /// account.
    #[doc(alias = "block", alias = "ban", alias = "disable")]
    pub async fn set_status(&self, id: Uuid, status: Status) -> Result<Account> {
        let change = |account: &mut Account, _: &mut SyncState| {
            account.status = status;
            Ok(())
        };
        self.modify(self.get(id).await?, change).await
    }

    /// Applies `change` and stores the result. If another write came first, it starts again from a
    /// fresh copy.
    pub(crate) async fn modify(
        &self,
        mut account: Account,
        change: impl Fn(&mut Account, &mut SyncState) -> Result<()>,
    ) -> Result<Account> {
        for _ in 0..MAX_ATTEMPTS {
            let (before, mut state) = (account.clone(), SyncState::of(&account)?);
            change(&mut account, &mut state)?;
            state.store_in(&mut account);
            // When many requests bring the same change, only the first one writes it.
            if account.is_same_as(&before) {
                self.note_write(&account);
                return Ok(account);
            }
            match self.save(&mut account).await? {
                Written::Done => {
                    before.link.iter().for_each(|link| self.0.writes.note(link));
                    return Ok(account);
                }
                Written::Taken => return Err(email_taken()),
                Written::Stale => account = self.get(account.id).await?,
            }
        }
        Err(contended())
    }

    pub(crate) async fn save(&self, account: &mut Account) -> Result<Written> {
        let written = self.0.store.update(account).await?;
        if written == Written::Done {
            account.version += 1;
            self.note_write(account);
        }
        Ok(written)
    }

    /// Invalidates every cached copy of the account.
    fn note_write(&self, account: &Account) {
        let legacy_ids = [Some(account.id.to_string()), account.legacy_id.clone()]
            .into_iter()
            .flatten();
        for link in legacy_ids.map(legacy::link).chain(account.link.clone()) {
            self.0.writes.note(&link);
        }
    }

    /// Returns the id of the account's Keycloak user, if that user is in a realm that we
    /// administer.
    pub(crate) fn subject_of<'a>(&self, account: &'a Account) -> Option<&'a str> {
        let link = account
            .link
            .as_ref()
            .filter(|link| link.issuer == self.0.realm.issuer.as_str())?;
        self.admin().ok().map(|_| link.subject.as_str())
    }

    pub(crate) fn link_to(&self, subject: &str) -> Identity {
        Identity {
            issuer: self.0.realm.issuer.to_string(),
            subject: subject.into(),
        }
    }

    pub(crate) fn next_second(&self) -> u64 {
        self.0.realm.now().as_secs() + 1
    }

    /// Returns the time in milliseconds since the epoch.
    pub(crate) fn now(&self) -> u64 {
        self.0.realm.now().as_millis() as u64
    }

    /// Returns whether the roles were granted. If none are configured here, they stay owed until a
    /// process that has them grants them.
    pub(crate) async fn grant_default_roles(&self, subject: &str) -> Result<bool> {
        match &self.0.feature_roles {
            Some(roles) => Ok(roles.grant_defaults(subject).await.map(|()| true)?),
            None => Ok(false),
        }
    }

    pub(crate) fn keycloak(&self) -> Result<&Keycloak> {
        self.0
            .keycloak
            .as_ref()
            .ok_or_else(|| misconfigured("this needs Keycloak, and `use_keycloak` is false"))
    }

    pub(crate) fn admin(&self) -> Result<&AdminClient> {
        self.keycloak()?.admin.as_ref().map_err(misconfigured)
    }

    pub(crate) fn client(&self) -> Result<&OAuthClient> {
        self.keycloak()?.client.as_ref().map_err(misconfigured)
    }
}

impl fmt::Debug for Accounts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Accounts")
            .field("issuer", &self.0.realm.issuer.as_str())
            .finish_non_exhaustive()
    }
}
