//! Each way for our client to authenticate, in every call that we make.

use std::time::Duration;

use serde_json::{Value, json};
use tower_keycloak::admin::AdminClient;
use tower_keycloak::oauth::{GrantErrorKind, OAuthClient};
use tower_keycloak::{Cause, ClientAuth, Config, Validation, Validator};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{Folder, Keycloak, Logs, Realm, Version, on_real_keycloak};

use super::{set, store_events};

on_real_keycloak!(
    every_call_works_with_every_credential,
    a_credential_that_does_not_fit_is_named,
    a_replaced_file_needs_no_restart,
);

const METHOD: &str = "client.secret.authentication.allowed.method";
const ALGORITHM: &str = "token.endpoint.auth.signing.alg";

async fn configure(realm: &Realm, settings: Value) {
    let stock = json!({
        "clientAuthenticatorType": "client-secret", METHOD: "", ALGORITHM: "",
        "use.jwks.string": "false",
    });
    let change = |client: &mut Value| [stock, settings].iter().for_each(|own| set(client, own));
    realm.change_client("api", change).await;
}

/// Makes `NAME.key`, and gives the settings of a client that takes it.
fn signed_jwt(folder: &Folder, name: &str, make: &str) -> Value {
    folder.openssl(&make.replace("FILE", &format!("{name}.key")));
    folder.openssl(&format!(
        "req -x509 -key {name}.key -subj /CN=api -out {name}.pem"
    ));
    let certificate = folder.pem_body(&format!("{name}.pem"));
    json!({"clientAuthenticatorType": "client-jwt", "jwt.credential.certificate": certificate})
}

const RSA: &str = "genrsa -out FILE 2048";
const P256: &str = "ecparam -genkey -name prime256v1 -out FILE";

async fn assert_every_call_works(config: Config, case: &str) {
    let config = config.validation(Validation::Introspect);
    let client = OAuthClient::new(&config).unwrap();
    let tokens = client
        .password("alice", "alice-password")
        .await
        .expect(case);
    let tokens = client
        .refresh(tokens.refresh_token().unwrap())
        .await
        .expect(case);
    let validator = Validator::new(&config).unwrap();
    validator.validate(tokens.access_token()).await.expect(case);
    client.revoke(tokens.access_token()).await.expect(case);
    client
        .logout(tokens.refresh_token().unwrap())
        .await
        .expect(case);
    let admin = AdminClient::new(&config).unwrap();
    admin.events().settings().await.expect(case);
}

async fn every_call_works_with_every_credential(keycloak: Keycloak) {
    let (realm, folder) = (keycloak.realm_with(store_events).await, Folder::default());
    let config = || realm.config("api");
    let with_key = |name: &str, make| {
        let settings = signed_jwt(&folder, name, make);
        (
            settings,
            config().client_key_file(folder.path(&format!("{name}.key"))),
        )
    };
    let secret_jwt =
        |algorithm| json!({"clientAuthenticatorType": "client-secret-jwt", ALGORITHM: algorithm});
    let (mut pinned, pss) = with_key("pss", "genrsa -traditional -out FILE 2048");
    pinned[ALGORITHM] = json!("PS256");
    let (internal, elsewhere) = with_key("internal", P256);
    let secret_file = folder.write("secret", "\u{feff}api-secret\r\n");
    for (settings, config) in [
        (
            json!({METHOD: "client_secret_basic"}),
            config().client_secret_file(secret_file),
        ),
        (
            json!({METHOD: "client_secret_post"}),
            config().client_auth(ClientAuth::Post),
        ),
        (secret_jwt(""), config().client_auth(ClientAuth::SecretJwt)),
        (
            secret_jwt("HS512"),
            config()
                .client_auth(ClientAuth::SecretJwt)
                .client_signing_algorithm("hs512"),
        ),
        with_key("rsa", RSA),
        (pinned, pss.client_signing_algorithm("PS256")),
        with_key("p256", P256),
        with_key(
            "p384",
            "genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-384 -out FILE",
        ),
        with_key("p521", "ecparam -genkey -noout -name secp521r1 -out FILE"),
    ] {
        configure(&realm, settings.clone()).await;
        assert_every_call_works(config, &settings.to_string()).await;
    }

    // Keycloak wants the name that it has at our URL for it, whether or not that name is fixed.
    configure(&realm, internal).await;
    let elsewhere = elsewhere.internal_url(keycloak.other_url());
    let client = OAuthClient::new(&elsewhere).unwrap();
    client.client_credentials().await.unwrap();
    let fixed = json!({"attributes": {"frontendUrl": keycloak.url}});
    realm.admin("PUT", "", Some(fixed)).await.expect(204);
    assert_every_call_works(elsewhere, "an internal URL").await;
}

