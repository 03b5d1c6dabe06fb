use serde_json::{Value, json};
use tower_keycloak_tests::{
    Answer, Call, Keycloak, Process, Readme, Realm, SmtpSink, TestDatabase, eventually,
    on_every_keycloak, on_real_keycloak,
};

const BINARY: &str = env!("CARGO_BIN_EXE_organizations");

on_every_keycloak!(
    members_see_their_own_organizations,
    an_admin_manages_their_own_organization_alone,
    deleting_a_managed_member_takes_an_opt_in,
);

#[tokio::test]
async fn the_readme_works_on_the_mock() {
    let readme = Readme::on_the_mock("organizations").await;
    readme.follow().await;
    readme.take_the_tour().await;
    readme.ready().await;
}

async fn the_readme_works(keycloak: Keycloak) {
    let mail = SmtpSink::start().await;
    let with_mail = |realm: &mut Value| realm["smtpServer"] = mail.settings();
    let realm_json = include_str!("../realm.json");
    let readme = Readme::with_realm(&keycloak, "organizations", realm_json, with_mail).await;
    readme.follow().await;
    assert!(readme.take_the_tour().await.contains(r#""invoices":[]"#));
    let login = [
        ("grant_type", "password"),
        ("scope", "organization:*"),
        ("username", "alice"),
        ("password", "alice-password"),
    ];
    let tokens = readme.realm().post("token", "web", &login).await.parse();
    readme
        .assert_doctor_agrees("web", &tokens, "/orgs/acme/me")
        .await;
}

on_real_keycloak!(the_readme_works);

struct Service {
    realm: Realm,
    app: Process,
    mail: SmtpSink,
    _database: TestDatabase,
}

struct User<'a> {
    app: &'a Process,
    token: String,
    id: String,
}

impl Service {
    async fn start(keycloak: &Keycloak) -> Self {
        let (mail, database) = (
            SmtpSink::start().await,
            TestDatabase::beside(keycloak).await,
        );
        let with_mail = |realm: &mut Value| realm["smtpServer"] = mail.settings();
        let realm = keycloak
            .import(include_str!("../realm.json"), with_mail)
            .await;
        let mut variables = realm.variables("api");
        variables.push(("DATABASE_URL", database.url.clone()));
        let app = Process::start(BINARY, &variables).await;
        app.ready().await;
        Self {
            realm,
            app,
            mail,
            _database: database,
        }
    }

    async fn log_in(&self, name: &str) -> User<'_> {
        let form = [
            ("grant_type", "password"),
            ("scope", "organization:*"),
            ("username", name),
            ("password", &format!("{name}-password")),
        ];
        let token = self
            .realm
            .post("token", "web", &form)
            .await
            .expect(200)
            .string("access_token");
        let id = tower_keycloak_tests::claims_of(&token)["sub"]
            .as_str()
            .unwrap()
            .into();
        User {
            app: &self.app,
            token,
            id,
        }
    }

    async fn id_of(&self, alias: &str) -> String {
        let all: Vec<Value> = self
            .realm
            .admin("GET", "/organizations", None)
            .await
            .parse();
        let found = all.iter().find(|one| one["alias"] == alias).unwrap();
        found["id"].as_str().unwrap().into()
    }

    /// As Keycloak's own administrator would.
    async fn add_member(&self, alias: &str, user: &User<'_>) {
        let members = format!("/organizations/{}/members", self.id_of(alias).await);
        self.realm
            .admin("POST", &members, Some(json!(user.id)))
            .await
            .expect(201);
    }

    async fn has_user(&self, user: &User<'_>) -> bool {
        let path = format!("/users/{}", user.id);
        self.realm.admin("GET", &path, None).await.status == 200
    }
}

impl User<'_> {
    fn call(&self, method: &str, path: &str) -> Call {
        Call::new(method, self.app.at(&format!("/orgs/{path}"))).bearer(&self.token)
    }

    async fn get(&self, path: &str) -> Answer {
        self.call("GET", path).send().await
    }

    async fn act_on(&self, method: &str, path: &str, user: &User<'_>) -> u16 {
        self.call(method, &format!("{path}/{}", user.id))
            .send()
            .await
            .status
    }

    async fn invite(&self, alias: &str, email: &str) -> u16 {
        let call = self.call("POST", &format!("{alias}/invitations"));
        call.json(json!({"email": email})).send().await.status
    }
}

