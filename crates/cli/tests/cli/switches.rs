//! Each switch of the service's own client either works, or is named by `doctor`.

use serde_json::{Value, json};
use tower_keycloak_tests::{Keycloak, Version, give_rights, on_real_keycloak};

use crate::doctor::{diagnose, healthy};

on_real_keycloak!(a_switch_works_or_is_named);

enum Outcome {
    Works,
    /// From Keycloak's answers, with no right but the poller's.
    Fails(&'static str),
    /// From the client's representation, with `view-clients`.
    Warns(&'static str),
}

use Outcome::{Fails, Warns, Works};

/// A name with a dot is an attribute's.
fn switches(version: Version) -> Vec<(&'static str, Value, Outcome)> {
    let on = || json!("true");
    let since_26_7 = |outcome| {
        if version == Version::V26_7 {
            outcome
        } else {
            Works
        }
    };
    vec![
        // Settings
        ("name", json!("Orders"), Works),
        ("enabled", json!(false), Fails("a disabled one")),
        ("protocol", json!("saml"), Fails("a SAML client")),
        ("publicClient", json!(true), Fails("Client authentication")),
        ("bearerOnly", json!(true), Fails("Bearer-only")),
        ("standardFlowEnabled", json!(false), Fails("Standard flow")),
        (
            "serviceAccountsEnabled",
            json!(false),
            Fails("Service account roles"),
        ),
        (
            "redirectUris",
            json!(["https://other.example/*"]),
            Fails("Valid redirect URIs"),
        ),
        (
            "fullScopeAllowed",
            json!(false),
            Fails("Full scope allowed"),
        ),
        ("implicitFlowEnabled", json!(true), Works),
        ("authorizationServicesEnabled", json!(true), Works),
        ("consentRequired", json!(true), Warns("Consent required")),
        (
            "frontchannelLogout",
            json!(true),
            Warns("Front channel logout"),
        ),
        ("standard.token.exchange.enabled", on(), Works),
        ("oauth2.device.authorization.grant.enabled", on(), Works),
        ("oidc.ciba.grant.enabled", on(), Works),
        ("pkce.code.challenge.method", json!("S256"), Works),
        (
            "pkce.code.challenge.method",
            json!("plain"),
            Fails("PKCE Method"),
        ),
        (
            "dpop.bound.access.tokens",
            on(),
            Fails("Require DPoP bound tokens"),
        ),
        ("backchannel.logout.revoke.offline.tokens", on(), Works),
        // Credentials
        ("secret", json!("another"), Fails("a wrong secret")),
        (
            "client.secret.expiration.time",
            json!("5"),
            Fails("an expired one"),
        ),
        (
            "clientAuthenticatorType",
            json!("client-jwt"),
            Fails("KEYCLOAK_CLIENT_KEY_FILE"),
        ),
        (
            "clientAuthenticatorType",
            json!("client-secret-jwt"),
            Fails("secret_jwt"),
        ),
        (
            "clientAuthenticatorType",
            json!("client-x509"),
            Fails("X509 Certificate"),
        ),
        (
            "client.secret.authentication.allowed.method",
            json!("client_secret_post"),
            since_26_7(Fails("KEYCLOAK_CLIENT_AUTH=post")),
        ),
        // Advanced
        ("access.token.signed.response.alg", json!("ES256"), Works),
        (
            "access.token.signed.response.alg",
            json!("HS256"),
            Fails("Access token signature algorithm"),
        ),
        ("id.token.signed.response.alg", json!("PS384"), Works),
        (
            "id.token.signed.response.alg",
            json!("HS256"),
            Fails("ID token signature algorithm"),
        ),
        (
            "id.token.encrypted.response.alg",
            json!("RSA-OAEP"),
            Fails("ID token encryption"),
        ),
        ("user.info.response.signature.alg", json!("RS256"), Works),
        (
            "user.info.encrypted.response.alg",
            json!("RSA-OAEP"),
            Warns("User info response encryption"),
        ),
        ("request.object.signature.alg", json!("RS256"), Works),
        (
            "request.object.required",
            json!("request only"),
            Fails("Request object required"),
        ),
        (
            "request.object.required",
            json!("request or request_uri"),
            Fails("Request object required"),
        ),
        ("authorization.signed.response.alg", json!("RS256"), Works),
        ("exclude.session.state.from.auth.response", on(), Works),
        (
            "exclude.issuer.from.auth.response",
            on(),
            Fails("Exclude Issuer"),
        ),
        (
            "use.refresh.tokens",
            json!("false"),
            Warns("Use refresh tokens"),
        ),
        ("client_credentials.use_refresh_token", on(), Works),
        ("token.response.type.bearer.lower-case", on(), Works),
        ("access.token.header.type.rfc9068", on(), Works),
        (
            "access.token.lifespan",
            json!("7200"),
            Warns("Access Token Lifespan"),
        ),
        (
            "tls.client.certificate.bound.access.tokens",
            on(),
            Fails("Mutual TLS"),
        ),
        ("require.pushed.authorization.requests", on(), Works),
        (
            "client.use.lightweight.access.token.enabled",
            on(),
            Fails("lightweight"),
        ),
        (
            "client.introspection.response.allow.jwt.claim.enabled",
            on(),
            Works,
        ),
    ]
}

async fn a_switch_works_or_is_named(keycloak: Keycloak) {
    let (switches, site) = (switches(keycloak.version), "https://orders.example");
    let id = |index| format!("client{index}");
    let realm = healthy(&keycloak, |realm| {
        for (index, (name, value, outcome)) in switches.iter().enumerate() {
            let mut client = json!({
                "clientId": id(index), "secret": "api-secret", "publicClient": false,
                "serviceAccountsEnabled": true, "directAccessGrantsEnabled": true, "fullScopeAllowed": true,
                "redirectUris": [format!("{site}/auth/callback")],
                "attributes": {"backchannel.logout.url": format!("{site}/backchannel-logout")},
            });
            match name.contains('.') {
                true => client["attributes"][name] = value.clone(),
                false => client[name] = value.clone(),
            }
            realm["clients"].as_array_mut().unwrap().push(client);
            match outcome {
                Fails(_) => give_rights(realm, &id(index), &["view-events"]),
                _ => give_rights(realm, &id(index), &["view-events", "view-clients"]),
            }
        }
    });
    let realm = realm.await;
    let mut wrong = Vec::new();
    for (index, (name, value, outcome)) in switches.iter().enumerate() {
        let (id, arguments) = (id(index), ["--revocation", "--browser-login", site]);
        let lines = async |status| {
            diagnose(
                &realm,
                &[("KEYCLOAK_CLIENT_ID", &id)],
                &arguments,
                "",
                status,
            )
            .await
        };
        let failures = lines("failure").await;
        let warnings = match outcome {
            Fails(_) => String::new(),
            _ => lines("warning").await,
        };
        let is_right = match outcome {
            Works => failures.is_empty() && warnings.is_empty(),
            Fails(words) => failures.contains(words),
            Warns(words) => failures.is_empty() && warnings.contains(words),
        };
        if !is_right {
            wrong.push(format!("{name} = {value}:\n{failures}{warnings}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
