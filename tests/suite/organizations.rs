//! Membership of organizations, and what a member holds in each.

use axum::routing::get;
use axum::{Extension, Router};
use serde_json::{Value, json};
use tower_keycloak::roles::{Requirement, RolePolicy, Source};
use tower_keycloak::{
    CurrentOrganization, Keycloak as Setup, OrganizationLayer, Principal, Validator,
};
use tower_keycloak_testkit::Token;
use tower_keycloak_tests::{
    Call, Keycloak, Realm, Version, eventually, give_rights, on_real_keycloak,
};

on_real_keycloak!(
    every_shape_of_the_mapper_is_read,
    a_removed_member_is_refused_with_their_old_token,
);

fn member_of(claim: Value) -> Principal {
    Token::user("alice")
        .claim("organization", claim)
        .principal()
}

fn routes(guard: OrganizationLayer) -> Router {
    let alias = async |organization: CurrentOrganization| organization.alias().to_owned();
    let inner = Router::new().route("/me", get(alias)).route_layer(guard);
    Router::new().nest("/orgs/{alias}", inner)
}

#[tokio::test]
async fn the_guard_decides_on_the_alias_that_the_handler_sees() {
    let user = member_of(json!(["acme", "café", "a%41", "a\"b"]));
    let app = routes(OrganizationLayer::on_path("alias")).layer(Extension(user));
    let ask = async |alias: &str| Call::get(format!("/orgs/{alias}/me")).to(&app).await;
    for (written, alias) in [
        ("acme", "acme"),
        ("%61cme", "acme"),
        ("caf%C3%A9", "café"),
        ("caf%c3%a9", "café"),
        ("a%2541", "a%41"),
        ("a%22b", "a\"b"),
    ] {
        assert_eq!(ask(written).await.expect(200).text, alias);
    }
    for other in [
        "ACME", "acm", "acme%20", "acme%00", "%2561cme", "a%41", "acme%2Fx", "%FF", "*",
    ] {
        ask(other).await.expect(403);
    }
    (ask("globex").await).expect_error(403, "Requires one of organizations: globex");
    assert!(ask(&"%C3%A9".repeat(5000)).await.expect(403).text.len() < 1100);
}

#[tokio::test]
async fn mistakes_in_wiring_are_no_403() {
    let user = || Extension(member_of(json!(["acme"])));
    let status = async |app: Router| Call::get("/orgs/acme/me").to(&app).await.status;
    let guarded = |parameter| routes(OrganizationLayer::on_path(parameter));
    assert_eq!(status(guarded("org").layer(user())).await, 503);
    assert_eq!(status(guarded("alias")).await, 500);
    let unguarded = Router::new().route("/orgs/acme/me", get(async |_: CurrentOrganization| ()));
    assert_eq!(status(unguarded.layer(user())).await, 500);
}

#[tokio::test]
async fn a_role_counts_only_where_it_is_held() {
    let admin = json!({"realm_access": {"roles": ["admin"]}, "groups": ["/admins"]});
    let user = Token::user("alice")
        .realm_roles(["billing"])
        .claim("organization", json!({"acme": admin, "globex": {}}))
        .principal_with(RolePolicy::default().implies("admin", ["clerk"]));
    assert!(!user.has_role("admin") && user.groups().next().is_none());

    let role = |name| Requirement::any_role([name]);
    for (requirement, in_acme) in [
        (role("admin"), true),
        (role("clerk").from_source(Source::Realm), true),
        (role("admin").from_source(Source::Client("api")), false),
        (role("billing"), false),
        (Requirement::any_group(["/admins"]), true),
        (
            Requirement::all_of([role("admin"), Requirement::any_scope(["email"])]),
            true,
        ),
    ] {
        let guard = OrganizationLayer::on_path("alias").require(requirement.clone());
        let app = routes(guard).layer(Extension(user.clone()));
        for (alias, passes) in [("acme", in_acme), ("globex", false), ("other", false)] {
            let answer = Call::get(format!("/orgs/{alias}/me")).to(&app).await;
            answer.expect(if passes { 200 } else { 403 });
            let fixed = requirement.clone().in_organization(alias);
            assert_eq!(user.meets(&fixed), passes, "{fixed}");
        }
    }

    let by_header = OrganizationLayer::on(|request| {
        Some(request.headers.get("x-org")?.to_str().ok()?.to_owned())
    });
    let twice = by_header.clone().require(role("x")).require(role("admin"));
    for (guard, header, status) in [
        (&by_header, "x-org", 200),
        (&by_header, "x-other", 403),
        (&twice, "x-org", 403),
    ] {
        let app = routes(guard.clone()).layer(Extension(user.clone()));
        let call = Call::get("/orgs/any/me").header(header, "acme");
        call.to(&app).await.expect(status);
    }
}

#[test]
fn an_attribute_is_never_an_id_or_a_role() {
    let attributes = json!({
        "id": ["x"], "domain": ["x"], "realm_access": ["admin"], "roles": ["admin"],
        "scope": ["admin"], "groups": ["admin"],
    });
    let user = Token::user("alice")
        .claim("organization", json!({"acme": attributes}))
        .principal_with(RolePolicy::default().scope().groups().claim("roles"));
    let acme = user.organization("acme").unwrap();
    assert_eq!((acme.id(), acme.domain()), (None, None));
    assert_eq!((acme.attribute("id"), acme.roles().count()), (Some("x"), 0));
}

