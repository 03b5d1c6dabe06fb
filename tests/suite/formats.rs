//! What version 1 of each stored format holds must open, whole, for good. Never edit a fixture: a
//! new version gets new files beside these.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::Router;
use axum::routing::any;
use serde::Deserialize;
use serde_json::{Value, json};
use tower_keycloak::accounts::{
    AccountKey, Accounts, LegacyTokens, SqlUserStore, Status, UserStore,
};
use tower_keycloak::dpop::{Dpop, ReplayStore};
use tower_keycloak::extend::{Clock, Credential, Verifier, async_trait};
use tower_keycloak::login::{BrowserLogin, Sessions, TokenBackend};
use tower_keycloak::permissions::{Memberships, Resource, ResourceRoles};
use tower_keycloak::revocation::{FeedStatus, RevocationList, RevocationSharing};
use tower_keycloak::{
    AuthLayer, Cause, Config, ExposeSecret, Identity, Principal, Redis, Refusal, Validator,
};
use tower_keycloak_core::internal::SourceView;
use tower_keycloak_testkit::{TestClock, Token};
use tower_keycloak_tests::{Browser, Call, Keycloak, OLD_PASSWORD, RedisServer, TestDatabase};
use wiremock::matchers::{body_string_contains, path_regex};
use wiremock::{Mock, MockServer, ResponseTemplate};

use crate::browser_app::{App, routes};

const KEY: &str = "the key of the fixtures, which guards nothing";
const ISSUER: &str = "https://sso.example/realms/acme";

/// The start of the year 2100, since the test clock only goes forward.
fn written_at() -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(4_102_444_800)
}

fn set(clock: &TestClock) {
    clock.advance(written_at().duration_since(clock.now()).unwrap() + Duration::from_secs(5));
}

#[derive(Deserialize)]
struct Held {
    stored_session: Session,
    stateless_session: Session,
    pending_login: PendingLogin,
    used_proof: UsedProof,
    legacy_refresh_token: String,
}

#[derive(Deserialize)]
struct Session {
    cookies: BTreeMap<String, String>,
    /// Values are in hexadecimal.
    redis: BTreeMap<String, String>,
    csrf_token: String,
    access_token: String,
    refresh_token: String,
}

#[derive(Deserialize)]
struct PendingLogin {
    cookies: BTreeMap<String, String>,
    /// What Keycloak was sent, but for the redirect URI.
    query: Vec<(String, String)>,
    redis_key_once_used: String,
}

#[derive(Deserialize)]
struct UsedProof {
    proof: String,
    thumbprint: String,
    redis_key: String,
}

fn held() -> Held {
    serde_json::from_str(include_str!("../fixtures/sessions-v1.json")).unwrap()
}

/// The realm that signed the fixtures' tokens is gone.
struct Trusting(Token);

#[async_trait]
impl Verifier for Trusting {
    async fn verify(&self, _: Credential<'_>) -> Result<Principal, Refusal> {
        Ok(self.0.clone().principal())
    }
}

async fn assert_resumes(session: &Session, sessions: Sessions) {
    let (keycloak, clock) = (MockServer::start().await, TestClock::default());
    Mock::given(path_regex("/token$"))
        .and(body_string_contains(format!(
            "refresh_token={}",
            session.refresh_token
        )))
        .respond_with(
            ResponseTemplate::new(200)
                .set_body_json(json!({"access_token": "renewed", "expires_in": 300})),
        )
        .mount(&keycloak)
        .await;
    set(&clock);
    let config = Config::new(ISSUER)
        .internal_url(keycloak.uri())
        .client_id("api")
        .client_secret("s");
    let validator = Validator::new(
        &config
            .clock(clock.clone())
            .revocations(RevocationList::new()),
    )
    .unwrap();
    let login = BrowserLogin::builder(&validator, "http://127.0.0.1").sessions(sessions);
    let app = routes(
        &login
            .auth_layer(AuthLayer::new(Trusting(Token::user("alice"))))
            .build()
            .unwrap(),
    );
    let browser = Browser {
        cookies: session.cookies.clone(),
    };
    let get = async |path| browser.with_cookies(Call::get(path)).to(&app).await;

    assert_eq!(get("/token").await.text, session.access_token);
    assert_eq!(
        get("/auth/session").await.string("csrf_token"),
        session.csrf_token
    );
    clock.advance(Duration::from_secs(300));
    assert_eq!(get("/token").await.text, "renewed");
    clock.advance(Duration::from_secs(1800));
    get("/token").await.expect(401);
}

