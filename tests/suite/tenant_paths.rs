//! A tenant's users under their own path, and the ids by which an API names its members.

use axum::Router;
use axum::extract::Path;
use axum::routing::get;
use tower_keycloak::{AuthLayer, Keycloak, Tenants, under_tenant_path};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::Call;

struct Platform {
    own: FakeRealm,
    tenant: FakeRealm,
}

impl Platform {
    async fn start() -> Self {
        let (own, tenant) = tokio::join!(FakeRealm::start(), FakeRealm::start());
        Self { own, tenant }
    }

    fn layer(&self, pattern: &str, tenant_id: &str) -> AuthLayer {
        let tenants = Tenants::new(&self.own.config()).unwrap();
        tenants.insert(tenant_id, self.tenant.config()).unwrap();
        AuthLayer::new(tenants).admit_tenants(under_tenant_path(pattern).unwrap())
    }

    async fn assert_tenant_gets(&self, status: u16, app: &Router, paths: &[&str]) {
        let token = self.tenant.sign(Token::user("guest"));
        for path in paths {
            let answer = Call::get(path).bearer(&token).to(app).await;
            assert_eq!(answer.status, status, "{path}");
        }
    }
}

fn any_path(layer: AuthLayer) -> Router {
    Router::new().fallback("reached").layer(layer)
}

#[tokio::test]
async fn a_tenant_is_admitted_under_its_own_path_only() {
    let platform = Platform::start().await;
    let app = any_path(platform.layer("/v1/ws/{id}", "acme"));
    let own = [
        "/v1/ws/acme",
        "/v1/ws/acme/",
        "/v1/ws/acme/files/a.txt?next=../other",
        "/v1/ws/%61cme/files",
        "/v1/ws/acme/.../a..b/..c/./%FF",
        "http://api.example/v1/ws/acme/files",
    ];
    platform.assert_tenant_gets(200, &app, &own).await;
    let foreign = [
        "/",
        "/v1/ws",
        "/v1/ws/",
        "/v1/ws/acm/files",
        "/v1/ws/acme2/files",
        "/v1/ws/ACME/files",
        "/v1/ws/acme;x/files",
        "/v1/ws/acme%2Ffiles",
        "/v1/ws/acme%00/files",
        "/v1/ws/%2561cme/files",
        "/v1/ws/other/acme",
        "/v1/ws/other?/v1/ws/acme/",
        "/v1/ws//acme/files",
        "/v1/%77s/acme/files",
        "/v1/wsx/acme/files",
        "/x/v1/ws/acme/files",
    ];
    platform.assert_tenant_gets(403, &app, &foreign).await;

    let staff = platform.own.sign(Token::user("staff"));
    let call = Call::get("/v1/ws/other/files").bearer(&staff);
    call.to(&app).await.expect(200);
}

#[tokio::test]
async fn no_spelling_of_a_dot_segment_leads_out() {
    let platform = Platform::start().await;
    let app = any_path(platform.layer("/ws/{id}", "acme"));
    for rest in [
        "..",
        "../other",
        "a/../../other",
        "%2e%2E/other",
        ".%2e/other",
        "..%2Fother",
        "..%5Cother",
        "%252e%252e/other",
        "%252%09e%252e/other",
        "%25%0A2e%252%0De/other",
        "..;x/other",
        "..%3Fquery",
        ".%09./other",
    ] {
        let path = format!("/ws/acme/{rest}");
        platform.assert_tenant_gets(403, &app, &[&path]).await;
    }
    for (id, path) in [
        ("..", "/ws/../admin"),
        (".", "/ws/./other"),
        ("other/x", "/ws/other%2Fx"),
        ("other/x", "/ws/other/x"),
    ] {
        let app = any_path(platform.layer("/ws/{id}", id));
        platform.assert_tenant_gets(403, &app, &[path]).await;
    }
}

#[tokio::test]
async fn the_handler_sees_the_id_that_was_admitted() {
    let platform = Platform::start().await;
    let token = platform.tenant.sign(Token::user("guest"));
    for (id, spelled, of_another) in [
        ("blå bær", "bl%C3%A5%20b%c3%a6r", "bl%C3%A5+b%C3%A6r"),
        ("%61", "%2561", "%61"),
    ] {
        let app = Router::new()
            .route("/{id}/api/me", get(async |Path(id): Path<String>| id))
            .route("/{id}/billing", get("reached"))
            .route_layer(platform.layer("/{tenant}/api/", id));
        let call = Call::get(format!("/{spelled}/api/me")).bearer(&token);
        assert_eq!(call.to(&app).await.expect(200).text, id);
        let (other, beside) = (
            format!("/{of_another}/api/me"),
            format!("/{spelled}/billing"),
        );
        platform
            .assert_tenant_gets(403, &app, &[&other, &beside])
            .await;
    }
}

