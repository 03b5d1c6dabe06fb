//! An echo socket that closes when its user logs out, or their token expires.

use axum::Router;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use axum::response::Response;
use axum::routing::any;
use example_support::{Example, list};
use tower_keycloak::login::TokenRoutes;
use tower_keycloak::{Keycloak, Principal, TokenSources};

/// A page cannot set headers on a socket, so it calls `new WebSocket(url, ["bearer", token])`.
const PROTOCOL: &str = "bearer";

async fn connect(upgrade: WebSocketUpgrade, user: Principal) -> Response {
    upgrade
        .protocols([PROTOCOL])
        .on_upgrade(async move |mut socket| {
            let refusal = tokio::select! {
                refusal = user.ended() => refusal,
                () = echo(&mut socket, &user) => return,
            };
            let frame = CloseFrame {
                code: close_code::POLICY,
                reason: refusal.cause().to_string().into(),
            };
            let _ = socket.send(Message::Close(Some(frame))).await;
        })
}

async fn echo(socket: &mut WebSocket, user: &Principal) {
    while let Some(Ok(message)) = socket.recv().await {
        let Message::Text(text) = message else {
            continue;
        };
        let reply = format!("{}: {text}", user.username().unwrap_or(user.subject()));
        if socket.send(reply.into()).await.is_err() {
            break;
        }
    }
}

#[tokio::main]
async fn main() -> example_support::Result {
    let (example, listener) = Example::start(include_str!("../realm.json")).await?;
    let keycloak = Keycloak::builder(example.config.clone())
        .backchannel_logout(list("BACKCHANNEL_CLIENTS", ""))
        .build()?;
    let auth = keycloak.auth_layer();
    let app = Router::new()
        .route("/ws", any(connect))
        .route_layer(
            auth.clone()
                .source(TokenSources::new().websocket_protocol(PROTOCOL)),
        )
        .nest("/auth", TokenRoutes::new(keycloak.oauth()?, auth).router())
        .merge(keycloak.router());

    example.announce(&[
        "ALICE=$({login alice})",
        "curl -i {url}/ws # 401",
        r#"curl -si --max-time 5 {url}/ws -H 'Connection: Upgrade' -H 'Upgrade: websocket' -H 'Sec-WebSocket-Version: 13' -H 'Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==' -H "Sec-WebSocket-Protocol: bearer, $ALICE" | cat # 101"#,
    ]);
    Ok(axum::serve(listener, app).await?)
}
