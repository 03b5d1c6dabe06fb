//! What the test kit has that no server does.

use std::time::Duration;

use axum::routing::get;
use axum::{Extension, Router};
use tower_keycloak::Validator;
use tower_keycloak::admin::{
    ActionEmail, AdminClient, AdminError, Method, NewInvitation, NewOrganization, NewUser,
    ProtocolMapper,
};
use tower_keycloak::login::Session;
use tower_keycloak::oauth::OAuthClient;
use tower_keycloak::roles::RolePolicy;
use tower_keycloak_testkit::Token;

use super::*;

#[tokio::test]
async fn what_the_mock_lacks_it_says() {
    let realm = FakeRealm::start().await;
    let admin = AdminClient::new(&realm.config()).unwrap();
    for call in [
        admin.raw(Method::GET, &["identity-provider", "instances"]),
        admin.raw(Method::DELETE, &["events"]),
        admin.raw(Method::GET, &["users"]).query("createdBefore", 1),
    ] {
        let error = call.send().await.unwrap_err();
        assert!(
            matches!(&error, AdminError::Unsupported(words) if words.starts_with("the mock does not implement this: ")),
            "{error:?}"
        );
    }
    assert!(matches!(
        admin.users().get("nobody").await,
        Err(AdminError::NotFound(_))
    ));

    let client = OAuthClient::new(&realm.config()).unwrap();
    client.client_credentials().await.unwrap();
    assert!(realm.unimplemented().is_empty());
    let mapper = ProtocolMapper::new("pairwise", "oidc-sha256-pairwise-sub-mapper");
    admin.clients().mappers("api").add(&mapper).await.unwrap();
    client.client_credentials().await.unwrap();
    assert_eq!(
        realm.unimplemented(),
        ["the mock does not implement this: the mapper `oidc-sha256-pairwise-sub-mapper`"]
    );
}

#[tokio::test]
async fn the_links_in_captured_emails_can_be_followed() {
    let realm = FakeRealm::start().await;
    let (admin, client) = (
        AdminClient::new(&realm.config()).unwrap(),
        OAuthClient::new(&realm.config()).unwrap(),
    );
    let (users, organizations) = (admin.users(), admin.organizations());
    let ada = NewUser::new("ada")
        .email("ada@x.test")
        .first_name("Ada")
        .last_name("King");
    let ada = users.create(&ada).await.unwrap();
    let acme = organizations
        .create(&NewOrganization::new("acme", "Acme"))
        .await
        .unwrap();
    users
        .send_action_email(&ada, &ActionEmail::update_password())
        .await
        .unwrap();
    for address in ["ada@x.test", "new@x.test"] {
        organizations
            .invite(&acme, &NewInvitation::new(address))
            .await
            .unwrap();
    }

    let emails = realm.emails();
    for email in &emails {
        realm.follow_link(email, "chosen").unwrap();
    }
    for name in ["ada", "new@x.test"] {
        client.password(name, "chosen").await.unwrap();
    }
    assert!(users.get(&ada).await.unwrap().email_verified);
    let members = organizations.members(&acme).into_vec().await.unwrap();
    assert_eq!(
        members
            .iter()
            .map(|member| member.is_managed())
            .collect::<Vec<_>>(),
        [false, true]
    );
    assert!(realm.follow_link(&emails[2], "again").is_err());
    realm
        .keycloak()
        .clock()
        .advance(Duration::from_secs(13 * 3600));
    assert!(realm.follow_link(&emails[0], "late").is_err());
}

#[tokio::test]
async fn a_handler_gets_a_made_session() {
    let realm = FakeRealm::start().await;
    let session = realm
        .session(Token::user("alice").realm_roles(["admin"]))
        .await;
    let handler = get(async |session: Session| session.access_token().to_owned());
    let app = Router::new().route("/", handler).layer(Extension(session));
    let token = Call::get("/").to(&app).await.expect(200).text;
    let validator = Validator::new(&realm.config()).unwrap();
    assert!(validator.validate(&token).await.unwrap().has_role("admin"));
}

#[tokio::test]
async fn a_token_has_groups_and_organizations_in_either_shape() {
    let realm = FakeRealm::start().await;
    let token = Token::user("a")
        .groups(["/staff"])
        .organization("a")
        .organization("b");
    assert!(token.clone().principal().groups().eq(["/staff"]));
    assert_eq!(
        claims_of(&realm.sign(token.clone()))["organization"],
        json!(["a", "b"])
    );
    let detailed = token
        .organization_with("b", json!({"id": "2"}))
        .organization("c");
    assert_eq!(
        claims_of(&realm.sign(detailed))["organization"],
        json!({"a": {}, "b": {"id": "2"}, "c": {}})
    );
}

#[test]
fn a_principal_has_the_roles_of_the_only_client_that_is_named() {
    let token = Token::user("a").client_roles("orders-api", ["clerk"]);
    assert!(token.clone().principal().has_role("clerk"));
    assert!(
        token
            .clone()
            .principal_with(RolePolicy::default().implies("clerk", ["guest"]))
            .has_role("guest")
    );
    assert!(
        !token
            .clone()
            .principal_with(RolePolicy::empty().realm())
            .has_role("clerk")
    );
    assert!(
        !token
            .clone()
            .for_client("wiki")
            .principal()
            .has_role("clerk")
    );
    assert!(
        !token
            .client_roles("api", ["editor"])
            .principal()
            .has_role("clerk")
    );
}

#[test]
#[should_panic(expected = "name this service's own with `Token::for_client`")]
fn a_principal_with_roles_of_several_clients_needs_one_named() {
    drop(
        Token::user("a")
            .client_roles("one", ["x"])
            .client_roles("two", ["y"])
            .principal(),
    );
}
