//! What a seed stands for: a start, and the steps from there.

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::{RngAlgorithm, TestRng, TestRunner};

pub const FIELDS: [&str; 2] = ["city", "country"];
/// So many seeds in a row cover every start.
pub const ROUND: u8 = 20;

/// Who has the row's password and its legacy tokens.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Holder {
    VerifiedOwner,
    UnverifiedOwner,
    Stranger,
}

/// A Keycloak user who has the address beforehand.
#[derive(Debug, Clone, Copy)]
pub struct Apart {
    pub verified: bool,
    pub has_password: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Place {
    Service,
    Keycloak,
}

#[derive(Debug, Clone, Copy)]
pub enum Token {
    Legacy,
    OfLastLogin,
}

#[derive(Debug, Clone, Copy)]
pub enum Action {
    HolderLogsIn(Place),
    HolderRefreshes(Place),
    HolderEdits(Token, &'static str),
    HolderChangesAddress(Token),
    HolderChangesPassword,
    OwnerLogsIn(Place),
    OwnerEdits(&'static str),
    OwnerResets,
    SetBlocked(bool),
    DisableForAWhile,
    /// The operator approves the link of a row that is its owner's, and no other.
    Approve,
    Migrate,
    Sync,
    Restart,
}

/// It strikes after so many calls to Keycloak or to the store.
#[derive(Debug, Clone, Copy)]
pub enum Fault {
    Crash(usize),
    LostAnswer(usize),
}

#[derive(Debug, Clone, Copy)]
pub struct Step {
    pub action: Action,
    pub replica: usize,
    pub fault: Option<Fault>,
}

pub struct Script {
    pub holder: Holder,
    pub apart: Option<Apart>,
    pub steps: Vec<Step>,
}

impl Script {
    pub fn of(seed: u8) -> Self {
        // There are 15 starts. The first comes more often, since only there an account changes hands.
        let start = Some(seed % ROUND).filter(|start| *start < 15).unwrap_or(0);
        let holders = [
            Holder::Stranger,
            Holder::UnverifiedOwner,
            Holder::VerifiedOwner,
        ];
        let random = TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]);
        let mut runner = TestRunner::new_with_rng(Default::default(), random);
        // Any order can come up, but most scripts let the holder settle in before the owner arrives.
        let halves = [
            prop::collection::vec(step(8, 1), 8),
            prop::collection::vec(step(4, 6), 12),
        ];
        Self {
            holder: holders[usize::from(start % 3)],
            apart: (start % 5).checked_sub(1).map(|bits| Apart {
                verified: bits & 1 == 0,
                has_password: bits & 2 == 0,
            }),
            steps: halves.new_tree(&mut runner).unwrap().current().concat(),
        }
    }
}

fn step(holders_weight: u32, owners_weight: u32) -> impl Strategy<Value = Step> {
    use Action::*;
    use prop::sample::select;

    let place = || select(vec![Place::Service, Place::Keycloak]);
    let token = || select(vec![Token::Legacy, Token::OfLastLogin]);
    let field = || select(FIELDS.to_vec());
    let holders = prop_oneof![
        6 => place().prop_map(HolderLogsIn),
        2 => place().prop_map(HolderRefreshes),
        4 => (token(), field()).prop_map(|(token, field)| HolderEdits(token, field)),
        2 => token().prop_map(HolderChangesAddress),
        1 => Just(HolderChangesPassword),
    ];
    let owners = prop_oneof![
        3 => place().prop_map(OwnerLogsIn),
        2 => field().prop_map(OwnerEdits),
        2 => Just(OwnerResets),
    ];
    let operators = prop_oneof![
        2 => prop::bool::weighted(0.3).prop_map(SetBlocked),
        1 => Just(DisableForAWhile),
        2 => Just(Approve),
        2 => Just(Migrate),
        1 => Just(Sync),
        1 => Just(Restart),
    ];
    let action = prop_oneof![holders_weight => holders, owners_weight => owners, 4 => operators];
    let fault = prop_oneof![
        (0..12usize).prop_map(Fault::Crash),
        (0..12usize).prop_map(Fault::LostAnswer),
    ];
    (action, 0..2usize, prop::option::weighted(0.25, fault)).prop_map(|(action, replica, fault)| {
        let can_fail = !matches!(
            action,
            OwnerResets | SetBlocked(_) | DisableForAWhile | Approve | HolderChangesAddress(_)
        );
        Step {
            action,
            replica,
            fault: fault.filter(|_| can_fail),
        }
    })
}
