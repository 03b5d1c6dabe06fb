use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::watch;

use super::Validator;
use super::cache::Caches;
use crate::config::Setting;
use crate::jose::{Claims, Jws};
use crate::refusal::Excerpt;
use crate::task::{TaskHandle, spawn_owned};
use crate::{
    Cause, Config, ConfigError, Credential, Origin, Principal, Provider, Refusal, Validation,
    Verifier, observe,
};

/// A verifier for several realms: the application's own, and one for each tenant. Pass it to
/// `AuthLayer::new` in place of a [`Validator`]. Clones share the tenants.
///
/// Each tenant has its own audience, role policy, validation mode and JWKS, and all share one cache
/// and one HTTP client. A token from any other issuer is refused without a network call. The auth
/// layer lets a tenant's principal through only where its `admit_tenants` allows it.
///
/// ```
/// use tower_keycloak::{Config, Tenants};
///
/// let tenants = Tenants::new(&Config::new("https://sso.example/realms/platform").audience(["api"]))?;
/// tenants.insert("acme", Config::new("https://sso.example/realms/acme").audience(["api"]))?;
/// tenants.remove("acme");
/// # Ok::<(), tower_keycloak::ConfigError>(())
/// ```
#[doc(alias = "multi-tenancy", alias = "multi-realm")]
#[derive(Clone)]
pub struct Tenants(Arc<Shared>);

struct Shared {
    config: Config,
    own: Validator,
    caches: Arc<Caches>,
    known: RwLock<Known>,
}

#[derive(Default)]
struct Known {
    by_id: HashMap<String, (Config, Validator)>,
    by_issuer: HashMap<String, Validator>,
    /// For each resolver call under way, the ids that have been edited since it began.
    edited: HashMap<u64, HashSet<String>>,
    next_call: u64,
    /// Present if the set-up reads its tenants' events.
    roster: Option<Roster>,
}

/// Tells the poller the settings of each tenant whose events it must read, by id.
type Roster = watch::Sender<HashMap<String, Arc<Config>>>;

/// A call of the resolver. Its answer may be older than an edit that is made meanwhile, so it is
/// ignored for that id.
struct ResolverCall<'t> {
    tenants: &'t Tenants,
    number: u64,
}

/// Supplies the application's list of tenants to [`Tenants::follow`], for example from a database.
///
/// It is asked for the whole list, on a timer. A token with an unknown issuer never triggers a
/// look-up, so callers cannot put load on it.
///
/// ```
/// use std::time::Duration;
/// use tower_keycloak::extend::{TenantResolver, async_trait};
/// use tower_keycloak::{Config, Refusal, Tenants};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// struct Directory(Config);
///
/// #[async_trait]
/// impl TenantResolver for Directory {
///     async fn tenants(&self) -> Result<Vec<(String, Config)>, Refusal> {
///         Ok(vec![("acme".into(), self.0.clone())])
///     }
/// }
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
///
/// let acme = config.for_realm("acme")?.audience(["api"]);
/// let following = Tenants::new(&config)?.follow(Directory(acme), Duration::from_secs(10)).await?;
/// # Ok(()) }
/// ```
#[async_trait]
pub trait TenantResolver: Send + Sync + 'static {
    /// Returns each tenant's id and settings. Leave disabled tenants out.
    async fn tenants(&self) -> Result<Vec<(String, Config)>, Refusal>;
}

impl Tenants {
    /// Creates a verifier for the application's own realm, with no tenants yet. The
    /// [`cache_bytes`](Config::cache_bytes) of `own` limits the cache that all realms share.
    ///
    /// # Errors
    ///
    /// Fails as [`Validator::new`] does.
    pub fn new(own: &Config) -> Result<Self, ConfigError> {
        let validator = Validator::new(own)?;
        Ok(Self(Arc::new(Shared {
            config: own.clone(),
            caches: validator.shared.caches.clone(),
            own: validator,
            known: RwLock::default(),
        })))
    }

    /// Gives the own realm's revocation list to the tenants that are inserted from now on, and keeps
    /// `roster` current.
    #[doc(hidden)]
    #[must_use]
    pub fn with_roster(self, roster: Roster) -> Self {
        self.write().roster = Some(roster);
        self
    }

    /// Returns the validator of the application's own realm.
    pub fn own(&self) -> &Validator {
        &self.0.own
    }