async fn a_credential_that_does_not_fit_is_named(keycloak: Keycloak) {
    let (realm, folder) = (keycloak.realm().await, Folder::default());
    let token = realm.login("spa", "alice").await.access_token;
    let signed = signed_jwt(&folder, "right", P256);
    signed_jwt(&folder, "wrong", P256);
    let config = || realm.config("api").validation(Validation::Introspect);
    let with_key = |name| config().client_key_file(folder.path(name));
    let mut pinned = signed.clone();
    pinned[ALGORITHM] = json!("RS256");
    let mut cases = vec![
        (signed.clone(), config(), "Client Authenticator"),
        (signed, with_key("wrong.key"), "KEYCLOAK_CLIENT_KEY_FILE"),
        (
            pinned,
            with_key("right.key"),
            "KEYCLOAK_CLIENT_SIGNING_ALGORITHM",
        ),
        (json!({}), with_key("right.key"), "Client Authenticator"),
        (
            json!({"clientAuthenticatorType": "client-secret-jwt"}),
            config(),
            "KEYCLOAK_CLIENT_AUTH",
        ),
        (
            json!({"clientAuthenticatorType": "client-x509"}),
            config(),
            "Client Authenticator",
        ),
    ];
    if keycloak.version == Version::V26_7 {
        cases.push((
            json!({METHOD: "client_secret_post"}),
            config(),
            "KEYCLOAK_CLIENT_AUTH=post",
        ));
    }
    for (settings, config, named) in cases {
        configure(&realm, settings.clone()).await;
        let error = OAuthClient::new(&config)
            .unwrap()
            .client_credentials()
            .await
            .unwrap_err();
        assert_eq!(
            error.kind(),
            GrantErrorKind::Misconfigured,
            "{settings}: {error}"
        );
        assert!(error.to_string().contains(named), "{settings}: {error}");
        let refusal = Validator::new(&config)
            .unwrap()
            .validate(&token)
            .await
            .unwrap_err();
        assert_eq!(
            refusal.cause(),
            Cause::Misconfigured,
            "{settings}: {refusal}"
        );
    }
}

async fn a_replaced_file_needs_no_restart(keycloak: Keycloak) {
    let (realm, folder) = (keycloak.realm().await, Folder::default());
    let config = (realm.config("api")).client_secret_file(folder.write("secret", "api-secret\n"));
    let client = OAuthClient::new(&config).unwrap();
    client.client_credentials().await.unwrap();
    configure(&realm, json!({"secret": "a new $ecret"})).await;
    client.client_credentials().await.unwrap_err();
    folder.write("secret", "a new $ecret");
    client.client_credentials().await.unwrap();

    let logs = Logs::capture();
    folder.write("secret", "");
    client
        .client_credentials()
        .await
        .expect("half a write changes nothing");
    assert!(logs.lines_with("$ecret").is_empty());

    configure(&realm, signed_jwt(&folder, "client", P256)).await;
    let client = OAuthClient::new(&config.client_key_file(folder.path("client.key"))).unwrap();
    client.client_credentials().await.unwrap();
    configure(&realm, signed_jwt(&folder, "client", RSA)).await;
    client.client_credentials().await.unwrap();
}

