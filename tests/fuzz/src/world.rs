//! A realm with a fixed key and a stopped clock, so that an input always does the same.

use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use axum::body::{Body, Bytes};
use axum::http::{Request, StatusCode};
use axum::response::Response;
use axum::routing::{MethodRouter, any, get};
use axum::{Json, Router};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tower::ServiceExt;
use tower_keycloak::accounts::{
    Account, Accounts, RegistrationRoutes, SqlUserStore, Uuid, Written,
};
use tower_keycloak::admin::AdminClient;
use tower_keycloak::extend::{Credential, Verifier};
use tower_keycloak::login::{BrowserLogin, Sessions};
use tower_keycloak::oauth::OAuthClient;
use tower_keycloak::permissions::SpiceDb;
use tower_keycloak::reqwest::Client;
use tower_keycloak::revocation::RevocationList;
use tower_keycloak::roles::RolePolicy;
use tower_keycloak::{AuthLayer, Cause, Config, Database, Principal, Refusal, Tenants, Validator};

pub const ISSUER: &str = "https://sso.example/realms/a";
pub const SITE: &str = "https://app.example";
pub const NOW: f64 = 1000.0;

type NextReply = Arc<Mutex<Option<Vec<u8>>>>;

pub struct World {
    pub runtime: Runtime,
    pub validator: Validator,
    /// With a revocation list, which inputs may fill.
    pub revoking: Validator,
    /// With stored sessions, and with stateless ones.
    pub logins: [Router; 2],
    /// A user of the tenant `acme`.
    pub tenants_user: Principal,
    pub oauth: OAuthClient,
    /// What the realm's userinfo endpoint answers.
    pub userinfo: Arc<Mutex<Vec<u8>>>,
    /// With one account, whose id is nil.
    pub accounts: Accounts,
    /// Its gate notes the e-mail address and refuses, so nothing is created.
    pub registration: Router,
    pub email_at_gate: Arc<Mutex<Option<String>>>,
    pub admin: AdminClient,
    /// It knows the role `owner` of a `workspace`.
    pub spicedb: SpiceDb,
    /// Without it, each `Config` would load the system's certificates.
    pub http_client: Client,
    next_reply: NextReply,
    key: Ed25519KeyPair,
}

pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn clock() -> std::time::SystemTime {
    UNIX_EPOCH + Duration::from_secs_f64(NOW)
}

impl World {
    pub fn new() -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        let key = Ed25519KeyPair::from_seed_unchecked(&[7; 32]).unwrap();
        let roles = RolePolicy::dangerous_merge_all()
            .groups()
            .claim("app.roles")
            .normalised()
            .implies("a", ["b"]);
        let userinfo = Arc::<Mutex<Vec<u8>>>::default();
        let next_reply = NextReply::default();
        let url = runtime.block_on(publish(&key, userinfo.clone(), &next_reply));
        let spicedb = SpiceDb::new(&url, "key").unwrap();
        let config = Config::new(ISSUER).internal_url(url);
        let config = config
            .client_id("api")
            .clock(clock)
            .roles(roles)
            .cache_bytes(1 << 20);
        let start = |config: &Config| {
            let validator = Validator::new(config).unwrap();
            runtime.block_on(validator.ready());
            validator
        };
        let list = RevocationList::builder().clock(clock).capacity(100).build();
        let revoking = start(&config.clone().client_secret("s").revocations(list));
        let logins =
            [Sessions::default(), Sessions::in_cookies(["k".repeat(32)])].map(|sessions| {
                BrowserLogin::builder(&revoking, SITE)
                    .sessions(sessions)
                    .build()
                    .unwrap()
                    .router()
            });
        let accounts = runtime.block_on(open_accounts(&config));
        let email_at_gate = Arc::<Mutex<Option<String>>>::default();
        let noted = email_at_gate.clone();
        let gate = move |email: &str| -> Result<(), Refusal> {
            *noted.lock().unwrap() = Some(email.into());
            Err(Refusal::new(Cause::Conflict))
        };
        let routes = RegistrationRoutes::new(accounts.clone(), AuthLayer::new(accounts.clone()));
        Self {
            accounts,
            registration: routes.profile_fields().gate(gate).router(),
            email_at_gate,
            admin: AdminClient::as_caller(&config, "token").unwrap(),
            spicedb: spicedb.roles("workspace", ["owner"]),
            http_client: Client::builder()
                .tls_certs_only(Vec::new())
                .build()
                .unwrap(),
            next_reply,
            validator: start(&config),
            oauth: OAuthClient::new(&config).unwrap(),
            userinfo,
            tenants_user: runtime.block_on(log_in_to_a_tenant(&config, &key)),
            revoking,
            logins,
            runtime,
            key,
        }
    }

    pub fn sign(&self, header: &[u8], payload: &[u8]) -> String {
        sign(&self.key, header, payload)
    }

    pub fn public_key(&self) -> String {
        encode(self.key.public_key())
    }

    /// Sets the next reply of the admin API or SpiceDB. Later pages are empty, so a listing ends.
    pub fn reply_once(&self, body: &[u8]) {
        *self.next_reply.lock().unwrap() = Some(body.into());
    }

    pub fn call(&self, router: &Router, request: Request<Body>) -> Response {
        self.runtime
            .block_on(router.clone().oneshot(request))
            .unwrap()
    }
}