async fn members_see_their_own_organizations(keycloak: Keycloak) {
    let service = Service::start(&keycloak).await;
    let (alice, bob) = (service.log_in("alice").await, service.log_in("bob").await);
    for (alias, plan) in [("acme", "gold"), ("globex", "trial")] {
        let me = alice.get(&format!("{alias}/me")).await.expect(200).json();
        let expected = json!({"alias": alias, "id": service.id_of(alias).await, "plan": plan});
        assert_eq!(
            (&me["organization"], &me["username"]),
            (&expected, &json!("alice"))
        );
    }
    for path in [
        "globex/me",
        "ACME/me",
        "nowhere/me",
        "globex/invoices",
        "nowhere/members",
    ] {
        bob.get(path).await.expect(403);
    }
    service
        .log_in("root")
        .await
        .get("acme/me")
        .await
        .expect(403);
    Call::get(service.app.at("/orgs/acme/me"))
        .send()
        .await
        .expect(401);

    let invoices = bob.get("acme/invoices").await;
    if keycloak.mock.is_some() {
        invoices.expect_error(
            503,
            "This Keycloak does not implement authorization services",
        );
    } else {
        assert_eq!(invoices.expect(200).string("organization"), "acme");
        (alice.get("acme/invoices").await).expect_error(403, "Requires permission: view");
    }
}

async fn an_admin_manages_their_own_organization_alone(keycloak: Keycloak) {
    let service = Service::start(&keycloak).await;
    let (root, alice) = (service.log_in("root").await, service.log_in("alice").await);
    let (bob, carol) = (service.log_in("bob").await, service.log_in("carol").await);
    assert_eq!(alice.act_on("PUT", "acme/admins", &alice).await, 403);
    assert_eq!(root.act_on("PUT", "acme/admins", &carol).await, 404);
    assert_eq!(root.act_on("PUT", "nowhere/admins", &alice).await, 404);
    assert_eq!(root.act_on("PUT", "acme/admins", &alice).await, 204);

    // She is only a member of globex.
    alice.get("globex/members").await.expect(403);
    assert_eq!(alice.invite("globex", "erin@example.test").await, 403);
    assert_eq!(alice.act_on("DELETE", "globex/members", &carol).await, 403);
    assert_eq!(alice.act_on("PUT", "globex/admins", &alice).await, 403);
    assert_eq!(alice.act_on("DELETE", "acme/members", &carol).await, 404);
    carol.get("globex/me").await.expect(200);

    assert_eq!(bob.invite("acme", "erin@example.test").await, 403);
    assert_eq!(alice.invite("acme", "erin@example.test").await, 202);
    assert_eq!(alice.invite("acme", "bob@example.test").await, 409);
    for no_address in ["", "erin", "erin@example.test, eve@example.test"] {
        assert_eq!(alice.invite("acme", no_address).await, 400, "{no_address}");
    }
    let no_json = alice.call("POST", "acme/invitations").send().await;
    assert!(no_json.expect(400).string("error").contains("Content-Type"));
    if keycloak.mock.is_none() {
        assert_eq!(service.mail.messages_to("erin@example.test").len(), 1);
    }

    assert_eq!(alice.act_on("PUT", "acme/admins", &bob).await, 204);
    let members: Vec<Value> = bob.get("acme/members").await.expect(200).parse();
    let shown = members
        .iter()
        .map(|one| json!([one["username"], one["admin"], one["managed"]]));
    let expected = json!([
        ["alice", true, false],
        ["bob", true, false],
        ["dave", false, true]
    ]);
    assert_eq!(shown.collect::<Value>(), expected);

    assert_eq!(alice.act_on("DELETE", "acme/members", &bob).await, 204);
    bob.get("acme/members").await.expect(403);
    eventually("his token is refused", async || {
        // It is 401 where Keycloak ties the token to the membership, and will not introspect it.
        matches!(bob.get("acme/me").await.status, 401 | 403)
    })
    .await;
    assert!(service.has_user(&bob).await);
    service.add_member("acme", &bob).await;
    let bob = service.log_in("bob").await;
    bob.get("acme/me").await.expect(200);
    bob.get("acme/members").await.expect(403);

    assert_eq!(root.act_on("DELETE", "acme/admins", &alice).await, 204);
    alice.get("acme/members").await.expect(403);
}

async fn deleting_a_managed_member_takes_an_opt_in(keycloak: Keycloak) {
    let service = Service::start(&keycloak).await;
    let (root, dave) = (service.log_in("root").await, service.log_in("dave").await);
    let remove = async |alias: &str, query: &str| {
        let path = format!("{alias}/members/{}{query}", dave.id);
        root.call("DELETE", &path).send().await
    };
    assert_eq!(root.act_on("PUT", "acme/admins", &dave).await, 204);
    let refused = remove("acme", "").await.expect(409);
    assert!(refused.string("error").contains("?delete_user=true"));
    remove("acme", "?delete_user=false").await.expect(409);
    remove("acme", "?delete_user=maybe").await.expect(400);
    dave.get("acme/members").await.expect(200);

    let refused = remove("acme", "?delete_user=true").await.expect(409);
    assert!(refused.string("error").contains("another organization"));
    remove("globex", "?delete_user=true").await.expect(204);
    assert!(service.has_user(&dave).await);

    remove("acme", "?delete_user=true").await.expect(204);
    assert!(!service.has_user(&dave).await);
    eventually("his token is refused", async || {
        dave.get("acme/me").await.status == 401
    })
    .await;
}
