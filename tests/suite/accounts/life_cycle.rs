//! A seeded model of the account life cycle. Each address has a legacy row, whose holder may or may
//! not be the owner of the mailbox. `LIFE_CYCLE_SEEDS=255` runs more seeds.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use futures_util::future::join_all;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::{RngAlgorithm, TestRng, TestRunner};
use tower_keycloak::accounts::{Selection, Status};
use tower_keycloak_tests::{OLD_PASSWORD, claims_of, eventually, on_every_keycloak};

use super::faults::{Faults, FaultyStore};
use super::*;
use crate::token_routes::with_refresh_token;

on_every_keycloak!(nobody_holds_anothers_user_and_no_change_is_lost);

const EMAIL: &str = "ada@x.test";
const FIELDS: [&str; 2] = ["city", "country"];

#[derive(Debug, Clone, Copy, PartialEq)]
enum Holder {
    VerifiedOwner,
    UnverifiedOwner,
    Stranger,
}

/// The Keycloak user that the owner has beforehand.
#[derive(Debug, Clone, Copy)]
struct Apart {
    verified: bool,
    has_password: bool,
}

#[derive(Debug, Clone, Copy)]
enum Step {
    HolderLogsIn,
    HolderEdits(usize),
    HolderChangesAddress,
    OwnerLogsIn,
    OwnerLogsInAtKeycloak,
    OwnerEdits(usize),
    OwnerResets,
    SetBlocked(bool),
    Migrate,
    Sync,
    Restart,
    /// The operator approves the link of a row that is its owner's, and no other.
    Approve,
}

/// Each step runs on one of two replicas, which may die after so many calls.
type Script = (Holder, Option<Apart>, Vec<(Step, usize, Option<usize>)>);

fn script(seed: u8) -> Script {
    use Step::*;
    let step = prop_oneof![
        3 => Just(HolderLogsIn),
        3 => (0..FIELDS.len()).prop_map(HolderEdits),
        1 => Just(HolderChangesAddress),
        2 => Just(OwnerLogsIn),
        2 => Just(OwnerLogsInAtKeycloak),
        3 => (0..FIELDS.len()).prop_map(OwnerEdits),
        2 => Just(OwnerResets),
        2 => prop::bool::weighted(0.3).prop_map(SetBlocked),
        2 => Just(Migrate),
        1 => Just(Sync),
        1 => Just(Restart),
        2 => Just(Approve),
    ];
    let crash = prop::option::weighted(0.25, 0..12usize);
    let steps = prop::collection::vec((step, 0..2usize, crash), 16);
    let random = TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]);
    let mut runner = TestRunner::new_with_rng(Default::default(), random);
    // Every 15 seeds cover every start.
    let holder = [
        Holder::Stranger,
        Holder::UnverifiedOwner,
        Holder::VerifiedOwner,
    ];
    let apart = (seed % 5).checked_sub(1).map(|bits| Apart {
        verified: bits & 1 == 0,
        has_password: bits & 2 == 0,
    });
    (
        holder[usize::from(seed % 3)],
        apart,
        steps.new_tree(&mut runner).unwrap().current(),
    )
}

fn time_of(value: &str) -> usize {
    value.rsplit(' ').next().unwrap().parse().unwrap()
}

struct Run<'w> {
    world: &'w World,
    email: String,
    holder: Holder,
    row: Account,
    apart: Option<User>,
    faults: Faults,
    config: Config,
    seconds_ahead: Arc<AtomicU64>,
    replicas: Vec<Accounts>,
    is_blocked: bool,
    owners_password: Option<String>,
    owners_token: Option<String>,
    holders_refresh_token: Option<String>,
    /// The last confirmed value, by row and field.
    confirmed: BTreeMap<(String, &'static str), String>,
    /// Values whose request died. Each ends with the time of its step.
    unanswered: Vec<String>,
    history: String,
}

impl<'w> Run<'w> {
    async fn start(world: &'w World, seed: u8, holder: Holder, apart: Option<Apart>) -> Self {
        let email = EMAIL.to_owned();
        let verified = |row: &mut Account| row.email_verified = holder == Holder::VerifiedOwner;
        let password = apart.filter(|user| user.has_password).map(|_| NEW_PASSWORD);
        let (faults, seconds_ahead) = (Faults::default(), Arc::<AtomicU64>::default());
        let ahead = seconds_ahead.clone();
        let clock = move || SystemTime::now() + Duration::from_secs(ahead.load(Ordering::Relaxed));
        let mut run = Self {
            row: world.add_legacy(&email, verified).await,
            apart: match apart {
                Some(user) => Some(world.add_user(&email, user.verified, password).await),
                None => None,
            },
            config: faults.between(world.realm.config("api").clock(clock)).await,
            history: format!("seed {seed}, {holder:?}, {apart:?}:"),
            owners_password: password.map(Into::into),
            owners_token: None,
            holders_refresh_token: None,
            is_blocked: false,
            confirmed: BTreeMap::new(),
            unanswered: Vec::new(),
            replicas: Vec::new(),
            world,
            email,
            holder,
            faults,
            seconds_ahead,
        };
        run.restart();
        run
    }

