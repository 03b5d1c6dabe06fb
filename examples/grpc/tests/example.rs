use grpc::Note;
use grpc::notes_client::NotesClient;
use tonic::transport::Channel;
use tonic::{Code, Request};
use tower::Layer;
use tower_keycloak::oauth::{ServiceAccount, ServiceAccountLayer};
use tower_keycloak_testkit::{FakeRealm, Outage, Token};
use tower_keycloak_tests::{Keycloak, Process, Readme, on_every_keycloak, on_real_keycloak};

const BINARY: &str = env!("CARGO_BIN_EXE_grpc");

on_every_keycloak!(each_method_has_its_rule);

async fn connect(app: &Process) -> Channel {
    Channel::from_shared(app.url.clone())
        .unwrap()
        .connect()
        .await
        .unwrap()
}

fn with<T>(token: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request
        .metadata_mut()
        .insert("authorization", format!("Bearer {token}").parse().unwrap());
    request
}

async fn follow(readme: Readme) {
    readme.follow().await;
    let output = readme.take_the_tour().await;
    let statuses: Vec<_> = output
        .lines()
        .filter_map(|line| line.trim().strip_prefix("grpc-status: "))
        .collect();
    assert_eq!(statuses, ["16", "7", "0"], "{output}");
}

#[tokio::test]
async fn the_readme_works_on_the_mock() {
    follow(Readme::on_the_mock("grpc").await).await;
}

async fn the_readme_works(keycloak: Keycloak) {
    follow(Readme::on(&keycloak, "grpc").await).await;
}

on_real_keycloak!(the_readme_works);

async fn each_method_has_its_rule(keycloak: Keycloak) {
    let realm = keycloak.import(include_str!("../realm.json"), |_| {}).await;
    let app = Process::start(BINARY, &realm.variables("notes-api")).await;
    let mut client = NotesClient::new(connect(&app).await);
    let (alice, bob) = (
        realm.login("notes-cli", "alice").await.access_token,
        realm.login("notes-cli", "bob").await.access_token,
    );
    let note = Note {
        text: "milk".into(),
        author: "someone else".into(),
    };

    client.ping(()).await.unwrap();
    assert_eq!(
        client.list(()).await.unwrap_err().code(),
        Code::Unauthenticated
    );
    assert_eq!(
        client.ping(with("junk", ())).await.unwrap_err().code(),
        Code::Unauthenticated
    );
    let denied = client.add(with(&bob, note.clone())).await.unwrap_err();
    assert_eq!(
        (denied.code(), denied.message()),
        (Code::PermissionDenied, "Requires one of roles: editor")
    );
    assert_eq!(
        client
            .add(with(&alice, note))
            .await
            .unwrap()
            .into_inner()
            .author,
        "alice"
    );

    let as_service =
        ServiceAccountLayer::new(ServiceAccount::new(&realm.config("notes-api")).unwrap());
    let listed = NotesClient::new(as_service.layer(connect(&app).await))
        .list(())
        .await
        .unwrap();
    assert_eq!(listed.into_inner().notes.len(), 1);

    let mut raw = tonic::client::Grpc::new(connect(&app).await);
    raw.ready().await.unwrap();
    let unlisted = raw.unary(
        with(&alice, ()),
        "/notes.Notes/Erase".parse().unwrap(),
        tonic_prost::ProstCodec::<(), ()>::default(),
    );
    assert_eq!(unlisted.await.unwrap_err().code(), Code::PermissionDenied);
}

#[tokio::test]
async fn an_outage_is_unavailable() {
    let realm = FakeRealm::start().await;
    realm.keycloak().set_outage(Some(Outage::Down));
    let app = Process::start(
        BINARY,
        &[
            ("KEYCLOAK_ISSUER", realm.issuer()),
            ("KEYCLOAK_AUDIENCE", "api".into()),
        ],
    )
    .await;
    let status = NotesClient::new(connect(&app).await)
        .list(with(&realm.sign(Token::user("alice")), ()))
        .await
        .unwrap_err();
    assert_eq!(
        (status.code(), status.message()),
        (Code::Unavailable, "Authentication is unavailable")
    );
}
