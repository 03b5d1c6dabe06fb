//! An echo socket that closes when its user logs out, or their token expires.

use std::error::Error;
use std::io::IsTerminal;

use axum::Router;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use axum::response::Response;
use axum::routing::any;
use tokio::net::TcpListener;
use tower_keycloak::login::TokenRoutes;
use tower_keycloak::{Config, ConfigError, Keycloak, Principal, TokenSources, Variables};
use tracing_subscriber::EnvFilter;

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

fn app(config: Config, variables: &Variables) -> Result<Router, ConfigError> {
    let keycloak = Keycloak::builder(config)
        .backchannel_logout(variables.list("BACKCHANNEL_CLIENTS"))
        .build()?;
    let auth = keycloak.auth_layer();
    let from_subprotocol = TokenSources::new().websocket_protocol(PROTOCOL);
    Ok(Router::new()
        .route("/ws", any(connect))
        .route_layer(auth.clone().source(from_subprotocol))
        .nest("/auth", TokenRoutes::new(keycloak.oauth()?, auth).router())
        .merge(keycloak.router()))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_from_default_env().unwrap_or_else(|_| "info".into()))
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(std::io::stderr)
        .init();
    let variables = Variables::from_env()?;
    let listen = variables.get("LISTEN").unwrap_or("127.0.0.1:3000");
    let listener = TcpListener::bind(listen).await;
    let listener = listener.map_err(|error| format!("LISTEN={listen}: {error}"))?;
    let address = listener.local_addr()?;
    let variables = example_mock::start!(variables, address).await?; // Delete this in your copy.

    let app = app(Config::from_vars(&variables)?, &variables)?;
    println!("listening on http://{address}");
    Ok(axum::serve(listener, app).await?)
}