    /// It takes long enough for a dead replica's lease to run out.
    fn restart(&mut self) {
        self.seconds_ahead.fetch_add(11, Ordering::Relaxed);
        let replica = |_| {
            let store = FaultyStore(self.world.store.clone(), self.faults.clone());
            let builder = World::builder_on(&self.config, store).cache_lifetime(Duration::ZERO);
            builder
                .legacy_tokens(LegacyTokens::new(SECRET))
                .build()
                .unwrap()
        };
        self.replicas = (0..2).map(replica).collect();
    }

    async fn edit(&mut self, app: &Router, token: &str, field: &'static str, value: String) {
        let answer = edit(app, token, field, &value).await;
        if answer.status == 200 {
            self.confirmed.insert((answer.text, field), value);
        } else if answer.status >= 500 {
            self.unanswered.push(value);
        }
    }

    async fn approve(&mut self, accounts: &Accounts) {
        if let Err(refusal) = accounts.conflicts().approve(self.row.id).await {
            return assert_eq!(refusal.status(), 404, "{}", self.history);
        }
        self.apart = None;
        // What the owner wrote in an interim account is the newer.
        let id = self.row.id.to_string();
        for ((other, field), confirmed) in self.confirmed.clone() {
            if other != id {
                self.confirmed.insert((id.clone(), field), confirmed);
            }
        }
    }

    async fn take(&mut self, step: Step, replica: usize, crash: Option<usize>) {
        self.history += &format!(" {step:?} on {replica}, crash {crash:?};");
        let (world, accounts) = (self.world, self.replicas[replica].clone());
        let (app, legacy, unique) = (
            router(&accounts),
            legacy_token(&self.row),
            self.history.len(),
        );
        let crash = crash.filter(|_| {
            !matches!(
                step,
                Step::OwnerResets | Step::SetBlocked(_) | Step::Approve
            )
        });
        crash
            .into_iter()
            .for_each(|step| self.faults.crash_at(step));
        match (step, self.owners_password.clone()) {
            (Step::HolderLogsIn, owners_password) => {
                let answer = login(&self.email, OLD_PASSWORD).to(&app).await;
                let is_due = self.apart.is_none() && owners_password.is_none() && !self.is_blocked;
                assert!(
                    answer.status == 200 || !is_due || crash.is_some(),
                    "stranded: {}",
                    self.history
                );
                if answer.status == 200 {
                    assert!(
                        owners_password.is_none() && !self.is_blocked,
                        "{}",
                        self.history
                    );
                    self.holders_refresh_token = Some(answer.string("refresh_token"));
                }
            }
            (Step::HolderEdits(field), _) => {
                self.edit(&app, &legacy, FIELDS[field], format!("holder {unique}"))
                    .await
            }
            (Step::HolderChangesAddress, _) => {
                let answer = edit(&app, &legacy, "email", &format!("other-{}", self.email)).await;
                assert_ne!(answer.status, 200, "{}", self.history);
            }
            (Step::OwnerLogsIn, Some(password)) => {
                let answer = login(&self.email, &password).to(&app).await;
                let is_due =
                    !self.is_blocked && world.user(&self.email).await.unwrap().email_verified;
                assert!(
                    answer.status == 200 || !is_due || crash.is_some(),
                    "locked out: {}",
                    self.history
                );
                self.owners_token = (answer.status == 200).then(|| answer.string("access_token"));
            }
            (Step::OwnerLogsInAtKeycloak, Some(password)) => {
                let answer = world.realm.try_login("spa", &self.email, &password).await;
                let token = answer.expect(200).string("access_token");
                id_for(&app, &token).await;
                self.owners_token = Some(token);
            }
            (Step::OwnerEdits(field), _) => {
                if let Some(token) = self.owners_token.clone() {
                    self.edit(&app, &token, FIELDS[field], format!("owner {unique}"))
                        .await;
                }
            }
            (Step::OwnerResets, _) if !self.is_blocked => {
                if world.user(&self.email).await.is_none() {
                    let reset = Call::post("/reset-password").json(json!({"email": self.email}));
                    reset.to(&app).await.expect(200);
                    eventually("the row has a user", async || {
                        world.reread(&self.row).await.link.is_some()
                    })
                    .await;
                }
                let password = format!("password {unique}");
                world.follow_reset(&self.email, &password).await;
                self.owners_password = Some(password);
            }
            (Step::SetBlocked(blocked), _) => {
                let status = if blocked {
                    Status::Blocked
                } else {
                    Status::Active
                };
                accounts.set_status(self.row.id, status).await.unwrap();
                self.is_blocked = blocked;
            }
            (Step::Migrate, _) => drop(accounts.migration().run(|_, _| {}).await),
            (Step::Sync, _) => drop(accounts.sync_all(|_, _| {}).await),
            (Step::Restart, _) => self.restart(),
            (Step::Approve, _) if self.holder != Holder::Stranger => self.approve(&accounts).await,
            (
                Step::OwnerLogsIn | Step::OwnerLogsInAtKeycloak | Step::OwnerResets | Step::Approve,
                _,
            ) => {}
        }
        if self.faults.heal() {
            self.restart();
        }
    }