#[test]
fn odd_claims_give_no_membership() {
    for odd in [
        json!(null),
        json!(7),
        json!(""),
        json!([]),
        json!({}),
        json!([["acme"], 1]),
    ] {
        assert_eq!(member_of(odd.clone()).organizations().count(), 0, "{odd}");
    }
    assert!(!member_of(json!("acme")).meets(&Requirement::any_organization([""; 0])));
}

/// alice is in `acme` and `Globex`, and bob in `acme`.
async fn realm_with_organizations(keycloak: &Keycloak) -> Realm {
    let realm = keycloak.realm_with(|realm| {
        realm["organizationsEnabled"] = json!(true);
        (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(true), json!(true));
        give_rights(realm, "api", &["view-events", "view-users"]);
        realm["organizations"] = json!([
            {
                "name": "Acme", "alias": "acme", "domains": [{"name": "example.test"}],
                "attributes": {"plan": ["gold"], "regions": ["eu", "us"]},
                "members": [{"username": "alice"}, {"username": "bob"}],
            },
            {
                "name": "Globex", "alias": "Globex", "domains": [{"name": "globex.test"}],
                "members": [{"username": "alice"}],
            },
        ]);
    });
    realm.await
}

async fn token(realm: &Realm, user: &str, scope: &str) -> String {
    let form = [
        ("grant_type", "password"),
        ("scope", scope),
        ("username", user),
        ("password", &format!("{user}-password")),
    ];
    let answer = realm.post("token", "spa", &form).await;
    answer.expect(200).string("access_token")
}

/// The id of the first thing at this admin path that has that value in that field.
pub async fn id_of(realm: &Realm, path: &str, field: &str, value: &str) -> String {
    let all: Vec<Value> = realm.admin("GET", path, None).await.parse();
    let found = all.iter().find(|one| one[field] == value).unwrap();
    found["id"].as_str().unwrap().into()
}

async fn mappers_path(realm: &Realm) -> String {
    let scope = id_of(realm, "/client-scopes", "name", "organization").await;
    format!("/client-scopes/{scope}/protocol-mappers/models")
}

async fn add_mapper(realm: &Realm, kind: &str, mut config: Value) {
    config["access.token.claim"] = json!("true");
    config["introspection.token.claim"] = json!("true");
    let mapper = json!({
        "name": kind, "protocol": "openid-connect", "protocolMapper": kind, "config": config,
    });
    let path = mappers_path(realm).await;
    realm.admin("POST", &path, Some(mapper)).await.expect(201);
}

async fn every_shape_of_the_mapper_is_read(keycloak: Keycloak) {
    let realm = realm_with_organizations(&keycloak).await;
    let validator = Validator::new(&realm.config("api")).unwrap();
    let log_in = async |user, scope| {
        let token = token(&realm, user, scope).await;
        validator.validate(token).await.unwrap()
    };
    let id = id_of(&realm, "/organizations", "alias", "acme").await;
    let mappers = mappers_path(&realm).await;
    let stock = realm.admin("GET", &mappers, None).await.json()[0].take();
    let set_options = async |options: &[(&str, &str)]| {
        let mut mapper = stock.clone();
        for (name, value) in options {
            mapper["config"][name] = json!(value);
        }
        let path = format!("{mappers}/{}", stock["id"].as_str().unwrap());
        realm.admin("PUT", &path, Some(mapper)).await.expect(204);
    };

    for (scope, words) in [
        ("openid", "it takes the scope `organization`"),
        ("organization", "needs the scope `organization:*`"),
        ("organization:Globex", "are \"Globex\""),
    ] {
        let user = log_in("alice", scope).await;
        let refusal = user.require_organization("acme").unwrap_err();
        assert!(refusal.detail().unwrap().contains(words), "{refusal}");
    }

    let (with_id, with_attributes, with_domain) = (
        ("addOrganizationId", "true"),
        ("addOrganizationAttributes", "true"),
        ("addOrganizationDomain", "true"),
    );
    let single = ("multivalued", "false");
    for options in [
        &[][..],
        &[("jsonType.label", "JSON")],
        &[single],
        &[with_id],
        &[with_attributes],
        &[with_id, with_attributes, with_domain],
    ] {
        set_options(options).await;
        let bob = log_in("bob", "organization").await;
        assert!(bob.organizations().eq(["acme"]), "{options:?}");
        let acme = bob.organization("acme").unwrap();
        assert_eq!(acme.id(), options.contains(&with_id).then_some(&*id));
        let has_attributes = options.contains(&with_attributes);
        assert_eq!(acme.attribute("plan"), has_attributes.then_some("gold"));
        let values = acme.attributes().flat_map(|(_, values)| values).count();
        assert_eq!(values, if has_attributes { 3 } else { 0 });
        let has_domain = options.contains(&with_domain) && keycloak.version == Version::V26_7;
        assert_eq!(acme.domain(), has_domain.then_some("example.test"));

        let alice = log_in("alice", "organization:*").await;
        let count = if options.contains(&single) { 1 } else { 2 };
        assert_eq!(alice.organizations().count(), count, "{options:?}");
    }

    set_options(&[("claim.name", "app.orgs"), with_id]).await;
    let policy = RolePolicy::default().organization_claim("app.orgs");
    let renamed = Validator::new(&realm.config("api").roles(policy)).unwrap();
    let bob = renamed.validate(token(&realm, "bob", "organization").await);
    let bob = bob.await.unwrap();
    assert_eq!(bob.organization("acme").unwrap().id(), Some(&*id));

    // A second mapper for the same claim.
    set_options(&[]).await;
    let second = json!({"addOrganizationId": "true", "multivalued": "true"});
    add_mapper(&realm, "oidc-organization-membership-mapper", second).await;
    let bob = log_in("bob", "organization").await;
    assert!(bob.organizations().eq(["acme"]));
    assert_eq!(bob.organization("acme").unwrap().id(), Some(&*id));
}

