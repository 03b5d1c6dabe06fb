use std::time::Duration;

use serde_json::{Value, json};
use tower_keycloak_tests::{
    Browser, Call, Keycloak, PATIENCE, Process, Readme, Realm, RedisServer, Tokens, claims_of,
    eventually, on_every_keycloak, on_real_keycloak,
};

const BINARY: &str = env!("CARGO_BIN_EXE_revocation");
const REALM: &str = include_str!("../realm.json");

on_real_keycloak!(
    pushed_logouts_reach_both_replicas,
    polled_events_reach_both_replicas
);
on_every_keycloak!(with_every_source_cut_the_staleness_bound_holds);

#[tokio::test]
async fn the_readme_works_on_the_mock() {
    let readme = Readme::on_the_mock("revocation").await;
    readme.follow().await;
    readme.take_the_tour().await;
    readme.ready().await;
}

async fn the_readme_works(keycloak: Keycloak) {
    let redis = RedisServer::start().await;
    let mut readme = Readme::on(&keycloak, "revocation").await;
    readme.shell.replace("redis://127.0.0.1", &redis.url());
    readme.follow().await;
    readme.take_the_tour().await;
    let tokens = readme.realm().login("web", "alice").await;
    readme.assert_doctor_agrees("web", &tokens, "/me").await;
}

on_real_keycloak!(the_readme_works);

struct Replicas([Process; 2]);

impl Replicas {
    async fn start(first: Vec<(&str, String)>, second: Vec<(&str, String)>) -> Self {
        Self([
            Process::start(BINARY, &first).await,
            Process::start(BINARY, &second).await,
        ])
    }

    async fn statuses(&self, path: &str, tokens: &Tokens) -> [u16; 2] {
        let ask = async |replica: &Process| {
            Call::get(replica.at(path))
                .bearer(&tokens.access_token)
                .send()
                .await
                .status
        };
        [ask(&self.0[0]).await, ask(&self.0[1]).await]
    }

    /// A login that both replicas have accepted, and so cached.
    async fn login(&self, realm: &Realm, user: &str, path: &str) -> Tokens {
        let tokens = realm.login("web", user).await;
        assert_eq!(self.statuses(path, &tokens).await, [200; 2], "{user}");
        tokens
    }

    async fn both_refuse(&self, what: &str, path: &str, tokens: &Tokens) {
        eventually(what, async || {
            self.statuses(path, tokens)
                .await
                .iter()
                .all(|status| [401, 403].contains(status))
        })
        .await;
    }
}

async fn realm_that_pushes_nothing(keycloak: &Keycloak, change: impl FnOnce(&mut Value)) -> Realm {
    let import = keycloak.import(REALM, |realm| {
        realm["clients"][1]["attributes"]
            .as_object_mut()
            .unwrap()
            .remove("backchannel.logout.url");
        change(realm);
    });
    import.await
}

fn claim(tokens: &Tokens, name: &str) -> String {
    claims_of(&tokens.access_token)[name]
        .as_str()
        .unwrap()
        .into()
}

