use futures_util::{SinkExt, StreamExt};
use serde_json::json;
use tokio_tungstenite::connect_async;
use tokio_tungstenite::tungstenite::{ClientRequestBuilder, Error, Message};
use tower_keycloak_tests::{Call, Keycloak, Process, Readme, on_every_keycloak, on_real_keycloak};

const BINARY: &str = env!("CARGO_BIN_EXE_websocket");

on_every_keycloak!(a_socket_closes_when_its_user_logs_out);

#[tokio::test]
async fn the_readme_works_on_the_mock() {
    let readme = Readme::on_the_mock("websocket").await;
    readme.follow().await;
    readme.take_the_tour().await;
    readme.ready().await;
}

async fn the_readme_works(keycloak: Keycloak) {
    let readme = Readme::on(&keycloak, "websocket").await;
    readme.follow().await;
    readme.take_the_tour().await;
    let tokens = readme.realm().login("chat", "alice").await;
    readme
        .assert_doctor_agrees("chat", &tokens, "/auth/me")
        .await;
}

on_real_keycloak!(the_readme_works);

async fn a_socket_closes_when_its_user_logs_out(keycloak: Keycloak) {
    let realm = keycloak.import(include_str!("../realm.json"), |_| {}).await;
    let app = Process::start(BINARY, &realm.variables("chat")).await;
    realm
        .post_logouts_to("chat", &app.at("/backchannel-logout"))
        .await;
    let connect = async |token: &str| {
        let request =
            ClientRequestBuilder::new(app.at("/ws").replacen("http", "ws", 1).parse().unwrap());
        connect_async(request.with_sub_protocol("bearer").with_sub_protocol(token)).await
    };
    assert!(
        matches!(connect("junk").await, Err(Error::Http(response)) if response.status() == 401)
    );

    let (mut other, _) = connect(&realm.login("chat", "alice").await.access_token)
        .await
        .unwrap();
    for through_our_route in [true, false] {
        let tokens = realm.login("chat", "alice").await;
        let (mut socket, response) = connect(&tokens.access_token).await.unwrap();
        assert_eq!(response.headers()["sec-websocket-protocol"], "bearer");
        match through_our_route {
            true => drop(
                Call::post(app.at("/auth/logout"))
                    .json(json!({"refresh_token": tokens.refresh_token}))
                    .send()
                    .await
                    .expect(200),
            ),
            false => realm.logout("chat", &tokens).await,
        }
        let Some(Ok(Message::Close(Some(frame)))) = socket.next().await else {
            panic!("it did not close")
        };
        assert_eq!(
            (u16::from(frame.code), frame.reason.as_str()),
            (1008, "revoked")
        );

        other.send("still here".into()).await.unwrap();
        assert_eq!(
            other.next().await.unwrap().unwrap(),
            Message::from("alice: still here")
        );
    }
}
