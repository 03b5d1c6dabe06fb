//! Single actions, with the answer that each must lead to.

use std::time::Duration;

use serde_json::{Value, json};
use tower_keycloak::revocation::FeedStatus;
use tower_keycloak_tests::{Keycloak, Tokens, Version, eventually, on_real_keycloak};

use super::world::{Setup, World, claim, groups_mapper, last_segment, mapper, now, user};

on_real_keycloak!(
    an_admins_action_ends_or_narrows_access,
    a_logout_spares_what_keycloak_spares,
    a_claim_that_introspection_hides_is_kept,
    without_an_audience_mapper_an_edit_refuses_nobody,
);

impl World {
    pub async fn accepted(&self, client: &str, user: &str, scope: &str) -> Tokens {
        let tokens = self.password_login(client, user, scope).await.unwrap();
        assert!(self.agreed(&tokens.access_token).await.is_some());
        tokens
    }

    pub async fn change(&self, method: &str, path: &str, body: Value) {
        let body = Some(body).filter(|body| !body.is_null());
        let answer = self.realm.admin(method, path, body).await;
        assert!(answer.status < 300, "{path}: {answer:?}");
    }

    pub async fn refuses(&self, tokens: &Tokens) {
        assert_eq!(self.agreed(&tokens.access_token).await, None);
    }

    pub async fn is_admin(&self, tokens: &Tokens) -> bool {
        let access = self.agreed(&tokens.access_token).await;
        access.unwrap().roles.contains("admin")
    }

    /// Waits until the poller has read all that has happened, by a logout that it must notice.
    pub async fn catch_up(&self) {
        let marker = self.accepted("cli", "carol", "openid").await;
        self.realm.logout("cli", &marker).await;
        self.refuses(&marker).await;
        let marker = self.accepted("cli", "carol", "openid").await;
        let session = format!("/sessions/{}", claim(&marker, "sid"));
        self.change("DELETE", &session, Value::Null).await;
        self.refuses(&marker).await;
    }
}

/// `iat` and not-before have whole seconds.
pub async fn next_second() {
    tokio::time::sleep(Duration::from_secs(1)).await;
}

async fn an_admins_action_ends_or_narrows_access(keycloak: Keycloak) {
    let world = World::start(&keycloak, Setup::default()).await;
    let alice = world.path_of("/users", "username", "alice").await;

    let offline = world.accepted("cli", "alice", "offline_access").await;
    world
        .change("DELETE", &format!("{alice}/consents/cli"), Value::Null)
        .await;
    world.refuses(&offline).await;

    let inheriting = world.accepted("web", "bob", "openid").await;
    assert!(world.is_admin(&inheriting).await);
    let team = world.get("/group-by-path/admins/team").await;
    world
        .change("POST", "/groups", json!({"id": team["id"], "name": "team"}))
        .await;
    assert!(!world.is_admin(&inheriting).await);

    let admin = world.accepted("web", "alice", "openid").await;
    world
        .change("PUT", "/roles/admin", json!({"name": "former-admin"}))
        .await;
    assert!(!world.is_admin(&admin).await);

    let member = world.accepted("web", "alice", "organization").await;
    let acme = world.path_of("/organizations", "alias", "acme").await;
    world
        .change(
            "DELETE",
            &format!("{acme}/members/{}", last_segment(&alice)),
            Value::Null,
        )
        .await;
    let organizations = world
        .agreed(&member.access_token)
        .await
        .map(|access| access.organizations.len());
    assert_eq!(
        organizations,
        (keycloak.version == Version::V26_4).then_some(0)
    );

    let pairwise = world.accepted("pairwise", "alice", "openid").await;
    assert_ne!(claim(&pairwise, "sub"), last_segment(&alice));
    next_second().await;
    let web = world.path_of("/clients", "clientId", "web").await;
    for (path, tokens) in [
        (&alice, &pairwise),
        (&alice, &admin),
        (&web, &admin),
        (&String::new(), &admin),
    ] {
        for is_enabled in [false, true] {
            world
                .change("PUT", path, json!({"enabled": is_enabled}))
                .await;
            assert_eq!(
                world.agreed(&tokens.access_token).await.is_some(),
                is_enabled,
                "{path}"
            );
        }
    }

    for (id, encoded) in [
        ("auth0|12", "auth0%7C12"),
        ("a/logout", "a%2Flogout"),
        ("a b%20+é", "a%20b%2520%2B%C3%A9"),
    ] {
        let mut odd = user("odd");
        odd["id"] = json!(id);
        world
            .change("POST", "/partialImport", json!({"users": [odd]}))
            .await;
        let tokens = world.accepted("cli", "odd", "openid").await;
        assert_eq!(claim(&tokens, "sub"), id);
        world
            .change("DELETE", &format!("/users/{encoded}"), Value::Null)
            .await;
        world.refuses(&tokens).await;
    }

    world.change("PUT", "", json!({"notBefore": now()})).await;
    world.refuses(&admin).await;
    world.accepted("web", "alice", "openid").await;
}