/// The rows for which Keycloak sends a logout token, and stores an event too.
async fn end_sessions(realm: &Realm, replicas: &Replicas) {
    let other_session = replicas.login(realm, "carol", "/me").await;
    let tokens = replicas.login(realm, "carol", "/me").await;
    realm.logout("web", &tokens).await;
    replicas
        .both_refuse("a logout by refresh token counts", "/me", &tokens)
        .await;

    let (mut browser, back) = (Browser::default(), "http://127.0.0.1/back");
    let protocol = format!("{}/protocol/openid-connect", realm.issuer);
    let callback = browser
        .log_in(
            &format!(
                "{protocol}/auth?client_id=web&response_type=code&scope=openid&redirect_uri={back}"
            ),
            "carol",
        )
        .await;
    let code = callback.rsplit_once("code=").unwrap().1;
    let answer = realm
        .post(
            "token",
            "web",
            &[
                ("grant_type", "authorization_code"),
                ("code", code),
                ("redirect_uri", back),
            ],
        )
        .await;
    let tokens = answer.expect(200).parse::<Tokens>();
    assert_eq!(replicas.statuses("/me", &tokens).await, [200; 2]);
    browser
        .navigate(&format!(
            "{protocol}/logout?id_token_hint={}&post_logout_redirect_uri={back}",
            tokens.id_token
        ))
        .await;
    replicas
        .both_refuse("a logout in the browser counts", "/me", &tokens)
        .await;

    let tokens = replicas.login(realm, "carol", "/me").await;
    realm
        .admin(
            "DELETE",
            &format!("/sessions/{}", claim(&tokens, "sid")),
            None,
        )
        .await
        .expect(204);
    replicas
        .both_refuse("a session ended by an admin counts", "/me", &tokens)
        .await;

    assert_eq!(replicas.statuses("/me", &other_session).await, [200; 2]);
    realm
        .admin(
            "POST",
            &format!("/users/{}/logout", claim(&tokens, "sub")),
            None,
        )
        .await
        .expect(204);
    replicas
        .both_refuse(
            "a user logged out by an admin counts",
            "/me",
            &other_session,
        )
        .await;
}

/// Neither replica has a secret, so neither polls, and Keycloak posts to the first alone.
async fn pushed_logouts_reach_both_replicas(keycloak: Keycloak) {
    let (realm, redis) = (
        realm_that_pushes_nothing(&keycloak, |_| {}).await,
        RedisServer::start().await,
    );
    let variables = vec![
        ("KEYCLOAK_ISSUER", realm.issuer.clone()),
        ("KEYCLOAK_AUDIENCE", "api".into()),
        ("KEYCLOAK_TIMEOUT", PATIENCE.as_secs().to_string()),
        ("REDIS_URL", redis.url()),
    ];
    let replicas = Replicas::start(variables.clone(), variables).await;
    realm
        .post_logouts_to("web", &replicas.0[0].at("/backchannel-logout"))
        .await;
    end_sessions(&realm, &replicas).await;
}

async fn polled_events_reach_both_replicas(keycloak: Keycloak) {
    let realm = realm_that_pushes_nothing(&keycloak, |realm| {
        for name in ["dave", "erin", "frank"] {
            let mut user = realm["users"][1].clone();
            (user["username"], user["email"]) =
                (json!(name), json!(format!("{name}@example.test")));
            user["credentials"][0]["value"] = json!(format!("{name}-password"));
            realm["users"].as_array_mut().unwrap().push(user);
        }
    });
    let (realm, redis) = (realm.await, RedisServer::start().await);
    let variables = [realm.variables("api"), vec![("REDIS_URL", redis.url())]].concat();
    let replicas = Replicas::start(variables.clone(), variables).await;
    let admin = async |method, path: String, body| {
        assert!(
            realm.admin(method, &path, body).await.status < 300,
            "{path}"
        )
    };
    let user = |tokens: &Tokens| format!("/users/{}", claim(tokens, "sub"));

    end_sessions(&realm, &replicas).await;
    let (one, two) = (
        replicas.login(&realm, "carol", "/me").await,
        replicas.login(&realm, "carol", "/me").await,
    );
    admin(
        "PUT",
        user(&one) + "/reset-password",
        Some(json!({"type": "password", "value": "carol-password"})),
    )
    .await;
    admin("PUT", user(&one), Some(json!({"firstName": "Caroline"}))).await;
    realm
        .post("revoke", "web", &[("token", &one.refresh_token)])
        .await
        .expect(200);
    replicas
        .both_refuse("a revoked refresh token counts", "/me", &one)
        .await;
    assert_eq!(
        replicas.statuses("/me", &two).await,
        [200; 2],
        "a reset and an edit end nothing"
    );
    realm
        .post("revoke", "web", &[("token", &two.access_token)])
        .await
        .expect(200);
    replicas
        .both_refuse("a revoked access token counts", "/me", &two)
        .await;

    let tokens = replicas.login(&realm, "carol", "/me").await;
    admin("PUT", user(&tokens), Some(json!({"enabled": false}))).await;
    replicas
        .both_refuse("a disabled user is out", "/me", &tokens)
        .await;
    let tokens = replicas.login(&realm, "dave", "/me").await;
    admin("DELETE", user(&tokens), None).await;
    replicas
        .both_refuse("a deleted user is out", "/me", &tokens)
        .await;

    let role = Some(json!([realm
        .admin("GET", "/roles/admin", None)
        .await
        .json()]));
    let group = format!(
        "/groups/{}",
        realm
            .admin("GET", "/group-by-path/admins", None)
            .await
            .string("id")
    );
    let alice = replicas.login(&realm, "alice", "/admin").await;
    admin(
        "DELETE",
        user(&alice) + "/role-mappings/realm",
        role.clone(),
    )
    .await;
    replicas
        .both_refuse("a removed role is gone", "/admin", &alice)
        .await;
    let tokens = replicas.login(&realm, "erin", "/admin").await;
    admin("DELETE", user(&tokens) + &group, None).await;
    replicas
        .both_refuse("a removed group is gone", "/admin", &tokens)
        .await;
    let tokens = replicas.login(&realm, "frank", "/admin").await;
    admin("DELETE", group + "/role-mappings/realm", role).await;
    replicas
        .both_refuse("a group's removed role is gone", "/admin", &tokens)
        .await;

    assert_eq!(
        replicas.statuses("/me", &alice).await,
        [200; 2],
        "losing a role is no logout"
    );
    admin("POST", "/logout-all".into(), None).await;
    replicas
        .both_refuse("ending all sessions counts", "/me", &alice)
        .await;
}

