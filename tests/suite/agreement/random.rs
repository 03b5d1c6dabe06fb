//! Seeded sequences of actions, with a comparison of every token after each.
//!
//! The usual run does each action once. `scripts/agreement` sets these variables for a long one:
//! `AGREEMENT_SECONDS` to go on for that long, with the default poller and a limit of two seconds
//! on each difference, and `AGREEMENT_SEED` for the first round's seed.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, UNIX_EPOCH};

use serde_json::Value;
use tower_keycloak_tests::{Keycloak, Tokens, claims_of, on_real_keycloak};

use super::actions::ACTIONS;
use super::world::{CLIENTS, Setup, USERS, World};

on_real_keycloak!(after_each_random_action_we_answer_as_keycloak_does);

const MAX_TOKENS: usize = 20;
/// A difference that lasts this long is a wrong answer, however busy the machine is.
const HANG: Duration = Duration::from_secs(30);
/// In the long run, which has the machine to itself.
const LONGEST_LAG: Duration = Duration::from_secs(2);

/// SplitMix64.
pub struct Dice(u64);

impl Dice {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ (mixed >> 31)) as usize % bound
    }

    pub fn pick<T: Clone>(&mut self, items: &[T]) -> Option<T> {
        items.get(self.below(items.len().max(1))).cloned()
    }
}

#[derive(Clone)]
pub struct Held {
    pub user: &'static str,
    pub tokens: Tokens,
    pub is_active: bool,
}

pub struct Round {
    pub world: World,
    pub dice: Dice,
    pub held: Vec<Held>,
    /// Admin calls that put back what an action has switched off.
    pub undo: Vec<(&'static str, String, Option<Value>)>,
    pub history: Vec<String>,
}

impl Round {
    pub fn hold(&mut self, user: &'static str, tokens: Tokens) {
        if self.held.len() >= MAX_TOKENS {
            // Dead tokens stay for a while, since an action may bring them back.
            let dead = self.held.iter().position(|held| !held.is_active);
            let leaving = dead.unwrap_or_else(|| self.dice.below(MAX_TOKENS));
            self.held.remove(leaving);
        }
        self.held.push(Held {
            user,
            tokens,
            is_active: true,
        });
    }

    /// Keycloak gives a token a second's slack against the start of its session. So a login in the
    /// same browser right after a token was ended would bring that token back, which we never do.
    pub async fn browser_code(&mut self, client: &str, user: &str, scope: &str) -> Option<String> {
        let ended = (self.held.iter()).filter(|held| held.user == user && !held.is_active);
        let issue_times = ended.map(|held| claims_of(&held.tokens.access_token)["iat"].as_u64());
        let safe_from = Duration::from_secs(issue_times.flatten().max().unwrap_or(0) + 2);
        tokio::time::sleep(safe_from.saturating_sub(UNIX_EPOCH.elapsed().unwrap())).await;
        self.world.code(client, user, scope).await
    }

    async fn log_in(&mut self) -> Option<()> {
        let (user, client) = (self.dice.pick(&USERS)?, self.dice.pick(&CLIENTS)?);
        let scopes = ["openid", "openid organization:*", "openid offline_access"];
        let scope = self.dice.pick(&scopes)?;
        let tokens = match self.dice.below(9) {
            0 => self.world.grant("service", "client_credentials", &[]).await,
            1..4 if client != "consenting" => self.world.password_login(client, user, scope).await,
            _ => {
                let code = self.browser_code(client, user, scope).await?;
                self.world.redeem(client, &code).await
            }
        };
        self.history
            .push(format!("{user} logs in to {client} for {scope}"));
        self.hold(user, tokens?);
        Some(())
    }

    /// The time until the last difference was seen.
    async fn compare(&mut self) -> Duration {
        let (start, mut lag) = (Instant::now(), Duration::ZERO);
        for held in &mut self.held {
            let token = &held.tokens.access_token;
            loop {
                let keycloaks = self.world.keycloaks(token).await;
                held.is_active = keycloaks.is_some();
                let asked_after = start.elapsed();
                let ours = self.world.ours(token).await;
                if ours.as_ref() == Ok(&keycloaks) {
                    break;
                }
                lag = asked_after;
                assert!(
                    lag < HANG,
                    "we say {ours:?}\nKeycloak says {keycloaks:?}\nof {}\nwith the poller {:?}\nafter {:#?}",
                    claims_of(token),
                    self.world.poller.status(),
                    &self.history[self.history.len().saturating_sub(14)..],
                );
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
        if lag >= LONGEST_LAG {
            println!(
                "a difference lasted {lag:.2?} after {:?}",
                self.history.last()
            );
        }
        lag
    }
}

fn number(variable: &str) -> Option<u64> {
    Some(std::env::var(variable).ok()?.parse().unwrap())
}

async fn after_each_random_action_we_answer_as_keycloak_does(keycloak: Keycloak) {
    let long_run = number("AGREEMENT_SECONDS").map(Duration::from_secs);
    let (start, mut done) = (Instant::now(), BTreeMap::<_, u32>::new());
    let (mut steps, mut longest) = (0, Duration::ZERO);

    for seed in number("AGREEMENT_SEED").unwrap_or(1).. {
        println!("{:?}, seed {seed}", keycloak.version);
        let setup = Setup {
            has_backchannel: seed & 1 != 0,
            may_view_clients: seed & 2 != 0,
            poll_interval: long_run.map(|_| Duration::from_secs(1)),
        };
        let mut round = Round {
            world: World::start(&keycloak, setup).await,
            dice: Dice(seed),
            held: Vec::new(),
            undo: Vec::new(),
            history: Vec::new(),
        };
        let mut actions = ACTIONS.to_vec();
        while !actions.is_empty() {
            for _ in 0..10 {
                if round.held.iter().filter(|held| held.is_active).count() < 12 {
                    round.log_in().await;
                }
            }
            round.log_in().await;
            longest = longest.max(round.compare().await);

            if round.dice.below(3) < round.undo.len() * 2 {
                let (method, path, body) = round.undo.remove(0);
                round.call(method, &path, body).await;
            } else {
                let action = actions.swap_remove(round.dice.below(actions.len()));
                round.history.push(format!("-- {action}"));
                *done.entry(action).or_default() += u32::from(round.act(action).await.is_some());
            }
            longest = longest.max(round.compare().await);
            steps += 1;
        }
        if long_run.is_none_or(|length| start.elapsed() >= length) {
            break;
        }
    }

    println!(
        "{:?}: {steps} steps in {:.0?}; the longest difference lasted {longest:.2?}; {done:?}",
        keycloak.version,
        start.elapsed()
    );
    assert!(long_run.is_none() || longest < LONGEST_LAG);
    // An action that Keycloak refuses, or that finds nothing to act on, shows nothing.
    let idle: Vec<_> = done.iter().filter(|(_, times)| **times == 0).collect();
    assert!(idle.len() <= ACTIONS.len() / 4, "{idle:?}");
}
