use std::error::Error;
use std::time::Duration;

use tower_keycloak::Redis;
use tower_keycloak::login::SessionStore;
use tower_keycloak_tests::RedisServer;

#[tokio::test]
#[ignore = "needs Redis: run scripts/test"]
async fn a_stall_of_redis_fails_only_a_client_with_a_shorter_timeout() {
    let server = RedisServer::start().await;
    let patient = Redis::new(&server.url()).unwrap();
    let hasty = patient.clone().timeout(Duration::from_millis(50));
    server.set_frozen(true);
    let (answer, ()) = tokio::join!(patient.get("key"), async {
        let refusal = hasty.get("key").await.unwrap_err();
        assert_eq!(refusal.status(), 503);
        assert!(refusal.source().is_some());
        // Past the default timeout.
        tokio::time::sleep(Duration::from_millis(2500)).await;
        server.set_frozen(false);
    });
    assert_eq!(answer.unwrap(), None);
}
