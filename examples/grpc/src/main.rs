//! A tonic server with a rule for each method.

use example_support::Example;
use grpc::notes_server::{Notes, NotesServer};
use grpc::{Note, NoteList};
use tokio::sync::Mutex;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};
use tower_keycloak::roles::Requirement;
use tower_keycloak::{AuthLayer, MethodGuardLayer, Principal, Validator};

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

#[tokio::main]
async fn main() -> example_support::Result {
    let (example, listener) = Example::start(include_str!("../realm.json")).await?;
    let auth = AuthLayer::new(Validator::new(&example.config)?)
        .grpc()
        .optional();
    let guard = MethodGuardLayer::new()
        .anyone("/notes.Notes/Ping")
        .authenticated("/notes.Notes/List")
        .require("/notes.Notes/Add", Requirement::any_role(["editor"]));
    let server = Server::builder()
        .layer(auth)
        .layer(guard)
        .add_service(NotesServer::new(Notebook::default()));

    // Look for `grpc-status`: 16, 7, and then 0. Five zero bytes are an empty message. The refused
    // calls send none, since curl 7 drops an answer that comes before it has finished sending.
    example.announce(&[
        "ALICE=$({login alice})",
        "BOB=$({login bob})",
        r#"curl -si --http2-prior-knowledge -X POST {url}/notes.Notes/Add -H 'Content-Type: application/grpc' | grep -a grpc-"#,
        r#"curl -si --http2-prior-knowledge -X POST {url}/notes.Notes/Add -H 'Content-Type: application/grpc' -H "Authorization: Bearer $BOB" | grep -a grpc-"#,
        r#"head -c5 /dev/zero | curl -si --http2-prior-knowledge {url}/notes.Notes/Add -H 'Content-Type: application/grpc' --data-binary @- -H "Authorization: Bearer $ALICE" | grep -ao 'grpc-.*'"#,
    ]);
    Ok(server
        .serve_with_incoming(TcpIncoming::from(listener))
        .await?)
}
