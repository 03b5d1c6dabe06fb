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
use crate::refusals::{address_taken, contended, misconfigured};
use crate::rules::ownership::UserFacts;
use crate::state::SyncState;
use crate::store::{AccountKey, UserStore, Written};

/// How often a write is tried while others keep getting in first.
pub(crate) const MAX_ATTEMPTS: usize = 16;

/// The application's users. Cheap to clone.
///
/// It is also the pieces that the other routes and layers take: a `Verifier` for Keycloak's tokens
/// and legacy ones, a `TokenBackend` that migrates passwords at login, and a `LoginGate`.
///
/// ```
/// # use axum::{Router, body::Body, http::Request, routing::*};
/// # use tower::ServiceExt;
/// # use tower_keycloak_accounts::*;
/// # use tower_keycloak_layers::AuthLayer;
/// # use tower_keycloak_login::TokenRoutes;
/// # use tower_keycloak_testkit::Token;
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// # let store = SqlUserStore::open(&tower_keycloak_sql::Database::new("sqlite::memory:")?).await?;
/// let accounts = Accounts::builder(&config, store).build()?;
/// let auth = AuthLayer::new(accounts.clone());
/// let app = Router::new()
///     .route("/me", get(async |account: Account| account.id.to_string()))
///     .route_layer(accounts.layer())
///     .route_layer(auth.clone())
///     .nest("/auth", TokenRoutes::new(accounts.clone(), auth).router());
///
/// let token = realm.sign(Token::user("alice"));
/// let request = Request::get("/me").header("authorization", format!("Bearer {token}"));
/// assert_eq!(app.oneshot(request.body(Body::empty())?).await?.status(), 200);
/// assert_eq!(accounts.store().count().await?, 1);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Accounts(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) realm: Realm,
    /// `None` on the legacy path alone.
    pub(crate) keycloak: Option<Keycloak>,
    pub(crate) legacy: Option<Legacy>,
    pub(crate) store: Box<dyn UserStore>,
    pub(crate) fields: FieldMap,
    /// `None` unless there are defaults to grant.
    pub(crate) feature_roles: Option<FeatureRoles>,
    pub(crate) provisions_just_in_time: bool,
    pub(crate) keeps_hashes: bool,
    pub(crate) hashes: Hashes,
    /// By address.
    pub(crate) first_logins: KeyedLocks<String>,
    pub(crate) syncs: KeyedLocks<Uuid>,
    /// Names this replica in its leases.
    pub(crate) replica: String,
    pub(crate) cache: SharedCache<Identity, Arc<Cached>, Refusal>,
    /// For legacy tokens, by subject. `None` is a user whom Keycloak has deleted.
    pub(crate) users: SharedCache<String, Option<Arc<UserFacts>>, Refusal>,
    /// The tokens, by account, session and second of issue, that caused a look for a new owner.
    pub(crate) checked_tokens: SharedCache<(Uuid, Option<String>, u64), (), Refusal>,
    pub(crate) writes: Writes,
}

/// A missing client id or secret is an error only for what needs it.
pub(crate) struct Keycloak {
    pub(crate) validator: Validator,
    pub(crate) client: Result<OAuthClient, ConfigError>,
    pub(crate) admin: Result<AdminClient, ConfigError>,
}

impl Accounts {
    /// The account with this id, fresh from the store; 404 if there is none.
    pub async fn get(&self, id: Uuid) -> Result<Account> {
        let account = self.0.store.find(AccountKey::Id(id)).await?;
        account.ok_or_else(|| Refusal::new(Cause::NotFound).with_message("Account not found"))
    }

    /// The validator of Keycloak's tokens, for a readiness probe, browser login or back-channel
    /// logout. There is none while Keycloak is switched off.
    pub fn validator(&self) -> Option<&Validator> {
        self.0.keycloak.as_ref().map(|keycloak| &keycloak.validator)
    }

    /// The store, for look-ups and imports.
    pub fn store(&self) -> &dyn UserStore {
        &*self.0.store
    }

    /// Blocks, unblocks or deletes an account. It counts here at once, and on other replicas
    /// within the cache's lifetime. The user stays as they are in Keycloak.
    pub async fn set_status(&self, id: Uuid, status: Status) -> Result<Account> {
        let change = |account: &mut Account, _: &mut SyncState| {
            account.status = status;
            Ok(())
        };
        self.modify(self.get(id).await?, change).await
    }

    /// Applies `change`, to a fresh copy each time that another write got in first.
    pub(crate) async fn modify(
        &self,
        mut account: Account,
        change: impl Fn(&mut Account, &mut SyncState) -> Result<()>,
    ) -> Result<Account> {
        for _ in 0..MAX_ATTEMPTS {
            let (before, mut state) = (account.clone(), SyncState::of(&account)?);
            change(&mut account, &mut state)?;
            state.store_in(&mut account);
            // Of many requests with the same news, one writes it.
            if account.is_same_as(&before) {
                self.note_write(&account);
                return Ok(account);
            }
            match self.save(&mut account).await? {
                Written::Done => {
                    before.link.iter().for_each(|link| self.0.writes.note(link));
                    return Ok(account);
                }
                Written::Taken => return Err(address_taken()),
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

    /// Outdates every cached copy of the account.
    fn note_write(&self, account: &Account) {
        let legacy_ids = [Some(account.id.to_string()), account.legacy_id.clone()]
            .into_iter()
            .flatten();
        for link in legacy_ids.map(legacy::link).chain(account.link.clone()) {
            self.0.writes.note(&link);
        }
    }

    /// The account's user id in the realm that we administer, if we do.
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

    /// Milliseconds since the epoch.
    pub(crate) fn now(&self) -> u64 {
        self.0.realm.now().as_millis() as u64
    }

    /// Whether they were granted. With none configured they stay owed, for a process that has them.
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