    async fn check(&self) {
        let (world, history, app) = (self.world, &self.history, router(&self.replicas[0]));
        let row = world.reread(&self.row).await;
        let legacy_status = id_for(&app, &legacy_token(&row)).await.status;
        assert!(legacy_status != 200 || !self.is_blocked, "{history}");
        if let Some(before) = self
            .apart
            .as_ref()
            .filter(|_| self.holder != Holder::VerifiedOwner)
        {
            let user = world.admin.users().get(&before.id).await.unwrap();
            assert_eq!(
                (&row.link, &user.email, &user.first_name),
                (&None, &before.email, &before.first_name),
                "{history}"
            );
            assert!(
                !json!(user.attributes).to_string().contains("holder"),
                "{history}"
            );
            assert!(self.holders_refresh_token.is_none(), "{history}");
        }
        if self.holder == Holder::Stranger && self.owners_password.is_some() {
            assert!(row.link.is_none() || legacy_status != 200, "{history}");
            if let Some(token) = &self.holders_refresh_token {
                let renewed = with_refresh_token("/refresh", token).to(&app).await;
                assert_ne!(renewed.status, 200, "{} {history}", claims_of(token));
            }
        }
        for ((id, field), confirmed) in &self.confirmed {
            let row = self.replicas[0].get(id.parse().unwrap()).await.unwrap();
            let value = row.field(field).unwrap_or_default();
            // A request that died may have been stored. Nothing older may come back.
            let is_later = self.unanswered.iter().any(|own| own == value)
                && time_of(value) > time_of(confirmed);
            assert!(
                value == confirmed || is_later,
                "{field} is {value:?}, not {confirmed:?}: {history}"
            );
        }
    }

    async fn finish(&self) {
        self.replicas[0].sync_all(|_, _| {}).await.unwrap();
        self.check().await;
        for row in self
            .world
            .store
            .page(Selection::All, None, 10)
            .await
            .unwrap()
        {
            if let Some(link) = &row.link {
                let user = self.world.admin.users().get(&link.subject).await.unwrap();
                assert_eq!(
                    FIELDS.map(|name| user.attribute(name)),
                    FIELDS.map(|name| row.field(name)),
                    "{}",
                    self.history
                );
            }
        }
    }
}

async fn nobody_holds_anothers_user_and_no_change_is_lost(keycloak: Keycloak) {
    let usual = if keycloak.stand_in.is_some() { 30 } else { 4 };
    let seeds = std::env::var("LIFE_CYCLE_SEEDS").map_or(usual, |seeds| seeds.parse().unwrap());
    // Several at once, since a refused login pauses before it tries again.
    for seeds in (0..seeds).collect::<Vec<u8>>().chunks(usual.into()) {
        // Dropping a world blocks the thread, so they all last until the last run has ended.
        let worlds = join_all(seeds.iter().map(|_| World::new(&keycloak))).await;
        join_all(seeds.iter().zip(&worlds).map(async |(&seed, world)| {
            let (holder, apart, steps) = script(seed);
            let mut run = Run::start(world, seed, holder, apart).await;
            for (step, replica, crash) in steps {
                run.take(step, replica, crash).await;
                run.check().await;
            }
            run.finish().await;
        }))
        .await;
    }
}
