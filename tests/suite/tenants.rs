//! Many issuers behind one layer, and making their realms.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::FutureExt;
use serde_json::json;
use tower_keycloak::admin::{AdminClient, Provisioner, RealmStatus};
use tower_keycloak::extend::{Credential, TenantResolver, Verifier, async_trait};
use tower_keycloak::roles::RolePolicy;
use tower_keycloak::{
    Cause, Config, Origin, Principal, Provider, Refusal, Tenants, Validation, Validator,
};
use tower_keycloak_testkit::{FakeRealm, Outage, Token};
use tower_keycloak_tests::{Call, Keycloak, eventually, on_every_keycloak, settle, unique};
use wiremock::matchers::path;
use wiremock::{Mock, MockServer, ResponseTemplate};

on_every_keycloak!(provisioning_can_be_repeated_and_resumed);

/// As the auth layer asks.
pub async fn verify(tenants: &Tenants, token: &str) -> Result<Principal, Cause> {
    let result = match tenants.verify_now(Credential::bearer(token)) {
        Some(result) => result,
        None => tenants.verify(Credential::bearer(token)).await,
    };
    result.map_err(|refusal| refusal.cause())
}

#[tokio::test]
async fn each_tenant_has_its_own_rules_and_its_own_outages() {
    let (own, one, two, unknown) = tokio::join!(
        FakeRealm::start(),
        FakeRealm::start(),
        FakeRealm::start(),
        FakeRealm::start()
    );
    let tenants = Tenants::new(&own.config()).unwrap();
    tenants
        .insert(
            "one",
            one.config()
                .audience(["shop"])
                .roles(RolePolicy::empty().scope()),
        )
        .unwrap();
    tenants
        .insert("two", two.config().validation(Validation::Introspect))
        .unwrap();
    for taken in [own.config(), one.config()] {
        assert_eq!(
            tenants.insert("three", taken).unwrap_err().variable(),
            "KEYCLOAK_ISSUER"
        );
    }

    assert!(
        tenants.insert("two", one.config()).is_err(),
        "nor can a tenant move to a taken issuer"
    );

    let alice = || Token::user("alice").realm_roles(["admin"]);
    let (of_own, of_one) = (own.sign(alice()), one.sign(alice().claim("aud", "shop")));
    for _cold_then_cached in 0..2 {
        let (platform, guest) = (
            verify(&tenants, &of_own).await.unwrap(),
            verify(&tenants, &of_one).await.unwrap(),
        );
        assert_eq!(
            (platform.origin(), guest.origin()),
            (&Origin::Own, &Origin::Tenant("one".into()))
        );
        assert!(
            platform.has_role("admin")
                && !guest.has_role("admin")
                && guest.identity() != platform.identity()
        );
    }
    assert_eq!(
        tenants.own().validate(&of_one).await.unwrap_err().cause(),
        Cause::WrongIssuer,
        "the cache is shared, the results are not"
    );
    assert_eq!(
        verify(&tenants, &one.sign(alice())).await.unwrap_err(),
        Cause::WrongAudience
    );
    assert_eq!(
        verify(&tenants, &one.sign(alice().claim("iss", own.issuer())))
            .await
            .unwrap_err(),
        Cause::UnknownKey
    );
    verify(&tenants, &two.sign(alice())).await.unwrap();
    assert_eq!(two.keycloak().requests_to("/introspect"), 1);

    assert_eq!(
        verify(&tenants, &unknown.sign(alice()))
            .now_or_never()
            .unwrap()
            .unwrap_err(),
        Cause::WrongIssuer
    );
    assert_eq!(unknown.keycloak().requests_to(""), 0);

    two.keycloak().set_outage(Some(Outage::Hang));
    let stuck = two.sign(alice());
    let mut waiting: Vec<_> = (0..50)
        .map(|_| Box::pin(verify(&tenants, &stuck)))
        .collect();
    assert!(
        waiting
            .iter_mut()
            .all(|request| request.now_or_never().is_none())
    );
    verify(&tenants, &one.sign(alice().claim("aud", "shop")))
        .now_or_never()
        .unwrap()
        .unwrap();
}

type Listed = Vec<(String, Config)>;

#[derive(Clone, Default)]
struct Directory(Arc<Mutex<Option<Listed>>>);

#[async_trait]
impl TenantResolver for Directory {
    async fn tenants(&self) -> Result<Vec<(String, Config)>, Refusal> {
        self.0
            .lock()
            .unwrap()
            .clone()
            .ok_or(Refusal::new(Cause::Unavailable))
    }
}