#[tokio::test]
async fn the_pattern_is_the_whole_path_in_a_nested_router() {
    let platform = Platform::start().await;
    let keycloak = Keycloak::builder(platform.own.config())
        .tenants(under_tenant_path("/ws/{id}").unwrap())
        .build()
        .unwrap();
    let tenants = keycloak.tenants().unwrap();
    tenants.insert("acme", platform.tenant.config()).unwrap();
    let inner = Router::new()
        .route("/{*file}", get("reached"))
        .route_layer(keycloak.layer());
    let app = Router::new()
        .nest("/ws/{id}", inner.clone())
        .nest_service("/admin", inner);

    platform
        .assert_tenant_gets(200, &app, &["/ws/acme/file"])
        .await;
    // The nested router sees `/ws/acme/file` in both.
    let foreign = ["/ws/other/ws/acme/file", "/admin/ws/acme/file"];
    platform.assert_tenant_gets(403, &app, &foreign).await;
}

#[test]
fn a_malformed_pattern_is_named_with_its_fault() {
    let not_plain = [
        "/ws-{id}",
        "/ws/{id",
        "/ws/{}",
        "/ws/{*id}",
        "/ws/{id}/*",
        "/ws//{id}",
        "/ws/../{id}",
        "/ws/{id}?x",
        "/wø/{id}",
        "/ws/{id} ",
    ];
    let cases: [(&[&str], _); 3] = [
        (&["", "ws/{id}", "https://a.example/{id}"], "start with /"),
        (&["/", "/ws/:id", "/{a}/{b}"], "exactly one parameter"),
        (&not_plain, "only plain ASCII segments"),
    ];
    for (patterns, fault) in cases {
        for pattern in patterns {
            let error = under_tenant_path(pattern).err().expect(pattern).to_string();
            assert!(error.contains(pattern) && error.contains(fault), "{error}");
        }
    }
}

#[cfg(feature = "sql")]
#[tokio::test]
async fn an_accounts_id_and_its_identity_lead_to_each_other() {
    use tower_keycloak::accounts::{Account, Accounts, SqlUserStore, Status, Uuid, Written};
    use tower_keycloak::extend::{Credential, Verifier};
    use tower_keycloak::{Database, Identity};

    let platform = Platform::start().await;
    let tenants = Tenants::new(&platform.own.config()).unwrap();
    tenants.insert("acme", platform.tenant.config()).unwrap();
    let database = Database::new("sqlite::memory:").unwrap();
    let store = SqlUserStore::open(&database).await.unwrap();
    let accounts = Accounts::builder(&platform.own.config(), store);
    let accounts = accounts.build().unwrap();

    // One subject in two realms is two people.
    for realm in [&platform.own, &platform.tenant] {
        let token = realm.sign(Token::user("ada"));
        let user = tenants.verify(Credential::bearer(&token)).await.unwrap();
        assert_eq!(accounts.id_of(&user.identity()).await.unwrap(), None);
        let id = accounts.resolve(&user).await.unwrap().id;
        accounts.set_status(id, Status::Blocked).await.unwrap();
        let identity: Identity = accounts.identity_of(&id.to_string()).await.unwrap();
        assert_eq!(identity, user.identity());
        assert_eq!(accounts.id_of(&identity).await.unwrap(), Some(id));
    }

    let unlinked = Account::new(Uuid::new_v4());
    let written = accounts.store().insert(&unlinked).await.unwrap();
    assert_eq!(written, Written::Done);
    for (id, message) in [
        (
            unlinked.id.to_string(),
            "The account has no Keycloak user yet",
        ),
        (Uuid::new_v4().to_string(), "Account not found"),
        ("ada\0".into(), "Account not found"),
        (String::new(), "Account not found"),
    ] {
        let refusal = accounts.identity_of(&id).await.unwrap_err();
        assert_eq!(
            (refusal.status().as_u16(), refusal.message()),
            (404, message)
        );
    }
}