async fn with_every_source_cut_the_staleness_bound_holds(keycloak: Keycloak) {
    let realm = realm_that_pushes_nothing(&keycloak, |realm| {
        (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(false), json!(false));
    });
    let realm = realm.await;
    let hybrid = vec![
        ("KEYCLOAK_VALIDATION", "hybrid".into()),
        ("KEYCLOAK_MAX_STALENESS", "1".into()),
    ];
    let variables = [
        realm.variables("api"),
        hybrid,
        vec![("REDIS_URL", "redis://127.0.0.1:1".into())],
    ]
    .concat();
    let replicas = Replicas::start(variables.clone(), variables).await;

    let (ended, kept) = (
        replicas.login(&realm, "alice", "/me").await,
        replicas.login(&realm, "alice", "/admin").await,
    );
    let disabled = replicas.login(&realm, "carol", "/me").await;
    realm.logout("web", &ended).await;
    realm
        .admin(
            "PUT",
            &format!("/users/{}", claim(&disabled, "sub")),
            Some(json!({"enabled": false})),
        )
        .await
        .expect(204);
    let role = json!([realm.admin("GET", "/roles/admin", None).await.json()]);
    realm
        .admin(
            "DELETE",
            &format!("/users/{}/role-mappings/realm", claim(&kept, "sub")),
            Some(role),
        )
        .await
        .expect(204);

    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(replicas.statuses("/me", &ended).await, [401; 2]);
    assert_eq!(replicas.statuses("/me", &disabled).await, [401; 2]);
    assert_eq!(replicas.statuses("/admin", &kept).await, [403; 2]);
    assert_eq!(replicas.statuses("/me", &kept).await, [200; 2]);
}

#[tokio::test]
async fn a_secret_in_a_file_turns_the_poller_on_too() {
    let keycloak = Keycloak::mock().await;
    let realm = keycloak.import(REALM, |_| {}).await;
    let folder = tower_keycloak_tests::Folder::default();
    let file = folder.write("secret", "api-secret\n").display().to_string();
    let mut variables = realm.variables("api");
    variables.retain(|(name, _)| *name != "KEYCLOAK_CLIENT_SECRET");
    variables.push(("KEYCLOAK_CLIENT_SECRET_FILE", file));
    let _app = Process::start(BINARY, &variables).await;
    let mock = keycloak.mock.unwrap();
    let polls = async || mock.requests_to("/admin-events") > 0;
    tower_keycloak_tests::eventually("it polls", polls).await;
}
