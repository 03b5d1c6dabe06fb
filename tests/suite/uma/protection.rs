//! Registering and deleting resources, with a scripted protection API.

use serde_json::{Value, json};
use tower_keycloak::Cause;
use tower_keycloak::permissions::{Resource, Uma};
use tower_keycloak_testkit::FakeRealm;
use wiremock::matchers::{method, path_regex};
use wiremock::{Mock, MockServer, ResponseTemplate};

struct Scene {
    server: MockServer,
    uma: Uma,
}

impl Scene {
    async fn start() -> Self {
        let (realm, server) = (FakeRealm::start().await, MockServer::start().await);
        let uma = Uma::new(&realm.config().internal_url(server.uri())).unwrap();
        Self { server, uma }
    }

    /// Each reply is given once, to the first call with its method.
    async fn script(&self, replies: &[(&str, u16, Value)]) {
        self.server.reset().await;
        let token = json!({"access_token": "ours", "token_type": "Bearer", "expires_in": 300});
        let reply = ResponseTemplate::new(200).set_body_json(token);
        let tokens = Mock::given(path_regex("/token$")).respond_with(reply);
        tokens.mount(&self.server).await;
        for (verb, status, body) in replies {
            let reply = ResponseTemplate::new(*status).set_body_json(body);
            let once = Mock::given(method(*verb)).respond_with(reply);
            once.up_to_n_times(1).mount(&self.server).await;
        }
    }

    async fn register(&self) -> Result<(), Cause> {
        let report = Resource::new("report", "1");
        let registered = self.uma.register(&report, ["view"]).await;
        registered.map_err(|refusal| refusal.cause())
    }
}

#[tokio::test]
async fn a_conflict_is_tried_three_times() {
    let scene = Scene::start().await;
    for (conflicts, outcome) in [(0, Ok(())), (2, Ok(())), (3, Err(Cause::Conflict))] {
        let mut replies = vec![("GET", 200, json!([])); 4];
        replies.extend(vec![("POST", 409, json!({})); conflicts]);
        replies.push(("POST", 201, json!({})));
        scene.script(&replies).await;
        assert_eq!(scene.register().await, outcome, "{conflicts}");
        let calls = scene.server.received_requests().await.unwrap();
        assert_eq!(
            calls.last().unwrap().body_json::<Value>().unwrap(),
            json!({"name": "report:1", "type": "report", "scopes": [{"name": "view"}]})
        );
    }
}

#[tokio::test]
async fn only_what_is_missing_is_written_and_a_refused_token_is_renewed_once() {
    let scene = Scene::start().await;
    let with_scope = |scope| {
        let stored = json!({"_id": "id", "name": "report:1", "scopes": [{"name": scope}]});
        ("GET", 200, json!([stored]))
    };
    let refused = || ("GET", 401, json!({"error": "invalid_token"}));
    for (replies, outcome) in [
        (vec![with_scope("view")], Ok(())),
        (
            vec![with_scope("edit"), ("PUT", 500, json!({}))],
            Err(Cause::Unavailable),
        ),
        (vec![refused(), with_scope("view")], Ok(())),
        (
            vec![refused(), refused(), with_scope("view")],
            Err(Cause::Misconfigured),
        ),
        (
            vec![("GET", 500, json!([])), ("POST", 201, json!({}))],
            Err(Cause::Unavailable),
        ),
    ] {
        scene.script(&replies).await;
        assert_eq!(scene.register().await, outcome, "{replies:?}");
    }

    let report = Resource::new("report", "1");
    for (status, is_gone) in [(204, true), (404, true), (500, false)] {
        let replies = [with_scope("view"), ("DELETE", status, json!({}))];
        scene.script(&replies).await;
        assert_eq!(scene.uma.delete(&report).await.is_ok(), is_gone);
    }
}

#[tokio::test]
async fn a_refusal_names_what_to_correct() {
    let scene = Scene::start().await;
    for (status, error, words) in [
        (403, "invalid_scope", "`uma_protection`"),
        (401, "invalid_token", "KEYCLOAK_CLIENT_ID"),
        (400, "not_supported", "Remote resource management"),
        (403, "invalid_clientId", "Settings > Authorization"),
    ] {
        let replies = vec![("GET", status, json!({"error": error})); 2];
        scene.script(&replies).await;
        let refusal = scene.uma.delete(&Resource::new("report", "1")).await;
        assert!(refusal.unwrap_err().detail().unwrap().contains(words));
    }

    scene.script(&[]).await;
    let long = "x".repeat(256);
    for (kind, id, scope) in [
        ("report", "", "view"),
        ("report", long.as_str(), "view"),
        ("report", "a\0b", "view"),
        (" ", "1", "view"),
        ("report", "1", " "),
    ] {
        let refusal = scene.uma.register(&Resource::new(kind, id), [scope]).await;
        assert_eq!(refusal.unwrap_err().status(), 400, "{kind}:{id}#{scope}");
    }
}
