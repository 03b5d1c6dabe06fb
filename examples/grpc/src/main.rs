//! A tonic server with a rule for each method.

use std::error::Error;
use std::io::IsTerminal;

use grpc::notes_server::{Notes, NotesServer};
use grpc::{Note, NoteList};
use tokio::net::TcpListener;
use tokio::sync::Mutex;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};
use tower::Layer;
use tower_keycloak::roles::Requirement;
use tower_keycloak::service::{Auth, Guard};
use tower_keycloak::{
    AuthLayer, Config, ConfigError, MethodGuardLayer, Principal, Validator, Variables,
};
use tracing_subscriber::EnvFilter;

#[derive(Default)]
struct Notebook(Mutex<Vec<Note>>);

#[tonic::async_trait]
impl Notes for Notebook {
    async fn ping(&self, _: Request<()>) -> Result<Response<()>, Status> {
        Ok(Response::new(()))
    }

    async fn list(&self, _: Request<()>) -> Result<Response<NoteList>, Status> {
        Ok(Response::new(NoteList {
            notes: self.0.lock().await.clone(),
        }))
    }

    async fn add(&self, request: Request<Note>) -> Result<Response<Note>, Status> {
        let user: &Principal = request
            .extensions()
            .get()
            .ok_or_else(|| Status::internal("no auth layer"))?;
        let note = Note {
            author: user.username().unwrap_or(user.subject()).into(),
            ..request.into_inner()
        };
        self.0.lock().await.push(note.clone());
        Ok(Response::new(note))
    }
}

fn app(config: Config) -> Result<Auth<Guard<Routes>>, ConfigError> {
    // The layer lets anonymous calls through, so that the guard can decide for each method.
    let auth = AuthLayer::new(Validator::new(&config)?).grpc().optional();
    let guard = MethodGuardLayer::new()
        .anyone("/notes.Notes/Ping")
        .authenticated("/notes.Notes/List")
        .require("/notes.Notes/Add", Requirement::any_role(["editor"]));
    let routes = Routes::new(NotesServer::new(Notebook::default()));
    Ok(auth.layer(guard.layer(routes)))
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
    let connections = TcpIncoming::from(listener);
    Ok(Server::builder()
        .serve_with_incoming(app, connections)
        .await?)
}