async fn a_logout_spares_what_keycloak_spares(keycloak: Keycloak) {
    for has_backchannel in [false, true] {
        let setup = Setup {
            has_backchannel,
            ..Setup::default()
        };
        let mut world = World::start(&keycloak, setup).await;
        let online = world.browser_login("web", "alice", "openid").await.unwrap();
        let offline = world
            .browser_login("cli", "alice", "openid offline_access")
            .await
            .unwrap();
        assert_eq!(claim(&online, "sid"), claim(&offline, "sid"));
        next_second().await;
        assert!(world.browser_logout("alice", &online).await);
        world.refuses(&online).await;
        let refreshed = world.refresh(&offline).await.unwrap();
        for tokens in [&offline, &refreshed] {
            assert!(world.is_admin(tokens).await);
        }

        let earlier = world.browser_login("web", "dave", "openid").await.unwrap();
        let consenting = world
            .browser_login("consenting", "dave", "openid")
            .await
            .unwrap();
        let dave = world.path_of("/users", "username", "dave").await;
        world
            .change(
                "DELETE",
                &format!("{dave}/consents/consenting"),
                Value::Null,
            )
            .await;
        world.refuses(&consenting).await;
        for client in ["cli", "consenting"] {
            let later = world.browser_login(client, "dave", "openid").await.unwrap();
            assert_eq!(claim(&later, "sid"), claim(&consenting, "sid"));
            assert!(world.is_admin(&later).await, "{client}");
        }
        assert!(world.is_admin(&earlier).await);
    }
}

async fn a_claim_that_introspection_hides_is_kept(keycloak: Keycloak) {
    let world = World::start(&keycloak, Setup::default()).await;
    let mappers =
        world.path_of("/clients", "clientId", "scoped").await + "/protocol-mappers/models";
    let shown = world
        .path_of(&mappers, "name", "oidc-group-membership-mapper")
        .await;
    world.change("DELETE", &shown, Value::Null).await;
    let mut hidden = groups_mapper();
    hidden["config"]["introspection.token.claim"] = json!("false");
    let desk = json!({"claim.name": "office.desk", "claim.value": "7", "introspection.token.claim": "false"});
    for mapper in [hidden, mapper("oidc-hardcoded-claim-mapper", desk)] {
        world.change("POST", &mappers, mapper).await;
    }
    // The token must be one that none of that touches.
    tokio::time::sleep(Duration::from_millis(1100)).await;
    let token = world
        .password_login("scoped", "dave", "openid")
        .await
        .unwrap()
        .access_token;
    let validate = async || world.validator.validate(&token).await;
    validate().await.unwrap();
    tokio::time::sleep(Duration::from_millis(1100)).await;

    let dave = world.path_of("/users", "username", "dave").await;
    let web = world.path_of("/clients", "clientId", "web").await;
    world
        .change("PUT", &web, json!({"description": "edited"}))
        .await;
    world.change("DELETE", "/roles/boss", Value::Null).await;
    world
        .change("PUT", &dave, json!({"firstName": "David"}))
        .await;
    eventually("it has been checked again", async || {
        validate().await.unwrap().given_name() == Some("David")
    })
    .await;
    let user = validate().await.unwrap();
    assert_eq!(user.groups().count(), 2);
    assert_eq!(user.claims::<Value>().unwrap()["office"]["desk"], "7");

    // Only a new token can say which groups are left.
    let staff = world.path_of("/groups", "name", "staff").await;
    world
        .change("DELETE", &format!("{dave}{staff}"), Value::Null)
        .await;
    eventually("it is refused", async || validate().await.is_err()).await;
    let refusal = validate().await.unwrap_err();
    assert!(refusal.status() == 401 && refusal.to_string().contains("Add to token introspection"));
}

async fn without_an_audience_mapper_an_edit_refuses_nobody(keycloak: Keycloak) {
    let world = World::start(&keycloak, Setup::default()).await;
    // Its tokens pass by `azp`.
    let mappers = world.path_of("/clients", "clientId", "api").await + "/protocol-mappers/models";
    let audience = world
        .path_of(&mappers, "name", "oidc-audience-mapper")
        .await;
    world.change("DELETE", &audience, Value::Null).await;
    let tokens = world.password_login("api", "bob", "openid").await.unwrap();
    let validate = async || world.validator.validate(&tokens.access_token).await;
    world
        .change("PUT", "", json!({"displayName": "Edited"}))
        .await;
    world.catch_up().await;
    assert!(validate().await.unwrap().has_role("admin"));
    if keycloak.version == Version::V26_7 {
        eventually("the status shows the gap", async || {
            matches!(world.poller.status(), FeedStatus::Degraded(gap) if gap.contains("audience mapper"))
        })
        .await;
    }

    let bob = world.path_of("/users", "username", "bob").await;
    let team = world.get("/group-by-path/admins/team").await;
    world
        .change(
            "DELETE",
            &format!("{bob}/groups/{}", team["id"].as_str().unwrap()),
            Value::Null,
        )
        .await;
    eventually("a removal counts", async || {
        !validate().await.is_ok_and(|user| user.has_role("admin"))
    })
    .await;
}
