//! What is sent, kept and refused, with a scripted token endpoint.

use std::time::Duration;

use serde_json::{Value, json};
use tower_keycloak::permissions::{Permissions, Resource, Uma};
use tower_keycloak::revocation::{Revocation, RevocationList};
use tower_keycloak::{Cause, Config, Principal, Refusal, Validator};
use tower_keycloak_testkit::{FakeRealm, Outage, Token};
use wiremock::matchers::method;
use wiremock::{Mock, MockServer, ResponseTemplate};

/// The mock signs the tokens, and a scripted server decides.
struct Scene {
    realm: FakeRealm,
    server: MockServer,
    permissions: Permissions,
}

impl Scene {
    async fn start() -> Self {
        let (realm, server) = (FakeRealm::start().await, MockServer::start().await);
        let uma = Uma::new(&realm.config().internal_url(server.uri())).unwrap();
        Self {
            permissions: Permissions::new(uma).cache_lifetime(Duration::from_secs(3600)),
            realm,
            server,
        }
    }

    async fn answer(&self, status: u16, body: Value) {
        self.server.reset().await;
        let reply = ResponseTemplate::new(status).set_body_json(body);
        (Mock::given(method("POST")).respond_with(reply))
            .mount(&self.server)
            .await;
    }

    async fn grant(&self) {
        let grants = json!([{"rsname": "report:1", "scopes": ["view"]}]);
        self.answer(200, grants).await;
    }

    async fn calls(&self) -> usize {
        self.server.received_requests().await.unwrap().len()
    }

    async fn user(&self, config: Config, token: Token) -> Principal {
        let validator = Validator::new(&config).unwrap();
        validator.validate(self.realm.sign(token)).await.unwrap()
    }

    async fn alice(&self) -> Principal {
        self.user(self.realm.config(), Token::user("alice")).await
    }

    async fn may(&self, user: &Principal) -> Result<bool, Refusal> {
        let report = Resource::new("report", "1");
        self.permissions.allows(user, "view", &report).await
    }
}

#[tokio::test]
async fn only_a_plain_answer_is_yes_or_no_and_no_failure_is_kept() {
    let scene = Scene::start().await;
    let (error, alice) = (
        |error, words| json!({"error": error, "error_description": words}),
        scene.alice().await,
    );
    for (status, body, cause) in [
        (200, json!({"result": true}), Cause::Unavailable),
        (200, json!("<html>"), Cause::Unavailable),
        (302, json!(null), Cause::Unavailable),
        (403, json!("a proxy's page"), Cause::Unavailable),
        (404, error("Realm does not exist", ""), Cause::Misconfigured),
        (400, error("invalid_request", "new"), Cause::Misconfigured),
        (401, error("invalid_client", ""), Cause::Misconfigured),
        (403, error("access_denied", "other"), Cause::Misconfigured),
        (
            403,
            error("invalid_request", "HTTPS required"),
            Cause::Misconfigured,
        ),
        (429, error("slow_down", ""), Cause::Unavailable),
        (500, error("server_error", ""), Cause::Unavailable),
        (
            503,
            error("access_denied", "not_authorized"),
            Cause::Unavailable,
        ),
    ] {
        scene.answer(status, body.clone()).await;
        assert_eq!(
            scene.may(&alice).await.unwrap_err().cause(),
            cause,
            "{body}"
        );
    }
    scene.grant().await;
    assert!(scene.may(&alice).await.unwrap());

    for other in [
        json!([]),
        json!([{"rsname": "REPORT:1", "scopes": ["view"]}]),
        json!([{"rsname": "report:1", "scopes": ["edit"]}]),
        json!([{"rsname": "report:1"}, {"scopes": ["view"]}]),
    ] {
        scene.answer(200, other.clone()).await;
        assert!(!scene.may(&scene.alice().await).await.unwrap(), "{other}");
    }
}

