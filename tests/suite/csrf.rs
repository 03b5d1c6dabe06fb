//! What a request with a session cookie must show before it changes anything.

use tower_keycloak_tests::{Call, Keycloak, claims_of};

use crate::browser_app::App;

#[tokio::test]
async fn a_cookie_alone_changes_nothing() {
    let app = App::start(&Keycloak::mock().await, |login| login).await;
    let ((mut alice, token), (_, bobs_token)) =
        (app.logged_in("alice").await, app.logged_in("bob").await);
    let post = || Call::post(app.at("/echo"));
    let socket = || Call::get(app.at("/echo")).header("upgrade", "websocket");
    let forged = [
        post(),
        Call::new("DELETE", app.at("/echo")),
        Call::post(app.at("/auth/logout")),
        Call::post(app.at(&format!("/echo?csrf_token={token}"))),
        post().header("x-csrftoken", ""),
        post().header("x-csrftoken", &bobs_token),
        post().body("text/plain", format!("csrf_token={token}")),
        post()
            .header("x-csrftoken", &token)
            .header("origin", "https://evil.example"),
        post()
            .header("x-csrftoken", &token)
            .header("sec-fetch-site", "same-site"),
        post()
            .header("upgrade", "websocket")
            .header("origin", &app.url),
        socket(),
        socket().header("origin", "http://127.0.0.1:1"),
    ];
    for call in forged {
        alice
            .send(call)
            .await
            .expect_error(403, "CSRF check failed");
    }

    let long = "x".repeat(1_500_000);
    let part = |name: &str, value: &str| {
        format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    let upload = part("csrf_token", &token) + &part("file", &long) + "--b--\r\n";
    let form = format!("a=%26&csrf_token={token}");
    for (content_type, body) in [
        ("multipart/form-data; boundary=b", &upload),
        ("application/x-www-form-urlencoded", &form),
    ] {
        assert!(
            alice.send(post().body(content_type, body)).await.text == *body,
            "{content_type}"
        );
    }
    alice
        .send(
            post()
                .header("x-csrftoken", &token)
                .header("origin", &app.url),
        )
        .await
        .expect(200);
    alice
        .send(socket().header("origin", &app.url))
        .await
        .expect(200);
    assert_eq!(
        claims_of(&app.get(&mut alice, "/token").await.text)["preferred_username"],
        "alice"
    );
}

#[tokio::test]
async fn the_csrf_field_counts_within_the_first_mib_of_a_form() {
    let app = App::start(&Keycloak::mock().await, |login| login).await;
    let (alice, token) = app.logged_in("alice").await;
    for (before, status) in [(1_000_000, 200), (1_900_000, 403)] {
        let filler = "x".repeat(before);
        let form = [("a", &*filler), ("csrf_token", &token)];
        let request = alice
            .with_cookies(Call::post("/echo").form(&form))
            .into_request();
        let (head, body) = request.into_parts();
        let chunks: Vec<_> = body
            .as_bytes()
            .chunks(8192)
            .map(|chunk| Ok::<_, String>(chunk.to_vec()))
            .collect();
        let streamed = axum::http::Request::from_parts(
            head,
            axum::body::Body::from_stream(futures_util::stream::iter(chunks)),
        );
        assert_eq!(
            tower::ServiceExt::oneshot(app.router.clone(), streamed)
                .await
                .unwrap()
                .status(),
            status
        );
    }
}