/// Keycloak 26.7 writes this with two membership mappers and its group mapper, if it happens to
/// run them in an order that does not fail.
#[test]
fn an_object_that_became_a_key_is_no_alias() {
    let user = member_of(json!({r#"{"acme":{"id":"7"}}"#: {}, "acme": {"groups": ["/eu"]}}));
    assert!(user.organizations().eq(["acme"]));
    let acme = user.organization("acme").unwrap();
    assert!(acme.id() == Some("7") && acme.groups().eq(["/eu"]));
}

const GROUP_MAPPER: &str = "oidc-organization-group-membership-mapper";

async fn a_removed_member_is_refused_with_their_old_token(keycloak: Keycloak) {
    let realm = realm_with_organizations(&keycloak).await;
    let setup = Setup::builder(realm.config("api")).revocation();
    let setup = setup.build().unwrap();
    let app = routes(OrganizationLayer::on_path("alias")).layer(setup.layer());
    let token = token(&realm, "alice", "organization:*").await;
    let status = async |alias| {
        let call = Call::get(format!("/orgs/{alias}/me")).bearer(&token);
        call.to(&app).await.status
    };
    assert_eq!((status("acme").await, status("Globex").await), (200, 200));

    let acme = id_of(&realm, "/organizations", "alias", "acme").await;
    let alice = id_of(&realm, "/users", "username", "alice").await;
    let membership = format!("/organizations/{acme}/members/{alice}");
    realm.admin("DELETE", &membership, None).await.expect(204);
    eventually("she is refused", async || status("acme").await == 403).await;
    assert_eq!(status("Globex").await, 200);
}

#[tokio::test]
#[ignore = "needs Keycloak 26.7: run scripts/test"]
async fn a_role_from_an_organizations_group_stays_in_that_organization() {
    let realm = realm_with_organizations(&Keycloak::real(Version::V26_7)).await;
    let acme = id_of(&realm, "/organizations", "alias", "acme").await;
    let bob = id_of(&realm, "/users", "username", "bob").await;
    let api = id_of(&realm, "/clients", "clientId", "api").await;
    let groups = format!("/organizations/{acme}/groups");
    let group = realm.admin("POST", &groups, Some(json!({"name": "admins"})));
    let group = format!("{groups}/{}", group.await.expect(201).string("id"));
    let membership = format!("{group}/members/{bob}");
    realm.admin("PUT", &membership, None).await.expect(204);
    for (role, container) in [
        ("/roles/admin".into(), "realm".into()),
        (
            format!("/clients/{api}/roles/editor"),
            format!("clients/{api}"),
        ),
    ] as [(String, String); 2]
    {
        let role = realm.admin("GET", &role, None).await.json();
        let path = format!("{group}/role-mappings/{container}");
        let answer = realm.admin("POST", &path, Some(json!([role]))).await;
        answer.expect(204);
    }
    add_mapper(
        &realm,
        GROUP_MAPPER,
        json!({"addGroupRoleMappings": "true"}),
    )
    .await;

    let setup = Setup::builder(realm.config("api")).revocation();
    let setup = setup.build().unwrap();
    let token = token(&realm, "bob", "organization").await;
    let user = setup.validator().validate(&token).await.unwrap();
    assert!(user.roles().map(|role| role.name()).eq(["viewer"]));
    assert_eq!(user.groups().count(), 0);
    let held = user.organization("acme").unwrap();
    let roles = held.roles().map(|role| (role.name(), role.source()));
    assert!(roles.eq([("admin", Source::Realm), ("editor", Source::Client("api"))]));
    assert!(held.groups().eq(["/admins"]));

    realm.admin("DELETE", &membership, None).await.expect(204);
    eventually("the role is gone", async || {
        let now = setup.validator().validate(&token).await.unwrap();
        !now.organization("acme").unwrap().has_role("admin")
    })
    .await;
    let ended = tokio::time::timeout(tower_keycloak_tests::PATIENCE, user.ended());
    assert!(ended.await.unwrap().detail().unwrap().contains("has lost"));
}