/// Keycloak 26.4 has this as a preview feature, which is off.
#[tokio::test]
#[ignore = "needs Keycloak 26.7: run scripts/test"]
async fn a_kubernetes_token_is_sent_as_it_is_and_read_again() {
    const SUBJECT: &str = "system:serviceaccount:shop:api";
    let (cluster, folder) = (FakeRealm::start().await, Folder::default());
    let realm = Keycloak::real(Version::V26_7);
    let realm = realm.realm_with(|realm| {
        store_events(realm);
        let provider = json!({"alias": "cluster", "providerId": "kubernetes", "config": {"issuer": cluster.issuer()}});
        realm["identityProviders"] = json!([provider]);
        let settings = json!({
            "clientAuthenticatorType": "federated-jwt",
            "jwt.credential.issuer": "cluster", "jwt.credential.sub": SUBJECT,
        });
        set(&mut realm["clients"][0], &settings);
    });
    let realm = realm.await;
    let project = |age| {
        let token = Token::user(SUBJECT).claim("aud", &realm.issuer);
        folder.write("token", cluster.sign(token.age(Duration::from_secs(age))))
    };
    let config = realm.config("api").client_assertion_file(project(3600));
    let client = OAuthClient::new(&config).unwrap();
    let error = client.client_credentials().await.unwrap_err();
    assert!(
        error.to_string().contains("KEYCLOAK_CLIENT_ASSERTION_FILE"),
        "{error}"
    );
    project(0);
    client.client_credentials().await.unwrap();
    assert_every_call_works(config, "a Kubernetes token").await;
}

#[test]
fn credentials_that_cannot_work_stop_the_start() {
    let folder = Folder::default();
    folder.certificate("ec", "");
    folder.openssl("pkey -in ec.key -aes128 -passout pass:hunter2 -out locked.key");
    folder.openssl("genrsa -out weak.key 1024");
    folder.write("secret", "hunter2");
    folder.write("lines", "hunter2\nhunter3\n");
    folder.write("empty", "\n");
    for (typed, variable, words) in [
        (
            "SECRET=hunter2 SECRET_FILE=/secret",
            "SECRET_FILE",
            "keep one",
        ),
        ("SECRET=hunter2 KEY_FILE=/ec.key", "KEY_FILE", "keep one"),
        ("SECRET_FILE=/missing", "SECRET_FILE", "cannot be read"),
        ("SECRET_FILE=/empty", "SECRET_FILE", "is empty"),
        (
            "ASSERTION_FILE=/lines",
            "ASSERTION_FILE",
            "more than one line",
        ),
        ("KEY_FILE=/ec.pem", "KEY_FILE", "no private key"),
        ("KEY_FILE=/locked.key", "KEY_FILE", "passphrase"),
        ("KEY_FILE=/weak.key", "KEY_FILE", "2048 bits"),
        ("KEY_FILE=/ec.key AUTH=post", "AUTH", "does not fit"),
        (
            "KEY_FILE=/ec.key SIGNING_ALGORITHM=RS256",
            "SIGNING_ALGORITHM",
            "ES256",
        ),
        ("AUTH=secret_jwt", "SECRET", "is missing"),
        ("AUTH=private_key_jwt", "KEY_FILE", "is missing"),
        ("AUTH=hunter2", "AUTH", "expected basic"),
        ("ID= SECRET_FILE=/secret", "ID", "is missing"),
    ] {
        let typed_pairs = typed.split(' ').map(|pair| {
            let (name, value) = pair.split_once('=').unwrap();
            let path = value
                .strip_prefix('/')
                .map(|name| folder.path(name).display().to_string());
            (
                format!("KEYCLOAK_CLIENT_{name}"),
                path.unwrap_or(value.into()),
            )
        });
        let stock = [
            ("KEYCLOAK_ISSUER", "http://localhost/realms/acme"),
            ("KEYCLOAK_CLIENT_ID", "api"),
        ];
        let variables = stock
            .map(|(name, value)| (name.into(), value.into()))
            .into_iter();
        let config = Config::from_vars(variables.chain(typed_pairs));
        let error = config
            .and_then(|config| OAuthClient::new(&config))
            .unwrap_err();
        assert_eq!(
            error.variable(),
            format!("KEYCLOAK_CLIENT_{variable}"),
            "{typed}"
        );
        assert!(
            error.to_string().contains(words) && !error.to_string().contains("hunter"),
            "{error}"
        );
    }
}