    /// Adds a tenant, or changes its settings. Its JWKS is fetched when its first token arrives.
    ///
    /// Revocation applies to the tenant only if `config` has a revocation list.
    /// [`Config::for_realm`] passes the list on. The tenants of a `Keycloak` with `revocation` get
    /// its list if they have none, and their events are polled.
    ///
    /// # Errors
    ///
    /// Fails if the settings are invalid, or if the issuer already belongs to the application or to
    /// another tenant.
    pub fn insert(&self, id: &str, config: Config) -> Result<(), ConfigError> {
        let mut known = self.write();
        self.insert_into(&mut known, id, config)?;
        // Even an insert that changed nothing is newer than an answer under way.
        known.note_edit(id);
        Ok(())
    }

    /// Removes a tenant, so that its tokens are refused from now on, including cached ones. Do this
    /// for a disabled tenant too, since a disabled realm still serves its JWKS.
    pub fn remove(&self, id: &str) {
        let mut known = self.write();
        known.remove(id);
        known.note_edit(id);
    }

    /// Keeps the tenants equal to the resolver's list. It loads the list before it returns, and
    /// again at each interval until the returned handle is dropped.
    ///
    /// If a later call of the resolver fails, the error is logged and the tenants stay as they are.
    /// A tenant that you insert or remove while the resolver is running stays that way until the
    /// resolver's next call.
    ///
    /// # Errors
    ///
    /// Fails if the resolver's first call does.
    pub async fn follow(
        &self,
        resolver: impl TenantResolver,
        interval: Duration,
    ) -> Result<TaskHandle, Refusal> {
        self.refresh(&resolver).await?;
        let this = self.clone();
        Ok(spawn_owned(async move {
            loop {
                tokio::time::sleep(interval).await;
                let patience = this.0.own.shared.realm.transport.timeout();
                match tokio::time::timeout(patience, this.refresh(&resolver)).await {
                    Ok(Ok(())) => {}
                    Ok(Err(failure)) => {
                        tracing::error!(%failure, "the list of tenants was not refreshed")
                    }
                    Err(_) => tracing::error!("the tenant resolver gave no answer in time"),
                }
            }
        }))
    }

    async fn refresh(&self, resolver: &impl TenantResolver) -> Result<(), Refusal> {
        let call = ResolverCall::begin(self);
        call.apply(resolver.tenants().await?.into_iter().collect());
        Ok(())
    }

    fn insert_into(&self, known: &mut Known, id: &str, config: Config) -> Result<(), ConfigError> {
        let mut config = config
            .origin(Origin::Tenant(id.into()))
            .sharing_client_with(&self.0.config);
        if known.roster.is_some() {
            self.turn_revocation_on(&mut config);
        }
        let earlier = known.by_id.get(id);
        if earlier.is_some_and(|(earlier, _)| earlier.settings == config.settings) {
            return Ok(());
        }
        let validator = Validator::with_caches(&config, self.0.caches.clone())?;
        let issuers = || validator.shared.realm.issuers();
        let is_taken = |issuer: &&str| {
            let is_its_own = earlier.is_some_and(|(_, own)| own.shared.realm.is_issuer(issuer));
            self.0.own.shared.realm.is_issuer(issuer)
                || known.by_issuer.contains_key(*issuer) && !is_its_own
        };
        if let Some(issuer) = issuers().find(is_taken) {
            return Err(Setting::ISSUER.error(format!(
                "{issuer} is already the application's, or another tenant's"
            )));
        }
        known.remove(id);
        (known.by_issuer).extend(issuers().map(|issuer| (issuer.into(), validator.clone())));
        if let Some(roster) = &known.roster {
            self.announce(roster, id, &config);
        }
        known.by_id.insert(id.into(), (config, validator));
        known.note_edit(id);
        Ok(())
    }

    /// Its requests then also wait, at the start, until the stored revocations have been read.
    fn turn_revocation_on(&self, tenant: &mut Config) {
        let (own, settings) = (&self.0.config, &mut tenant.settings);
        if settings.provider == Provider::Keycloak && settings.revocations.is_none() {
            settings.revocations.clone_from(&own.settings.revocations);
            tenant.background.clone_from(&own.background);
        }
    }

