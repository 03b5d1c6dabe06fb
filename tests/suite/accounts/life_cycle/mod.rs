//! A seeded model of the account life cycle. Each address has a legacy row, whose holder may or may
//! not be the owner of the mailbox. `LIFE_CYCLE_SEEDS=255` runs more seeds.

mod checks;
mod script;
mod steps;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use futures_util::future::join_all;
use tower_keycloak_tests::{OLD_PASSWORD, Tokens, on_every_keycloak};

use self::script::{Holder, Place, ROUND, Script};
use super::faults::{Faults, FaultyStore};
use super::*;

on_every_keycloak!(nobody_holds_anothers_user_and_no_change_is_lost);

async fn nobody_holds_anothers_user_and_no_change_is_lost(keycloak: Keycloak) {
    let seeds = std::env::var("LIFE_CYCLE_SEEDS").map_or(ROUND, |seeds| seeds.parse().unwrap());
    // No token may be refused only because the restarts have moved the clock on.
    let world = World::with(&keycloak, |realm| {
        realm["accessTokenLifespan"] = 1800.into()
    })
    .await;
    // Several at once, since a refused login pauses before it tries again.
    let at_once = if keycloak.mock.is_some() { 20 } else { 5 };
    let mut takeovers = 0;
    for seeds in (0..seeds).collect::<Vec<u8>>().chunks(at_once) {
        // Dropping a database blocks the thread, so they all last until the last run has ended.
        let databases = join_all(seeds.iter().map(|_| TestDatabase::beside(&keycloak))).await;
        let runs = seeds.iter().zip(&databases).map(async |(&seed, database)| {
            let script = Script::of(seed);
            let mut run = Run::start(&world, database, seed, &script).await;
            for step in script.steps {
                run.take(step).await;
                run.check().await;
            }
            run.finish().await;
            usize::from(run.has_lost_account() && run.is_reset_known && !run.sessions.is_empty())
        });
        takeovers += join_all(runs).await.iter().sum::<usize>();
    }
    assert!(
        takeovers >= usize::from(seeds / ROUND),
        "too few scripts let an owner take an account from a stranger who is logged in"
    );
}

/// One address, with a database and two replicas of its own, and what must be true of it.
struct Run<'w> {
    world: &'w World,
    store: SqlUserStore,
    faults: Faults,
    config: Config,
    seconds_ahead: Arc<AtomicU64>,
    replicas: Vec<Accounts>,
    email: String,
    row: Account,
    holder: Holder,
    /// The user who had the address beforehand, for as long as the row must not get that user.
    apart: Option<User>,
    is_blocked: bool,
    holders_password: String,
    /// The holder's, by where they logged in.
    sessions: Vec<(Place, Tokens)>,
    owners_password: Option<String>,
    owners_token: Option<String>,
    /// The service has served the owner, so it has had the chance to see their password.
    is_reset_known: bool,
    /// The last confirmed value, by row and field.
    confirmed: BTreeMap<(String, &'static str), String>,
    /// Values whose request died. Each ends with the time of its step.
    unanswered: Vec<String>,
    history: String,
}

impl<'w> Run<'w> {
    async fn start(world: &'w World, database: &TestDatabase, seed: u8, script: &Script) -> Self {
        let (email, holder, apart) = (format!("{seed}@x.test"), script.holder, script.apart);
        let store = SqlUserStore::open(&database.connect()).await.unwrap();
        let mut row = legacy_account(&email);
        row.email_verified = holder == Holder::VerifiedOwner;
        assert_eq!(store.insert(&row).await.unwrap(), Written::Done);

        let password = apart.filter(|user| user.has_password).map(|_| NEW_PASSWORD);
        let user = match apart {
            Some(user) => Some(world.add_user(&email, user.verified, password).await),
            None => None,
        };
        // Anyone can have typed the address of an unverified user who has a password.
        let is_apart =
            |user: &User| !row.email_verified || !user.email_verified && password.is_some();

        let (faults, seconds_ahead) = (Faults::default(), Arc::<AtomicU64>::default());
        let ahead = seconds_ahead.clone();
        let clock = move || SystemTime::now() + Duration::from_secs(ahead.load(Ordering::Relaxed));
        let mut run = Self {
            config: faults.between(world.realm.config("api").clock(clock)).await,
            replicas: Vec::new(),
            apart: user.filter(is_apart),
            is_blocked: false,
            holders_password: OLD_PASSWORD.into(),
            sessions: Vec::new(),
            owners_password: password.map(Into::into),
            owners_token: None,
            is_reset_known: false,
            confirmed: BTreeMap::new(),
            unanswered: Vec::new(),
            history: format!("seed {seed}, {holder:?}, {apart:?}:"),
            world,
            store,
            faults,
            seconds_ahead,
            email,
            row,
            holder,
        };
        run.restart();
        run
    }

    /// It takes long enough for a dead replica's lease to run out.
    fn restart(&mut self) {
        self.seconds_ahead.fetch_add(11, Ordering::Relaxed);
        let replica = |_| {
            let store = FaultyStore(self.store.clone(), self.faults.clone());
            let builder = World::builder_on(&self.config, store).cache_lifetime(Duration::ZERO);
            builder
                .legacy_tokens(LegacyTokens::new(SECRET))
                .build()
                .unwrap()
        };
        self.replicas = (0..2).map(replica).collect();
    }

    async fn stored_row(&self) -> Account {
        let found = self.store.find(AccountKey::Id(self.row.id)).await;
        found.unwrap().unwrap()
    }

    /// Whether the holder is a stranger, and the Keycloak user is now the owner's.
    fn has_lost_account(&self) -> bool {
        self.holder == Holder::Stranger && self.owners_password.is_some()
    }

    #[track_caller]
    fn ensure(&self, holds: bool, rule: &str) {
        assert!(holds, "broken rule: {rule}\n{}", self.history);
    }
}

impl Place {
    fn client(self) -> &'static str {
        match self {
            Self::Service => "api",
            Self::Keycloak => "spa",
        }
    }
}
