use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use super::Certainty::{Changed, Ended, Ours};
use super::table::Table;
use super::{Certainty, Feed, Record, Revocation, RevocationList, Standing};
use crate::jose::Claims;
use crate::principal::Voucher;
use crate::{Config, Origin, Principal};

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

fn alice(confirmed_at_ms: Option<u64>) -> Principal {
    let voucher = Arc::new(Voucher::new("issuer", Origin::Own, &Config::new("issuer")));
    let claims = Claims::parse(r#"{"sub": "alice", "exp": 1000}"#).unwrap();
    voucher.vouch(&claims, confirmed_at_ms.map(ms)).unwrap()
}

/// Only news goes to the other replicas, and only a new doubt makes Keycloak be asked again.
#[test]
fn a_record_is_news_if_it_reaches_further_or_doubts_anew() {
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
        (of_alice(Ours, 5_100), of_alice(Changed, 5_100), true),
        (of_alice(Changed, 5_100), of_alice(Changed, 5_100), false),
        (of_alice(Changed, 5_100), of_alice(Changed, 5_000), false),
        (of_alice(Changed, 5_100), of_alice(Changed, 5_200), true),
    ] {
        let mut table = Table::default();
        assert!(table.merge(&known, ms(7_000)));
        assert_eq!(table.merge(&new, ms(7_000)), is_news, "{known:?} {new:?}");
    }
}

#[test]
fn a_doubt_ends_with_an_answer_from_after_keycloak_has_settled() {
    let of_realm = || record(Revocation::realm("issuer"), Changed, 5_000);
    for (doubt, confirmed_at, is_good) in [
        (of_alice(Changed, 5_000), None, false),
        (of_alice(Changed, 5_000), Some(6_999), false),
        (of_alice(Changed, 5_000), Some(7_000), true),
        (of_realm(), Some(5_999), false),
        (of_realm(), Some(6_000), true),
    ] {
        let mut table = Table::default();
        table.merge(&doubt, ms(6_000));
        let expected = if is_good {
            Standing::Good
        } else {
            Standing::Doubtful { since: ms(6_000) }
        };
        assert_eq!(
            table.standing(&alice(confirmed_at), 4),
            expected,
            "{doubt:?} {confirmed_at:?}"
        );
    }
}

#[test]
fn another_replicas_record_ends_its_users_earlier_tokens_alone() {
    let feed = Feed(
        RevocationList::builder()
            .clock(|| UNIX_EPOCH + ms(6_000))
            .build(),
    );
    feed.receive(of_alice(Ended, 5_000));
    feed.receive(record(Revocation::session("issuer", "bob"), Ended, 5_000));
    let asked = [("alice", 4), ("alice", 5), ("bob", 4)];
    assert_eq!(
        asked.map(|(subject, at)| feed.has_ended("issuer", subject, at)),
        [true, false, false]
    );
}
