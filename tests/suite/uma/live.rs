//! On the real server, since the mock has no authorization services.

use std::time::Duration;

use axum::Router;
use axum::routing::get;
use futures_util::future::join_all;
use serde_json::{Value, json};
use tower_keycloak::permissions::{Permissions, Resource, Uma};
use tower_keycloak::{
    AuthLayer, Cause, Config, Keycloak as Setup, Principal, Validation, Validator,
};
use tower_keycloak_tests::{
    Browser, Call, Keycloak, Realm, eventually, give_rights, on_real_keycloak,
};

use crate::organizations::id_of;

on_real_keycloak!(
    keycloak_decides_for_guards_and_handlers,
    any_name_can_be_registered_asked_about_and_deleted,
    registering_again_only_adds_scopes,
    the_enforcement_mode_is_keycloaks,
    our_own_mistakes_are_503,
    no_answer_outlasts_a_removal,
    a_cookie_caller_is_decided_on,
    a_token_is_asked_about_under_its_own_host_name,
);

/// `admin` may view and `edit,all` every report, and `/staff` may comment on one.
fn add_policies(realm: &mut Value) {
    (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(true), json!(true));
    give_rights(realm, "api", &["view-events", "view-users"]);
    // On an import, Keycloak 26.4 does not add this role to a service account that the file lists.
    realm["roles"]["client"]["api"] = json!([{"name": "editor"}, {"name": "uma_protection"}]);
    let account = realm["users"].as_array_mut().unwrap().last_mut().unwrap();
    account["clientRoles"]["api"] = json!(["uma_protection"]);
    // Roles that no policy reads must not look lost when introspection is compared with the token.
    realm["users"][0]["clientRoles"]["stranger"] = json!(["admin"]);
    let scopes =
        json!([{"name": "view"}, {"name": "edit,all"}, {"name": "comment"}, {"name": "share"}]);
    let api = &mut realm["clients"][0];
    api["authorizationServicesEnabled"] = json!(true);
    api["authorizationSettings"] = json!({
        "allowRemoteResourceManagement": true,
        "scopes": scopes,
        "resources": [
            {"name": "report:1", "type": "report", "scopes": scopes},
            {"name": "Front Page"},
        ],
        "policies": [
            {"name": "admins", "type": "role", "config": {"roles": r#"[{"id": "admin"}]"#}},
            {"name": "staff", "type": "group", "config": {"groups": r#"[{"path": "/staff/eu"}]"#}},
            {"name": "read", "type": "scope",
             "config": {"scopes": r#"["view", "edit,all"]"#, "applyPolicies": r#"["admins"]"#}},
            {"name": "discuss", "type": "scope",
             "config": {"scopes": r#"["comment"]"#, "applyPolicies": r#"["staff"]"#}},
            {"name": "front", "type": "resource",
             "config": {"resources": r#"["Front Page"]"#, "applyPolicies": r#"["admins"]"#}},
        ],
    });
}

fn report(id: &str) -> Resource {
    Resource::new("report", id)
}

struct Scene {
    realm: Realm,
    uma: Uma,
    permissions: Permissions,
    alice: Principal,
    bob: Principal,
}

impl Scene {
    async fn start(keycloak: &Keycloak) -> Self {
        let realm = keycloak.realm_with(add_policies).await;
        let uma = Uma::new(&realm.config("api")).unwrap();
        Self {
            permissions: Permissions::new(uma.clone()),
            alice: log_in(&realm, realm.config("api"), "spa", "alice").await,
            bob: log_in(&realm, realm.config("api"), "spa", "bob").await,
            realm,
            uma,
        }
    }

    async fn may(&self, user: &Principal, scope: &str, id: &str) -> bool {
        (self.permissions.allows(user, scope, &report(id)).await).unwrap()
    }

    async fn settings_path(&self) -> String {
        let api = id_of(&self.realm, "/clients", "clientId", "api").await;
        format!("/clients/{api}/authz/resource-server")
    }

    async fn set(&self, setting: &str, value: Value) {
        let path = self.settings_path().await;
        let mut settings = self.realm.admin("GET", &path, None).await.json();
        settings[setting] = value;
        let answer = self.realm.admin("PUT", &path, Some(settings)).await;
        answer.expect(204);
    }
}

async fn log_in(realm: &Realm, config: Config, client: &str, user: &str) -> Principal {
    let token = realm.login(client, user).await.access_token;
    let validator = Validator::new(&config).unwrap();
    validator.validate(token).await.unwrap()
}

fn routes(permissions: &Permissions) -> Router {
    let guarded = |scope| get("ok").route_layer(permissions.on_path(scope, "report", "id"));
    Router::new()
        .route("/view/{id}", guarded("view"))
        .route("/comment/{id}", guarded("comment"))
}

async fn keycloak_decides_for_guards_and_handlers(keycloak: Keycloak) {
    let scene = Scene::start(&keycloak).await;
    let Scene {
        realm,
        permissions,
        alice,
        bob,
        ..
    } = &scene;
    for scope in ["view", "edit,all", "comment"] {
        assert!(scene.may(alice, scope, "1").await && !scene.may(bob, scope, "1").await);
    }
    for scope in ["share", "view,share", "view#x", ""] {
        assert!(!scene.may(alice, scope, "1").await, "{scope}");
    }
    for (user, id, words) in [
        (bob, "1", "no permission"),
        (alice, "2", "no such resource"),
    ] {
        let refusal = permissions.require(user, "view", &report(id)).await;
        assert!(refusal.unwrap_err().detail().unwrap().contains(words));
    }

    let by_id = Permissions::new(scene.uma.clone().names(|resource| resource.id().into()));
    let page = Resource::new("page", "Front Page");
    assert!(by_id.allows(alice, "", &page).await.unwrap());
    assert!(!by_id.allows(bob, "", &page).await.unwrap());
    let reports = format!("{}/resource?name=report", scene.settings_path().await);
    let stored = realm.admin("GET", &reports, None);
    let stored_id = stored.await.json()[0]["_id"].as_str().unwrap().to_owned();
    for other in [
        "resource-type:report",
        "resource-type-any:report",
        "#",
        &stored_id,
    ] {
        assert!(!by_id.allows(alice, "view", &report(other)).await.unwrap());
    }

    let hybrid = realm.config("api").validation(Validation::Hybrid);
    let light = log_in(realm, hybrid, "light", "alice").await;
    assert!(scene.may(&light, "comment", "1").await);
    let refusal = permissions.require(&light, "view", &report("1")).await;
    assert!(
        refusal
            .unwrap_err()
            .detail()
            .unwrap()
            .contains("Fetch Roles")
    );

    for validation in [
        Validation::Local,
        Validation::Hybrid,
        Validation::Introspect,
    ] {
        let validator = Validator::new(&realm.config("api").validation(validation)).unwrap();
        let app = routes(permissions).layer(AuthLayer::new(validator));
        let status = async |token| Call::get("/view/1").bearer(token).to(&app).await.status;
        let (tokens, service) = (
            realm.login("spa", "alice").await,
            realm.service_token("api").await,
        );
        assert_eq!(
            (status(&tokens.access_token).await, status(&service).await),
            (200, 403)
        );
        if validation == Validation::Local {
            realm.logout("spa", &tokens).await;
            assert_eq!(status(&tokens.access_token).await, 401);
        }
    }
}

async fn any_name_can_be_registered_asked_about_and_deleted(keycloak: Keycloak) {
    let scene = Scene::start(&keycloak).await;
    let Scene {
        uma, alice, bob, ..
    } = &scene;
    let longest = "é".repeat(255 - "report:".len());
    let ids = [
        "1#view", "1#", "a,b", "A,B", "a&b=c+d", "1 ", "%", "_", "*", "a\\b", "../x", "😀",
        &longest,
    ];
    for id in ids {
        assert!(!scene.may(alice, "view", id).await, "{id}");
        uma.register(&report(id), ["view"]).await.unwrap();
        assert!(scene.may(alice, "view", id).await, "{id}");
        assert!(!scene.may(bob, "view", id).await && !scene.may(alice, "comment", id).await);
    }
    for id in ids {
        assert!(scene.may(alice, "view", id).await, "{id}");
        uma.delete(&report(id)).await.unwrap();
        uma.delete(&report(id)).await.unwrap();
        assert!(!scene.may(alice, "view", id).await, "{id}");
    }
    assert!(scene.may(alice, "view", "1").await);

    for id in [&format!("{longest}x"), &"😀".repeat(125), "a\0b", ""] {
        let refusal = uma.register(&report(id), ["view"]).await.unwrap_err();
        assert_eq!(refusal.status(), 400);
        assert!(!scene.may(alice, "view", id).await);
    }
    let unnamed_scope = uma.register(&report("2"), [" "]).await;
    assert_eq!(unnamed_scope.unwrap_err().status(), 400);
}

async fn registering_again_only_adds_scopes(keycloak: Keycloak) {
    let scene = Scene::start(&keycloak).await;
    let (resources, second) = (
        format!("{}/resource", scene.settings_path().await),
        report("2"),
    );
    let made_by_hand = json!({
        "name": "report:2", "displayName": "Second", "type": "other", "uris": ["/2"],
        "icon_uri": "https://example.test/2.png", "ownerManagedAccess": true,
        "attributes": {"size": ["a4"]}, "scopes": [{"name": "view"}],
    });
    let created = scene.realm.admin("POST", &resources, Some(made_by_hand));
    let path = format!("{resources}/{}", created.await.expect(201).string("_id"));
    let stored = async || scene.realm.admin("GET", &path, None).await.json();
    let mut before = stored().await;

    let cached = Permissions::new(scene.uma.clone()).cache_lifetime(Duration::from_secs(600));
    let may = async |scope| cached.allows(&scene.alice, scope, &second).await.unwrap();
    assert!(!may("comment").await);
    scene.uma.register(&second, ["comment"]).await.unwrap();
    assert!(may("comment").await && may("view").await);
    let mut after = stored().await;
    assert_eq!(after["scopes"].take().as_array().unwrap().len(), 2);
    before["scopes"].take();
    assert_eq!(after, before);
    scene.uma.delete(&second).await.unwrap();
    assert!(!may("view").await);

    let racing = [report("3"), report("3"), report("4"), report("5")];
    let calls = racing
        .iter()
        .map(|one| scene.uma.register(one, ["view", "new"]));
    join_all(calls).await.into_iter().for_each(Result::unwrap);
    for id in ["3", "4", "5"] {
        assert!(scene.may(&scene.alice, "view", id).await);
    }
}

async fn the_enforcement_mode_is_keycloaks(keycloak: Keycloak) {
    let scene = Scene::start(&keycloak).await;
    for (mode, without_permission, against_policy) in [
        ("ENFORCING", false, false),
        ("PERMISSIVE", true, false),
        ("DISABLED", true, true),
    ] {
        scene.set("policyEnforcementMode", json!(mode)).await;
        assert_eq!(
            scene.may(&scene.bob, "share", "1").await,
            without_permission
        );
        assert_eq!(scene.may(&scene.bob, "view", "1").await, against_policy);
        assert!(!scene.may(&scene.bob, "view", "unknown").await, "{mode}");
    }
}

async fn our_own_mistakes_are_503(keycloak: Keycloak) {
    let scene = Scene::start(&keycloak).await;
    let (realm, first) = (&scene.realm, report("1"));
    let assert_misconfigured = |refusal: tower_keycloak::Refusal, words: &str| {
        assert_eq!(refusal.cause(), Cause::Misconfigured, "{refusal}");
        assert!(refusal.detail().unwrap().contains(words), "{refusal}");
    };
    let failure = async |config: Config, scope| {
        let permissions = Permissions::new(Uma::new(&config).unwrap());
        (permissions.allows(&scene.alice, scope, &first).await).unwrap_err()
    };
    let (api, stranger) = (|| realm.config("api"), || realm.config("stranger"));
    for (config, scope, words) in [
        (api(), "veiw", "has no scope \"veiw\""),
        (api().client_secret("wrong"), "view", "credentials"),
        (stranger(), "view", "Settings > Authorization"),
        (
            api().internal_url(keycloak.other_url()),
            "view",
            "--hostname",
        ),
    ] {
        assert_misconfigured(failure(config, scope).await, words);
    }
    assert!(!scene.may(&scene.alice, "not-yet", "unknown").await);

    let register = async |config: Config| {
        let uma = Uma::new(&config).unwrap();
        uma.register(&report("2"), ["view"]).await.unwrap_err()
    };
    assert_misconfigured(register(stranger()).await, "Settings > Authorization");
    scene
        .set("allowRemoteResourceManagement", json!(false))
        .await;
    assert_misconfigured(register(api()).await, "Remote resource management");
    assert!(scene.may(&scene.alice, "view", "1").await);

    let disabled = Some(json!({"enabled": false}));
    realm.admin("PUT", "", disabled).await.expect(204);
    assert_misconfigured(failure(api(), "view").await, "Realm not enabled");
}

async fn no_answer_outlasts_a_removal(keycloak: Keycloak) {
    let realm = keycloak.realm_with(add_policies).await;
    let setup = Setup::builder(realm.config("api")).revocation();
    let setup = setup.build().unwrap();
    let permissions = Permissions::new(Uma::new(setup.config()).unwrap());
    let permissions = permissions.cache_lifetime(Duration::from_secs(3600));
    let app = routes(&permissions).layer(setup.layer());
    let status = async |path, token: &str| Call::get(path).bearer(token).to(&app).await.status;
    // This client has no group mapper, so leaving the group changes only a role in its claims.
    let token = realm.login("api", "alice").await.access_token;
    let lasting = setup.validator().validate(&token).await.unwrap();
    assert_eq!(
        (
            status("/view/1", &token).await,
            status("/comment/1", &token).await
        ),
        (200, 200)
    );

    let alice = format!(
        "/users/{}",
        id_of(&realm, "/users", "username", "alice").await
    );
    let groups = format!("{alice}/groups");
    let group = format!("{groups}/{}", id_of(&realm, &groups, "name", "eu").await);
    realm.admin("DELETE", &group, None).await.expect(204);
    eventually("she may not comment", async || {
        status("/comment/1", &token).await == 403
    })
    .await;

    // Keycloak itself goes on granting by the role in a token that was issued with it.
    let token = realm.login("api", "alice").await.access_token;
    assert_eq!(status("/view/1", &token).await, 200);
    let role = realm.admin("GET", "/roles/admin", None).await.json();
    let mappings = format!("{alice}/role-mappings/realm");
    realm
        .admin("DELETE", &mappings, Some(json!([role])))
        .await
        .expect(204);
    eventually("she needs a new token", async || {
        status("/view/1", &token).await == 401
    })
    .await;
    let refusal = permissions.allows(&lasting, "view", &report("1")).await;
    assert_eq!(refusal.unwrap_err().cause(), Cause::Revoked);
    let token = realm.login("api", "alice").await.access_token;
    assert_eq!(status("/view/1", &token).await, 403);
}

async fn a_cookie_caller_is_decided_on(keycloak: Keycloak) {
    let realm = keycloak.realm_with(|realm| {
        add_policies(realm);
        let api = &mut realm["clients"][0];
        (api["standardFlowEnabled"], api["redirectUris"]) = (json!(true), json!(["*"]));
    });
    let realm = realm.await;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let validator = Validator::new(&realm.config("api")).unwrap();
    let login = tower_keycloak::login::BrowserLogin::builder(&validator, &url);
    let login = login.build().unwrap();
    let permissions = Permissions::new(Uma::new(&realm.config("api")).unwrap());
    let app = (routes(&permissions).route_layer(login.layer())).nest("/auth", login.router());
    tokio::spawn(axum::serve(listener, app).into_future());

    for (user, status) in [("alice", 200), ("bob", 403)] {
        let mut browser = Browser::default();
        browser.log_in_to(&format!("{url}/auth/login"), user).await;
        let call = Call::get(format!("{url}/view/1"));
        browser.send(call).await.expect(status);
    }
}

async fn a_token_is_asked_about_under_its_own_host_name(keycloak: Keycloak) {
    let mut realm = keycloak.realm_with(add_policies).await;
    let alias = realm.issuer.replace(&keycloak.url, &keycloak.other_url());
    let config = realm.config("api").issuer_aliases([&alias]);
    let permissions = Permissions::new(Uma::new(&config).unwrap());
    let app = routes(&permissions).layer(AuthLayer::new(Validator::new(&config).unwrap()));
    for issuer in [realm.issuer.clone(), alias] {
        realm.issuer = issuer;
        let tokens = realm.login("spa", "alice").await;
        let call = || Call::get("/view/1").bearer(&tokens.access_token);
        call().to(&app).await.expect(200);
        realm.logout("spa", &tokens).await;
        call().to(&app).await.expect(401);
    }
}
