//! Actions that take a claim or a session from tokens that their event does not name.

use serde_json::{Value, json};
use tower_keycloak::Validator;
use tower_keycloak::revocation::{EventPoller, RevocationList};
use tower_keycloak_tests::{Call, Keycloak, Tokens, Version, eventually, on_real_keycloak};

use super::cases::next_second;
use super::world::{Setup, World, last_segment};

on_real_keycloak!(
    a_claim_that_a_scope_or_a_mapper_no_longer_gives_is_gone,
    a_mapper_that_is_hidden_later_loses_no_claim,
    a_session_that_ends_by_another_action_takes_its_tokens,
);

impl World {
    /// A token that no earlier event touches.
    async fn untouched(&self, client: &str, user: &str) -> Tokens {
        self.catch_up().await;
        next_second().await;
        next_second().await;
        self.accepted(client, user, "openid").await
    }

    async fn edit_mapper(&self, scope: &str, mapper: &str, settings: &[(&str, &str)]) {
        let list = self.path_of("/client-scopes", "name", scope).await + "/protocol-mappers/models";
        let path = self.path_of(&list, "name", mapper).await;
        let mut mapper = self.get(&path).await;
        for (name, value) in settings {
            mapper["config"][name] = json!(value);
        }
        self.change("PUT", &path, mapper).await;
    }
}

const GROUPS: &str = "oidc-group-membership-mapper";

async fn a_claim_that_a_scope_or_a_mapper_no_longer_gives_is_gone(keycloak: Keycloak) {
    let world = World::start(&keycloak, Setup::default()).await;
    let tokens = world.untouched("web", "alice").await;
    world
        .edit_mapper("teams", GROUPS, &[("claim.name", "teams")])
        .await;
    assert!(
        world
            .agreed(&tokens.access_token)
            .await
            .unwrap()
            .groups
            .is_empty()
    );

    let mappings = world.path_of("/client-scopes", "name", "roles").await + "/scope-mappings/realm";
    world
        .change("POST", &mappings, json!([world.get("/roles/boss").await]))
        .await;
    assert!(!world.is_admin(&tokens).await);

    let may_view_clients = Setup {
        may_view_clients: true,
        ..Setup::default()
    };
    let world = World::start(&keycloak, may_view_clients).await;
    let tokens = world.untouched("web", "alice").await;
    let off = [
        ("access.token.claim", "false"),
        ("introspection.token.claim", "false"),
    ];
    world.edit_mapper("roles", "realm roles", &off).await;
    assert!(!world.is_admin(&tokens).await);
}

async fn a_mapper_that_is_hidden_later_loses_no_claim(keycloak: Keycloak) {
    let world = World::start(&keycloak, Setup::default()).await;
    world.untouched("web", "alice").await;
    world
        .edit_mapper("teams", GROUPS, &[("introspection.token.claim", "false")])
        .await;
    world.catch_up().await;
    next_second().await;
    next_second().await;
    let token = world
        .password_login("web", "alice", "openid")
        .await
        .unwrap()
        .access_token;
    let validate = async || world.validator.validate(&token).await.unwrap();
    validate().await;
    next_second().await;

    let alice = world.path_of("/users", "username", "alice").await;
    world
        .change("PUT", &alice, json!({"firstName": "Alicia"}))
        .await;
    eventually("it has been checked again", async || {
        validate().await.given_name() == Some("Alicia")
    })
    .await;
    assert_eq!(validate().await.groups().collect::<Vec<_>>(), ["/staff"]);
}

async fn a_session_that_ends_by_another_action_takes_its_tokens(keycloak: Keycloak) {
    let mut world = World::start(&keycloak, Setup::default()).await;
    let source = world.accepted("web", "alice", "openid").await;
    let form = [
        ("subject_token", &*source.access_token),
        (
            "subject_token_type",
            "urn:ietf:params:oauth:token-type:access_token",
        ),
    ];
    let exchanged = world.grant(
        "service",
        "urn:ietf:params:oauth:grant-type:token-exchange",
        &form,
    );
    let exchanged = exchanged.await.unwrap();
    assert!(world.is_admin(&exchanged).await);
    world
        .realm
        .post("revoke", "web", &[("token", &source.refresh_token)])
        .await
        .expect(200);
    world.refuses(&exchanged).await;

    let management = world
        .path_of("/clients", "clientId", "realm-management")
        .await;
    let role = world
        .get(&format!("{management}/roles/impersonation"))
        .await;
    let dave = world.path_of("/users", "username", "dave").await;
    let mappings = format!("{dave}/role-mappings/clients/{}", last_segment(&management));
    world.change("POST", &mappings, json!([role])).await;
    next_second().await;
    next_second().await;
    let own = world.browser_login("web", "dave", "openid").await.unwrap();
    assert!(world.is_admin(&own).await);
    let bob = world.path_of("/users", "username", "bob").await;
    let url = format!(
        "{}/admin/realms/{}{bob}/impersonation",
        keycloak.url, world.realm.name
    );
    let browser = world.browsers.get_mut("dave").unwrap();
    browser
        .send(Call::post(url).bearer(&own.access_token))
        .await
        .expect(200);
    world.refuses(&own).await;
}

#[tokio::test]
#[ignore = "needs Keycloak 26.4: run scripts/test"]
async fn an_inactive_token_with_no_audience_is_refused_from_the_start_on_26_4() {
    let keycloak = Keycloak::real(Version::V26_4);
    let realm = keycloak.realm_with(|realm: &mut Value| {
        (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(true), json!(true));
        realm["clients"][0]["protocolMappers"] = json!([]);
        tower_keycloak_tests::give_rights(realm, "api", &["view-events"]);
    });
    let realm = realm.await;
    let token = realm.login("unmapped", "alice").await.access_token;
    realm
        .change_client("unmapped", |client| client["enabled"] = json!(false))
        .await;
    let config = (realm.config("api").audience(["unmapped"])).revocations(RevocationList::new());
    let poller = EventPoller::new(&config).unwrap().spawn();
    poller.started().await;
    let refusal = Validator::new(&config).unwrap().validate(token).await;
    assert_eq!(refusal.unwrap_err().status(), 401);
}
