//! What the mock keeps of an e-mail is what the real one's link carries.

use tower_keycloak_tests::SmtpSink;

use super::*;

on_every_keycloak!(an_action_email_carries_this);

/// The claims of the token in the message's link.
fn link_in(message: &str) -> Value {
    let unfolded = message.replace("=\n", "").replace("=3D", "=");
    let (_, rest) = unfolded.split_once("?key=").unwrap();
    claims_of(rest)
}

async fn an_action_email_carries_this(keycloak: Keycloak) {
    let sink = SmtpSink::start().await;
    let realm = keycloak.realm_with(|realm| {
        realm["smtpServer"] = sink.settings();
        realm["clients"][1]["redirectUris"] = json!(["https://app.example/*"]);
        realm["users"][1]["enabled"] = json!(false);
        realm["users"][2]["email"] = Value::Null;
    });
    let realm = realm.await;
    let send = async |user: &str, query: &str, action: &str| {
        let found = realm
            .admin("GET", &format!("/users?username={user}"), None)
            .await
            .json();
        let path = format!(
            "/users/{}/execute-actions-email?{query}",
            found[0]["id"].as_str().unwrap()
        );
        realm.admin("PUT", &path, Some(json!([action]))).await
    };
    let back = "redirect_uri=https://app.example/done";
    for (user, query, action, words) in [
        ("bob", "", "VERIFY_EMAIL", "User is disabled"),
        ("carol", "", "VERIFY_EMAIL", "User email missing"),
        ("alice", back, "VERIFY_EMAIL", "Client id missing"),
        (
            "alice",
            "client_id=unknown",
            "VERIFY_EMAIL",
            "Client doesn't exist",
        ),
        (
            "alice",
            &format!("client_id=api&{back}"),
            "VERIFY_EMAIL",
            "Invalid redirect uri.",
        ),
        ("alice", "", "DANCE", "Provided invalid required actions"),
    ] {
        assert_eq!(
            send(user, query, action)
                .await
                .expect(400)
                .string("errorMessage"),
            words
        );
    }
    send("alice", "", "VERIFY_EMAIL").await.expect(204);
    send(
        "alice",
        &format!("client_id=spa&{back}&lifespan=420"),
        "UPDATE_PASSWORD",
    )
    .await
    .expect(204);

    let sent: Value = match mock_of(&realm) {
        Some(mock) => (mock.emails().iter())
            .map(|email| {
                json!([
                    email.to,
                    email.actions,
                    email.redirect_uri,
                    email.lifespan.as_secs() / 60
                ])
            })
            .collect(),
        None => (sink.messages_to("alice@example.test").iter())
            .map(|message| {
                let link = link_in(message);
                let seconds = link["exp"].as_u64().unwrap() - link["iat"].as_u64().unwrap();
                json!([
                    link["eml"],
                    link["rqac"],
                    link["reduri"],
                    seconds.div_ceil(60)
                ])
            })
            .collect(),
    };
    assert_eq!(
        sent,
        json!([
            ["alice@example.test", ["VERIFY_EMAIL"], null, 720],
            [
                "alice@example.test",
                ["UPDATE_PASSWORD"],
                "https://app.example/done",
                7
            ],
        ])
    );
}