#[tokio::test]
async fn an_answer_is_kept_for_one_token_until_that_expires() {
    let scene = Scene::start().await;
    scene.grant().await;
    let (first, second) = (scene.alice().await, scene.alice().await);
    for user in [&first, &first, &second, &first, &second] {
        assert!(scene.may(user).await.unwrap());
    }
    assert_eq!(scene.calls().await, 2);

    // Our leeway still lets it in, and Keycloak has none.
    scene
        .realm
        .keycloak()
        .clock()
        .advance(Duration::from_secs(301));
    let refused = json!({"error": "unauthorized_client", "error_description": "Invalid identity"});
    scene.answer(400, refused).await;
    assert_eq!(scene.may(&first).await.unwrap_err().cause(), Cause::Expired);
}

#[tokio::test]
async fn a_revocation_ends_the_answers_of_its_user_alone() {
    let scene = Scene::start().await;
    scene.grant().await;
    let list = RevocationList::default();
    let config = || scene.realm.config().revocations(list.clone());
    let alice = scene.user(config(), Token::user("alice")).await;
    let bob = scene.user(config(), Token::user("bob")).await;
    assert!(scene.may(&alice).await.unwrap() && scene.may(&bob).await.unwrap());

    list.revoke(Revocation::token(alice.issuer(), alice.token_id().unwrap()));
    assert_eq!(scene.may(&alice).await.unwrap_err().cause(), Cause::Revoked);
    assert!(scene.may(&bob).await.unwrap());
    assert_eq!(scene.calls().await, 2);
}

#[tokio::test]
async fn keycloak_is_asked_only_what_it_can_answer() {
    let scene = Scene::start().await;
    scene.grant().await;
    let other = FakeRealm::start().await;
    let _wants_tokens = Uma::new(&other.config()).unwrap();
    let validator = Validator::new(&other.config()).unwrap();
    let stranger = validator.validate(other.sign(Token::user("alice"))).await;
    assert!(!scene.may(&stranger.unwrap()).await.unwrap());

    let made_up = || Token::user("alice").claim("iss", scene.realm.issuer());
    for (token, words) in [
        (made_up(), "this principal has none"),
        (made_up().claim("cnf", json!({"jkt": "key"})), "DPoP-bound"),
    ] {
        let refusal = scene.may(&token.principal()).await.unwrap_err();
        assert!(refusal.status() == 503 && refusal.detail().unwrap().contains(words));
    }
    let (alice, ambiguous) = (scene.alice().await, Resource::new("a:b", "c"));
    let refusal = scene.permissions.allows(&alice, "view", &ambiguous).await;
    assert_eq!(refusal.unwrap_err().cause(), Cause::Misconfigured);
    assert_eq!(scene.calls().await, 0);

    let public = Config::new(scene.realm.issuer()).client_id("spa");
    assert_eq!(
        Uma::new(&public).unwrap_err().variable(),
        "KEYCLOAK_CLIENT_SECRET"
    );
}

#[tokio::test]
async fn the_mock_says_that_it_cannot_decide_and_an_outage_is_503() {
    let realm = FakeRealm::start().await;
    let (uma, report) = (
        Uma::new(&realm.config()).unwrap(),
        Resource::new("report", "1"),
    );
    let permissions = Permissions::new(uma.clone());
    let validator = Validator::new(&realm.config()).unwrap();
    let alice = validator
        .validate(realm.sign(Token::user("alice")))
        .await
        .unwrap();
    let refusal = permissions
        .allows(&alice, "view", &report)
        .await
        .unwrap_err();
    assert_eq!(refusal.status(), 503);
    assert!(
        refusal.message().contains("does not implement"),
        "{refusal}"
    );

    for outage in [Outage::Down, Outage::Html] {
        realm.keycloak().set_outage(Some(outage));
        for refusal in [
            permissions
                .allows(&alice, "view", &report)
                .await
                .unwrap_err(),
            uma.register(&report, ["view"]).await.unwrap_err(),
            uma.delete(&report).await.unwrap_err(),
        ] {
            assert_eq!(refusal.cause(), Cause::Unavailable);
        }
    }
}