    fn announce(&self, roster: &Roster, id: &str, config: &Config) {
        let reason = match &config.settings {
            // The other modes ask Keycloak about each token anyway.
            settings if settings.validation != Validation::Local => return,
            settings if settings.provider != Provider::Keycloak => "its issuer is not Keycloak",
            settings if settings.revocations != self.0.config.settings.revocations => {
                "its `Config` has another revocation list, which needs an `EventPoller` of its own"
            }
            _ => {
                // The poller is one of the background tasks, and must not keep itself alive.
                let mut config = config.clone();
                config.background = None;
                return roster.send_modify(|all| drop(all.insert(id.into(), Arc::new(config))));
            }
        };
        tracing::warn!(
            tenant = id,
            reason,
            "`revocation` does not follow this tenant"
        );
    }

    fn read(&self) -> RwLockReadGuard<'_, Known> {
        self.0.known.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, Known> {
        self.0.known.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn validator_for(&self, token: &[u8]) -> Result<Validator, Refusal> {
        let payload = Jws::split(token)?.payload()?;
        let issuer = Claims::parse(&payload)?.text("iss").unwrap_or_default();
        if self.0.own.shared.realm.is_issuer(&issuer) {
            return Ok(self.0.own.clone());
        }
        let tenant = self.read().by_issuer.get(&*issuer).cloned();
        tenant.ok_or_else(|| {
            Cause::WrongIssuer.because(format!("{} is not ours, nor a tenant's", Excerpt(&issuer)))
        })
    }
}

impl<'t> ResolverCall<'t> {
    fn begin(tenants: &'t Tenants) -> Self {
        let mut known = tenants.write();
        let number = known.next_call;
        known.next_call += 1;
        known.edited.insert(number, HashSet::new());
        Self { tenants, number }
    }

    fn apply(self, listed: HashMap<String, Config>) {
        // First, so that an issuer which one tenant gives up is free for another.
        let leaving: Vec<_> = (self.tenants.read().by_id.iter())
            .filter(|(id, (config, _))| {
                listed
                    .get(*id)
                    .is_none_or(|new| new.issuer() != config.issuer())
            })
            .map(|(id, _)| id.clone())
            .collect();
        for id in leaving {
            self.unless_edited(&id, |known| known.remove(&id));
        }
        for (id, config) in listed {
            self.unless_edited(&id, |known| {
                if let Err(error) = self.tenants.insert_into(known, &id, config) {
                    tracing::error!(tenant = id, %error, "the tenant's settings are wrong, so its tokens are refused");
                    known.remove(&id);
                }
            });
        }
    }

    /// It locks for one id at a time, so that a long list holds up no request.
    fn unless_edited(&self, id: &str, change: impl FnOnce(&mut Known)) {
        let mut known = self.tenants.write();
        // Our own set is taken out, since only the resolvers of other `follow`s must see this edit.
        let edited = known.edited.remove(&self.number).unwrap_or_default();
        if !edited.contains(id) {
            change(&mut known);
        }
        known.edited.insert(self.number, edited);
    }
}

impl Drop for ResolverCall<'_> {
    fn drop(&mut self) {
        self.tenants.write().edited.remove(&self.number);
    }
}

impl Known {
    fn note_edit(&mut self, id: &str) {
        for edited in self.edited.values_mut() {
            edited.insert(id.into());
        }
    }

    fn remove(&mut self, id: &str) {
        if let Some((_, validator)) = self.by_id.remove(id) {
            for issuer in validator.shared.realm.issuers() {
                self.by_issuer.remove(issuer);
            }
            validator.shared.rules.context.withdraw();
            if let Some(roster) = &self.roster {
                roster.send_if_modified(|all| all.remove(id).is_some());
            }
            self.note_edit(id);
        }
    }
}

#[async_trait]
impl Verifier for Tenants {
    async fn verify(&self, credential: Credential<'_>) -> Result<Principal, Refusal> {
        self.validator_for(credential.expose_token())?
            .verify(credential)
            .await
    }

    fn verify_now(&self, credential: Credential<'_>) -> Option<Result<Principal, Refusal>> {
        // A cached token already names its tenant, which saves decoding it.
        if let Some(principal) = self.0.caches.passes_now(credential.expose_token()) {
            observe::cache_hit();
            return Some(credential.held_by(principal));
        }
        match self.validator_for(credential.expose_token()) {
            Ok(validator) => validator.verify_now(credential),
            Err(refusal) => Some(Err(refusal)),
        }
    }
}

impl fmt::Debug for Tenants {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tenants")
            .field("own", &self.0.own)
            .finish_non_exhaustive()
    }
}
