use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use super::Certainty::{Changed, Ended, LogoutToken, MayHaveChanged, Ours, ProbablyEnded};
use super::standing::Case;
use super::table::Table;
use super::{Certainty, Loss, Need, Record, Revocation, RevocationList, SourceView, Standing};
use crate::jose::Claims;
use crate::principal::IssuerContext;
use crate::{Config, Origin, Principal};

const REMOVAL: Certainty = Changed(Loss::Anything);
const EDIT: Certainty = MayHaveChanged(Loss::Nothing);
const HOUR: Duration = Duration::from_secs(3600);

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

fn record(revocation: Revocation, certainty: Certainty, at_ms: u64) -> Record {
    revocation
        .with_certainty(certainty)
        .into_record(ms(at_ms), HOUR)
}

fn of_alice(certainty: Certainty, at_ms: u64) -> Record {
    record(Revocation::subject("issuer", "alice"), certainty, at_ms)
}

fn alice(client: &str, token_id: &str) -> Principal {
    let context = Arc::new(IssuerContext::new(
        "issuer",
        Origin::Own,
        &Config::new("issuer"),
    ));
    let claims = format!(
        r#"{{"sub": "alice", "exp": 1000, "sid": "s", "azp": "{client}", "jti": "{token_id}"}}"#
    );
    (context.principal(&Claims::parse(&claims).unwrap(), None, None)).unwrap()
}

/// With each record noted at second 6.
fn standing(
    records: &[Record],
    principal: &Principal,
    issued_at: u64,
    asked_at: Option<u64>,
) -> Standing {
    let mut table = Table::default();
    for record in records {
        table.merge(record, ms(6_000), 2);
    }
    let case = Case {
        principal,
        issued_at,
        asked_at: asked_at.map(ms),
        passed_in: 0,
    };
    case.standing(&table)
}

fn in_short(standing: Standing) -> &'static str {
    match standing {
        Standing::Good => "good",
        Standing::Revoked { .. } => "revoked",
        Standing::NeedsCheck(check) => match check.need {
            Need::Optional => "optional",
            Need::Required => "required",
            Need::PresumedRevoked { .. } => "presumed",
        },
    }
}

/// Only news goes to the other replicas, and only a new change makes Keycloak be asked again.
#[test]
fn a_record_is_news_if_it_reaches_further_or_needs_a_new_check() {
    let outliving = || {
        record(
            Revocation::subject("issuer", "alice").lasting(HOUR * 2),
            Ours,
            5_100,
        )
    };
    for (known, new, is_news) in [
        (of_alice(Ours, 5_100), of_alice(Ours, 5_900), false),
        (of_alice(Ours, 5_100), of_alice(Ours, 4_000), false),
        (of_alice(Ours, 5_100), outliving(), true),
        (outliving(), of_alice(Ours, 6_000), true),
        (of_alice(Ours, 5_100), of_alice(REMOVAL, 5_100), true),
        (of_alice(REMOVAL, 5_100), of_alice(REMOVAL, 5_100), false),
        (of_alice(REMOVAL, 5_100), of_alice(REMOVAL, 5_000), false),
        (of_alice(REMOVAL, 5_100), of_alice(REMOVAL, 5_200), true),
    ] {
        let mut table = Table::default();
        assert!(table.merge(&known, ms(7_000), 2));
        assert_eq!(
            table.merge(&new, ms(7_000), 2),
            is_news,
            "{known:?} {new:?}"
        );
    }
}

#[test]
fn a_check_ends_with_an_answer_from_after_keycloak_has_settled() {
    let of_realm = || record(Revocation::realm("issuer"), REMOVAL, 5_000);
    for (change, asked_at, expected) in [
        (of_alice(REMOVAL, 5_000), None, "required"),
        (of_alice(REMOVAL, 5_000), Some(6_999), "required"),
        (of_alice(REMOVAL, 5_000), Some(7_000), "good"),
        (of_realm(), Some(5_999), "required"),
        (of_realm(), Some(6_000), "good"),
        (of_alice(EDIT, 5_000), Some(5_999), "optional"),
        (of_alice(EDIT, 5_000), Some(6_000), "good"),
    ] {
        let found = standing(
            std::slice::from_ref(&change),
            &alice("web", "1"),
            4,
            asked_at,
        );
        assert_eq!(in_short(found), expected, "{change:?} {asked_at:?}");
    }
}

#[test]
fn a_logout_is_certain_only_for_earlier_online_tokens_of_those_it_names() {
    let session = |certainty| record(Revocation::session("issuer", "s"), certainty, 5_000);
    let of_web = record(
        Revocation::client_session("issuer", "s", "web"),
        LogoutToken,
        5_000,
    );
    let (event, token) = (vec![session(Ended)], vec![of_web, session(ProbablyEnded)]);
    let ours_too = vec![session(Ended), session(Ours)];
    for (records, client, token_id, expected) in [
        (
            &event,
            "cli",
            "onrtac:1",
            ["revoked", "presumed", "required"],
        ),
        (
            &event,
            "cli",
            "ofrtac:1",
            ["presumed", "presumed", "required"],
        ),
        (
            &token,
            "web",
            "onrtac:1",
            ["revoked", "presumed", "required"],
        ),
        (
            &token,
            "cli",
            "onrtac:1",
            ["presumed", "presumed", "required"],
        ),
        (&ours_too, "cli", "ofrtac:1", ["revoked"; 3]),
    ] {
        let principal = alice(client, token_id);
        let found = [4, 5, 6].map(|at| in_short(standing(records, &principal, at, None)));
        assert_eq!(found, expected, "{records:?} {client} {token_id}");
    }
}

#[test]
fn a_token_that_was_introspected_before_its_logout_token_came_is_not_asked_about() {
    let of_web = Revocation::client_session("issuer", "s", "web");
    let records = [record(of_web, LogoutToken, 5_000)];
    for (token_id, issued_at, asked_at, expected) in [
        ("onrtac:1", 5, 5_999, "revoked"),
        // These may be from a later login, or outlive the session.
        ("onrtac:1", 5, 6_001, "presumed"),
        ("onrtac:1", 6, 5_999, "required"),
        ("ofrtac:1", 5, 5_999, "presumed"),
    ] {
        let found = standing(&records, &alice("web", token_id), issued_at, Some(asked_at));
        assert_eq!(
            in_short(found),
            expected,
            "{token_id} {issued_at} {asked_at}"
        );
    }
}

#[test]
fn a_later_change_can_undo_keycloaks_revocation_and_never_ours() {
    for (first, edited_at, asked_at, expected) in [
        (Ended, 4_900, None, "revoked"),
        (Ended, 5_100, None, "presumed"),
        (Ended, 5_100, Some(7_000), "good"),
        (Ours, 5_100, Some(7_000), "revoked"),
    ] {
        let records = [of_alice(first, 5_000), of_alice(EDIT, edited_at)];
        let found = standing(&records, &alice("web", "1"), 3, asked_at);
        assert_eq!(in_short(found), expected, "{records:?}");
    }
}

#[test]
fn another_replicas_record_ends_its_users_earlier_tokens_alone() {
    let source = SourceView(
        RevocationList::builder()
            .clock(|| UNIX_EPOCH + ms(6_000))
            .build(),
    );
    source.receive(of_alice(Ended, 5_000));
    source.receive(record(Revocation::session("issuer", "bob"), Ended, 5_000));
    let asked = [("alice", 4), ("alice", 5), ("bob", 4)];
    assert_eq!(
        asked.map(|(subject, at)| source.has_ended("issuer", subject, at)),
        [true, false, false]
    );
}
