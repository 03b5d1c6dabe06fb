use std::time::Duration;

use futures_util::future::join_all;
use tower_keycloak_login::SessionStore;

use crate::model::new_id;

const LONG: Duration = Duration::from_secs(60);
const SHORT: Duration = Duration::from_millis(100);

/// Checks that a [`SessionStore`] keeps binary values, swaps them atomically, and lets them expire.
///
/// Requires the test kit's `login` feature.
///
/// # Panics
///
/// Panics if the store breaks a rule.
pub async fn session_store(store: &dyn SessionStore) {
    let key = new_id();
    let get = async || store.get(&key).await.expect("get works");
    let swap = async |expected: Option<&[u8]>, value: &[u8], lifetime| {
        store
            .swap(&key, expected, value, lifetime)
            .await
            .expect("swap works")
    };
    let binary: Vec<u8> = (0..=255).cycle().take(20_000).collect();

    assert_eq!(get().await, None, "a new key holds nothing");
    assert!(
        !swap(Some(b""), b"a", LONG).await,
        "a missing key does not hold the empty value"
    );
    assert!(
        swap(None, &binary, LONG).await,
        "a missing key can be written"
    );
    assert!(
        !swap(None, b"a", LONG).await,
        "a key that is there is not missing"
    );
    assert!(
        !swap(Some(b"other"), b"a", LONG).await,
        "a swap needs the current value"
    );
    assert_eq!(
        get().await.as_ref(),
        Some(&binary),
        "every byte is kept, and failed swaps change nothing"
    );

    for expected in [Some(&binary[..]), None] {
        let won = join_all((0..20).map(async |number| swap(expected, &[number], LONG).await)).await;
        assert_eq!(
            won.iter().filter(|won| **won).count(),
            1,
            "one of racing swaps wins"
        );
        let winner = get().await.expect("the winner's value is there");
        assert!(won[usize::from(winner[0])], "the value is the winner's");
        store.remove(&key).await.expect("remove works");
        store
            .remove(&key)
            .await
            .expect("removing a missing key is no error");
        assert!(
            !swap(Some(&winner), b"a", LONG).await,
            "a swap does not bring back a removed key"
        );
    }

    assert!(swap(None, b"a", LONG).await && swap(Some(b"a"), b"b", SHORT).await);
    tokio::time::sleep(SHORT * 2).await;
    assert_eq!(
        get().await,
        None,
        "a value expires, by the lifetime of its last write"
    );
    assert!(swap(None, b"c", SHORT).await, "an expired key is missing");
}
