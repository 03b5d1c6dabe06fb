//! Standard token exchange.

use super::*;

on_every_keycloak!(tokens_are_exchanged_like_this);

async fn tokens_are_exchanged_like_this(keycloak: Keycloak) {
    let realm = keycloak.realm_with(|realm| {
        realm["clients"][0]["attributes"] = json!({"standard.token.exchange.enabled": "true"});
    });
    let realm = realm.await;
    let exchange = async |client, token: &str, audience: Option<&str>| {
        let mut form = vec![
            (
                "grant_type",
                "urn:ietf:params:oauth:grant-type:token-exchange",
            ),
            (
                "subject_token_type",
                "urn:ietf:params:oauth:token-type:access_token",
            ),
            ("subject_token", token),
        ];
        form.extend(audience.map(|audience| ("audience", audience)));
        realm.post("token", client, &form).await
    };
    let bob = realm.login("spa", "bob").await;
    let original = claims_of(&bob.access_token);

    let wide = exchange("api", &bob.access_token, None)
        .await
        .expect(200)
        .json();
    assert!(wide.get("refresh_token").is_none());
    let claims = claims_of(wide["access_token"].as_str().unwrap());
    assert_eq!(
        [&claims["sub"], &claims["sid"]],
        [&original["sub"], &original["sid"]]
    );
    assert_eq!(
        (claims["azp"].as_str(), sorted(&claims["aud"])),
        (Some("api"), vec!["api", "stranger"])
    );
    let narrow = exchange("api", &bob.access_token, Some("stranger"))
        .await
        .string("access_token");
    assert_eq!(claims_of(&narrow)["aud"], "stranger");
    assert_eq!(
        realm.introspect("stranger", &narrow).await["sub"],
        original["sub"]
    );

    let not_for_api = realm.login("unmapped", "carol").await.access_token;
    for (client, token, audience, status, error) in [
        (
            "api",
            &*bob.access_token,
            Some("spa"),
            400,
            "invalid_request",
        ),
        (
            "api",
            &bob.access_token,
            Some("unknown"),
            400,
            "invalid_client",
        ),
        ("stranger", &bob.access_token, None, 400, "invalid_request"),
        ("api", &bob.id_token, None, 400, "invalid_request"),
        ("api", "junk", None, 400, "invalid_request"),
        ("api", &not_for_api, None, 403, "access_denied"),
    ] {
        exchange(client, token, audience)
            .await
            .expect_error(status, error);
    }

    realm.logout("spa", &bob).await;
    assert_eq!(realm.introspect("stranger", &narrow).await["active"], false);
    exchange("api", &bob.access_token, None)
        .await
        .expect_error(400, "invalid_request");
}
