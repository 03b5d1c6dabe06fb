//! The quickstart's routes on hyper and tower alone.

use std::convert::Infallible;
use std::error::Error;
use std::io::IsTerminal;
use std::sync::{Arc, Mutex};

use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tower::{ServiceBuilder, ServiceExt, service_fn};
use tower_keycloak::roles::{Requirement, Source};
use tower_keycloak::service::Body;
use tower_keycloak::{
    Config, ConfigError, Keycloak, Principal, RequireLayer, Variables, WriteGuardLayer,
};
use tracing_subscriber::EnvFilter;

type Reply = Result<Response<Body>, Infallible>;

const MAX_NOTE_BYTES: usize = 64 * 1024;

#[derive(Clone)]
struct App {
    keycloak: Keycloak,
    admins: RequireLayer,
    notes: Arc<Mutex<Vec<String>>>,
}

fn app(config: Config) -> Result<App, ConfigError> {
    Ok(App {
        keycloak: Keycloak::builder(config).build()?,
        admins: RequireLayer::new(Requirement::any_role(["admin"]).from_source(Source::Realm)),
        notes: Arc::default(),
    })
}

impl App {
    async fn route(self, request: Request<Incoming>) -> Reply {
        let protected = ServiceBuilder::new().layer(self.keycloak.auth_layer());
        match (request.method(), request.uri().path()) {
            (&Method::GET, "/public") => reply(StatusCode::OK, json!("Hello, anyone")),
            (&Method::GET, "/ready") => match self.keycloak.health().is_ready() {
                true => reply(StatusCode::OK, json!({"status": "ready"})),
                false => reply(
                    StatusCode::SERVICE_UNAVAILABLE,
                    json!({"status": "not_ready"}),
                ),
            },
            (&Method::GET, "/me") => protected.service_fn(me).oneshot(request).await,
            (&Method::GET, "/admin") => {
                let welcome = |_| async { reply(StatusCode::OK, json!("Welcome, admin")) };
                protected
                    .layer(&self.admins)
                    .service_fn(welcome)
                    .oneshot(request)
                    .await
            }
            (&Method::GET | &Method::POST, "/notes") => {
                let notes = protected
                    .layer(WriteGuardLayer::new())
                    .service_fn(|request| self.notes(request));
                notes.oneshot(request).await
            }
            _ => reply(StatusCode::NOT_FOUND, json!({"error": "Not found"})),
        }
    }

    async fn notes(&self, request: Request<Incoming>) -> Reply {
        if request.method() == Method::GET {
            return reply(
                StatusCode::OK,
                json!(*self.notes.lock().expect("no holder panics")),
            );
        }
        let Ok(body) = Limited::new(request.into_body(), MAX_NOTE_BYTES)
            .collect()
            .await
        else {
            return reply(
                StatusCode::PAYLOAD_TOO_LARGE,
                json!({"error": "A note may have 64 KiB"}),
            );
        };
        let Ok(note) = String::from_utf8(body.to_bytes().into()) else {
            return reply(
                StatusCode::BAD_REQUEST,
                json!({"error": "A note must be UTF-8"}),
            );
        };
        self.notes
            .lock()
            .expect("no holder panics")
            .push(note.clone());
        reply(StatusCode::CREATED, json!(note))
    }
}

async fn me(request: Request<Incoming>) -> Reply {
    let user: &Principal = request
        .extensions()
        .get()
        .expect("the auth layer is outside");
    let roles: Vec<_> = user.roles().collect();
    reply(
        StatusCode::OK,
        json!({"subject": user.subject(), "username": user.username(), "roles": roles}),
    )
}

fn reply(status: StatusCode, body: Value) -> Reply {
    let mut response = Response::new(Body::from(body.to_string()));
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    Ok(response)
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

    let app = app(Config::from_vars(&variables)?)?;
    println!("listening on http://{address}");
    loop {
        let (stream, _) = listener.accept().await?;
        let app = app.clone();
        let service =
            TowerToHyperService::new(service_fn(move |request| app.clone().route(request)));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}