#[tokio::test]
async fn tenants_come_change_and_go_while_running() {
    let (own, acme) = (FakeRealm::start().await, FakeRealm::start().await);
    let (tenants, directory) = (Tenants::new(&own.config()).unwrap(), Directory::default());
    let list = |config: Option<Config>| {
        *directory.0.lock().unwrap() = Some(
            config
                .map(|config| ("acme".into(), config))
                .into_iter()
                .collect(),
        )
    };
    let token = acme.sign(Token::user("alice"));
    let becomes = async |cause| {
        eventually("the list is followed", async || {
            verify(&tenants, &token).await.err() == cause
        })
        .await
    };
    assert!(
        tenants
            .follow(directory.clone(), Duration::ZERO)
            .await
            .is_err()
    );
    list(None);
    let _following = tenants
        .follow(directory.clone(), Duration::from_millis(10))
        .await
        .unwrap();

    list(Some(acme.config()));
    becomes(None).await;
    let held = verify(&tenants, &token).await.unwrap();
    settle().await;
    *directory.0.lock().unwrap() = None;
    settle().await;
    assert!(verify(&tenants, &token).await.is_ok() && held.ended().now_or_never().is_none());
    assert_eq!(
        acme.keycloak().requests_to("/certs"),
        1,
        "an unchanged tenant is kept"
    );

    list(Some(acme.config().audience(["other"])));
    becomes(Some(Cause::WrongAudience)).await;
    list(Some(acme.config()));
    becomes(None).await;
    list(None);
    becomes(Some(Cause::WrongIssuer)).await;
    assert_eq!(held.ended().await.cause(), Cause::Revoked);
}

#[tokio::test]
async fn an_issuer_that_is_not_keycloak_works_through_discovery() {
    let (signer, server) = (FakeRealm::start().await, MockServer::start().await);
    let keys = Call::get(format!("{}/protocol/openid-connect/certs", signer.issuer()))
        .send()
        .await
        .json();
    for issuer in [server.uri(), server.uri() + "/"] {
        server.reset().await;
        let discovery = json!({"issuer": issuer, "jwks_uri": format!("{}/.well-known/jwks.json", server.uri())});
        for (address, body) in [
            ("/.well-known/openid-configuration", &discovery),
            ("/.well-known/jwks.json", &keys),
        ] {
            Mock::given(path(address))
                .respond_with(ResponseTemplate::new(200).set_body_json(body))
                .mount(&server)
                .await;
        }
        let variables = [
            ("KEYCLOAK_PROVIDER", "OIDC"),
            ("KEYCLOAK_ISSUER", &issuer),
            ("KEYCLOAK_AUDIENCE", "https://app.example"),
        ];
        let validator = Validator::new(&Config::from_vars(variables).unwrap()).unwrap();
        let token = || {
            Token::user("user_2x")
                .claim("iss", &issuer)
                .without("typ")
                .without("aud")
                .claim("azp", "https://app.example")
        };
        assert_eq!(
            validator
                .validate(signer.sign(token()))
                .await
                .unwrap()
                .issuer(),
            issuer
        );
        for refused in [
            token().claim("azp", "https://evil.example"),
            token().claim("nonce", "n"),
            token().claim("typ", "ID"),
            token().claim("events", json!({})),
        ] {
            assert_eq!(
                validator
                    .validate(signer.sign(refused))
                    .await
                    .unwrap_err()
                    .status(),
                401
            );
        }
    }
    let config = Config::new(server.uri())
        .provider(Provider::Oidc)
        .audience(["api"])
        .client_id("api")
        .client_secret("s");
    assert_eq!(
        Validator::new(&config.clone().validation(Validation::Hybrid))
            .unwrap_err()
            .variable(),
        "KEYCLOAK_PROVIDER"
    );
    assert_eq!(
        AdminClient::new(&config).unwrap_err().variable(),
        "KEYCLOAK_PROVIDER"
    );
}

async fn provisioning_can_be_repeated_and_resumed(keycloak: Keycloak) {
    let master = keycloak.provisioner_config().await;
    for pattern in ["{id}", "m{id}", "ws", "a/{id}"] {
        assert!(
            Provisioner::new(&master, pattern, "api").is_err(),
            "{pattern}"
        );
    }
    let (provisioner, id) = (
        Provisioner::new(&master, "ws-{id}", "api").unwrap(),
        unique("t"),
    );
    let admin = AdminClient::new(&master)
        .unwrap()
        .in_realm(&format!("ws-{id}"));
    let status = async || provisioner.status(&id).await.unwrap();
    assert!(provisioner.provision("../master", [""; 0]).await.is_err());
    assert_eq!(status().await, RealmStatus::Missing);

    // As after a crash between the two steps.
    admin.realms().create(&format!("ws-{id}")).await.unwrap();
    assert_eq!(status().await, RealmStatus::Incomplete);
    for uri in [
        "https://a.example/*",
        "https://a.example/*",
        "https://b.example/*",
    ] {
        provisioner.provision(&id, [uri]).await.unwrap();
        let client = admin.clients().find("app").await.unwrap().unwrap();
        assert!(
            client.public_client && client.redirect_uris == [uri] && client.audiences().eq(["api"])
        );
        assert_eq!(status().await, RealmStatus::Active);
        provisioner.disable(&id).await.unwrap();
        assert_eq!(status().await, RealmStatus::Disabled);
    }
    assert_eq!(
        provisioner.config(&id).unwrap().issuer(),
        format!("{}/realms/ws-{id}", keycloak.url)
    );
    for _ in 0..2 {
        provisioner.delete(&id).await.unwrap();
    }
    assert_eq!(status().await, RealmStatus::Missing);

    provisioner
        .provision(&id, ["https://a.example/callback"])
        .await
        .unwrap();
    let settings = keycloak
        .admin("GET", &format!("/ws-{id}"), None)
        .await
        .json();
    provisioner.delete(&id).await.unwrap();
    assert_eq!(settings["revokeRefreshToken"], true);
}