fn sign(key: &Ed25519KeyPair, header: &[u8], payload: &[u8]) -> String {
    let signed = format!("{}.{}", encode(header), encode(payload));
    format!("{signed}.{}", encode(key.sign(signed.as_bytes())))
}

async fn log_in_to_a_tenant(config: &Config, key: &Ed25519KeyPair) -> Principal {
    let tenants = Tenants::new(&config.for_realm("platform").unwrap().audience(["api"])).unwrap();
    tenants.insert("acme", config.clone()).unwrap();
    let claims = json!({"iss": ISSUER, "sub": "u", "typ": "Bearer", "exp": 1300, "aud": "api"});
    let token = sign(
        key,
        br#"{"alg":"EdDSA","kid":"k"}"#,
        claims.to_string().as_bytes(),
    );
    tenants.verify(Credential::bearer(&token)).await.unwrap()
}

async fn open_accounts(config: &Config) -> Accounts {
    let database = Database::new("sqlite::memory:").unwrap();
    let store = SqlUserStore::open(&database).await.unwrap();
    let accounts = Accounts::builder(config, store).build().unwrap();
    let account = Account::new(Uuid::nil());
    let written = accounts.store().insert(&account).await.unwrap();
    assert_eq!(written, Written::Done);
    accounts
}

fn listing(next_reply: NextReply, empty_page: &'static str) -> MethodRouter {
    any(move |_: Bytes| async move {
        let body = next_reply.lock().unwrap().take();
        let body = body.unwrap_or_else(|| empty_page.into());
        match body.strip_prefix(b"!") {
            Some(error) => (StatusCode::BAD_REQUEST, error.to_vec()),
            None => (StatusCode::OK, body),
        }
    })
}

async fn publish(
    key: &Ed25519KeyPair,
    userinfo: Arc<Mutex<Vec<u8>>>,
    next_reply: &NextReply,
) -> String {
    let keys = json!({"keys": [{"kid": "k", "kty": "OKP", "crv": "Ed25519", "x": encode(key.public_key())}]});
    let discovery = json!({"issuer": ISSUER, "jwks_uri": format!("{ISSUER}/keys")});
    let realm = Router::new()
        .route(
            "/realms/a/.well-known/openid-configuration",
            get(Json(discovery)),
        )
        .route(
            "/realms/a/protocol/openid-connect/userinfo",
            get(async move || userinfo.lock().unwrap().clone()),
        )
        .route("/admin/realms/a/users", listing(next_reply.clone(), "[]"))
        .route("/v1/relationships/read", listing(next_reply.clone(), ""))
        .route("/realms/a/keys", get(Json(keys)));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, realm).into_future());
    url
}