#[tokio::test]
async fn a_stateless_session_opens() {
    assert_resumes(&held().stateless_session, Sessions::in_cookies([KEY])).await;
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/test"]
async fn a_stored_session_opens() {
    let (server, session) = (RedisServer::start().await, held().stored_session);
    let write = "redis.call('SET', KEYS[1], (ARGV[1]:gsub('..', function(hex) return string.char(tonumber(hex, 16)) end)))";
    for (key, value) in &session.redis {
        server.command(&["EVAL", write, "1", key, value]);
    }
    assert_resumes(
        &session,
        Sessions::in_store(Redis::new(&server.url()).unwrap()),
    )
    .await;
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/test"]
async fn a_pending_login_finishes_unless_it_was_used() {
    let (server, login) = (RedisServer::start().await, held().pending_login);
    let sessions = Sessions::in_store(Redis::new(&server.url()).unwrap());
    let app = App::start(&Keycloak::mock().await, |login| login.sessions(sessions)).await;
    set(&app.clock);
    let query = login
        .query
        .into_iter()
        .chain([("redirect_uri".into(), app.at("/auth/callback"))]);
    let page = reqwest::Url::parse_with_params(
        &format!("{}/protocol/openid-connect/auth", app.realm.issuer),
        query,
    );
    let mut browser = Browser {
        cookies: login.cookies,
    };
    let callback = browser.log_in(page.unwrap().as_str(), "alice").await;

    server.command(&["SET", &login.redis_key_once_used, "used"]);
    assert!(
        browser
            .clone()
            .navigate(&callback)
            .await
            .text
            .contains("already been used")
    );
    server.command(&["DEL", &login.redis_key_once_used]);
    let stale = format!(
        "{callback}&error=temporarily_unavailable&error_description=authentication_expired"
    );
    assert!(
        browser
            .clone()
            .navigate(&stale)
            .await
            .header("location")
            .contains("max_age=600")
    );
    assert_eq!(
        browser.navigate(&callback).await.header("location"),
        "/deep/me?from=fixture"
    );
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/test"]
async fn a_used_proof_stays_used() {
    let (server, used) = (RedisServer::start().await, held().used_proof);
    let rules = Dpop::new("https://api.example").unwrap().clock(written_at);
    let holder = Trusting(Token::user("alice").claim("cnf", json!({"jkt": used.thumbprint})));
    let auth = AuthLayer::new(holder).dpop(rules.replay_store(Redis::new(&server.url()).unwrap()));
    let app = Router::new().route("/v1/orders", any("ok")).layer(auth);
    for (command, status) in [
        (&["SET", &used.redis_key, ""][..], 401),
        (&["DEL", &used.redis_key], 200),
    ] {
        server.command(command);
        crate::dpop::call("token", &used.proof)
            .to(&app)
            .await
            .expect(status);
    }
}

fn person(subject: &str) -> Identity {
    Identity {
        issuer: ISSUER.into(),
        subject: subject.into(),
    }
}

async fn assert_accounts_open(database: &TestDatabase) {
    let store = SqlUserStore::open(&database.connect()).await.unwrap();
    let ada = store
        .find(AccountKey::Link(&person("ada")))
        .await
        .unwrap()
        .unwrap();
    assert_eq!(ada.id.to_string(), "00000000-0000-0000-0000-0000000000ad");
    assert_eq!(
        (ada.field("email"), ada.email_verified),
        (Some("ada@example.test"), true)
    );
    assert_eq!(
        (ada.username.as_deref(), ada.legacy_id.as_deref()),
        (Some("ada"), Some("7"))
    );
    assert_eq!(
        (ada.field("last_name"), ada.field("city")),
        (Some("Smith (Jr.)"), Some("Zürich"))
    );
    assert_eq!(
        (ada.status, ada.needs_sync, ada.version),
        (Status::Blocked, true, 3)
    );
    assert!(
        bcrypt::verify(
            OLD_PASSWORD,
            ada.legacy_password_hash.as_ref().unwrap().expose_secret()
        )
        .unwrap()
    );

    let config = Config::new(ISSUER)
        .clock(written_at)
        .revocations(RevocationList::new());
    let accounts = Accounts::builder(&config, store).legacy_tokens(LegacyTokens::new(KEY));
    let accounts = accounts.use_keycloak(false).build().unwrap();
    let rewritten = accounts.set_status(ada.id, Status::Active).await.unwrap();
    let notes = |text: &str| serde_json::from_str::<Value>(text).unwrap();
    assert_eq!(
        notes(&rewritten.sync_state),
        notes(&ada.sync_state),
        "no note is lost"
    );

    let tokens = accounts
        .refresh(&held().legacy_refresh_token)
        .await
        .unwrap();
    let user = accounts
        .verify(Credential::bearer(tokens.access_token()))
        .await
        .unwrap();
    assert_eq!(accounts.resolve(&user).await.unwrap().id, ada.id);
}

async fn assert_memberships_open(database: &TestDatabase) {
    // The exclusive pair is not declared here, so it must come from the database.
    let roles = ResourceRoles::new("project")
        .role("researcher", ["view"])
        .role("checker", ["review"]);
    let memberships = Memberships::open(&database.connect(), [roles])
        .await
        .unwrap();
    let (project, ada, root) = (
        Resource::new("project", "42"),
        person("ada"),
        person("root"),
    );
    let [ended, current] = &memberships.history(&project).await.unwrap()[..] else {
        panic!("two memberships")
    };
    assert_eq!(
        (&*ended.role, &ended.member, &ended.granted.by),
        ("checker", &ada, &root)
    );
    let removal = ended.removed.as_ref().unwrap();
    assert!(removal.by == ada && UNIX_EPOCH < ended.granted.at && ended.granted.at < removal.at);
    assert_eq!((&*current.role, &current.removed), ("researcher", &None));
    let refused = memberships
        .grant(&project, &ada, "checker", &root)
        .await
        .unwrap_err();
    assert_eq!(refused.cause(), Cause::Conflict);
}

async fn assert_rows_open(database: TestDatabase, dump: &str) {
    database.execute(dump).await.unwrap();
    assert_accounts_open(&database).await;
    assert_memberships_open(&database).await;
}

/// The session and the proof are those of `sessions-v1.json`.
async fn assert_state_opens(database: TestDatabase, dump: &str) {
    database.execute(dump).await.unwrap();
    let (store, held) = (database.connect(), held());
    assert_resumes(&held.stored_session, Sessions::in_store(store.clone())).await;
    let (_, proof) = held.used_proof.redis_key.split_once(":proof:").unwrap();
    assert!(!store.first_use(proof, Duration::MAX).await.unwrap());

    let list = RevocationList::new();
    let sharing = RevocationSharing::new(store, &list).spawn();
    assert_eq!(sharing.started().await, FeedStatus::Working);
    let records = SourceView(list).records().into_iter();
    let mut records: Vec<_> = records.map(|record| json!(record)).collect();
    for line in include_str!("../fixtures/revocations-v1.jsonl").lines() {
        let expected: Value = serde_json::from_str(&line.replace("ISSUER", ISSUER)).unwrap();
        let found = records.iter().position(|record| *record == expected);
        records.remove(found.expect(line));
    }
    assert_eq!(records, [json!(null); 0]);
}

#[tokio::test]
async fn shared_state_in_sqlite_opens() {
    let dump = include_str!("../fixtures/state-sqlite-v1.sql");
    assert_state_opens(TestDatabase::sqlite(), dump).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/test"]
async fn shared_state_in_postgresql_opens() {
    let dump = include_str!("../fixtures/state-postgres-v1.sql");
    assert_state_opens(TestDatabase::postgres().await, dump).await;
}

#[tokio::test]
async fn an_sqlite_database_opens() {
    assert_rows_open(
        TestDatabase::sqlite(),
        include_str!("../fixtures/sqlite-v1.sql"),
    )
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/test"]
async fn a_postgresql_database_opens() {
    assert_rows_open(
        TestDatabase::postgres().await,
        include_str!("../fixtures/postgres-v1.sql"),
    )
    .await;
}
