//! The extractor `JsonBody`.

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::routing::post;
use serde::Deserialize;
use serde_json::json;
use tower_keycloak::JsonBody;
use tower_keycloak_tests::{Call, Logs};

#[derive(Deserialize)]
struct Pin {
    pin: u16,
}

#[tokio::test]
async fn each_bad_body_gets_our_error_body_and_stays_out_of_the_log() {
    let logs = Logs::capture();
    let app = Router::new()
        .route("/", post(async |body: JsonBody<Pin>| body.pin.to_string()))
        .layer(DefaultBodyLimit::max(10_000));
    let good = Call::post("/").json(json!({"pin": 42})).to(&app).await;
    assert_eq!(good.expect(200).text, "42");

    let long = |length| json!({"pin": "é".repeat(length)}).to_string();
    for (content_type, body, status, words) in [
        ("text/plain", "{}".into(), 400, "application/json"),
        ("application/json", "{".into(), 400, "line 1"),
        ("application/json", "{}".into(), 400, "missing field `pin`"),
        (
            "application/json",
            r#"{"pin":"hunter2"}"#.into(),
            400,
            "pin: invalid type",
        ),
        ("application/json", long(4_000), 400, "pin: invalid type"),
        ("application/json", long(6_000), 413, "large"),
    ] {
        let answer = Call::post("/").body(content_type, body).to(&app).await;
        let error = answer.expect(status).string("error");
        assert!(error.contains(words) && error.len() <= 500, "{error}");
    }
    assert_eq!(logs.lines_with("request refused").len(), 6);
    assert!(logs.lines_with("hunter2").is_empty());
}
