//! Keys like a stock realm's, made once. Making two RSA keys is a quarter of what a realm costs.

use std::sync::LazyLock;

use serde_json::{Value, json};

use crate::Folder;

pub(crate) const KEY_PROVIDERS: &str = "org.keycloak.keys.KeyProvider";

pub(crate) static STOCK_KEYS: LazyLock<Value> = LazyLock::new(|| {
    let folder = Folder::default();
    let rsa = |usage: &str, algorithm: &str| {
        folder.openssl("genrsa -traditional -out key.pem 2048");
        folder.openssl("req -x509 -key key.pem -subj /CN=test -out certificate.pem");
        json!({
            "privateKey": [folder.pem_body("key.pem")], "certificate": [folder.pem_body("certificate.pem")],
            "keyUse": [usage], "algorithm": [algorithm],
        })
    };
    let providers = [
        ("rsa-generated", rsa("SIG", "RS256")),
        ("rsa-enc-generated", rsa("ENC", "RSA-OAEP")),
        ("hmac-generated", json!({"algorithm": ["HS512"]})),
        ("aes-generated", json!({})),
    ];
    let component = |(provider, mut config): (&str, Value)| {
        config["priority"] = json!(["100"]);
        json!({"name": provider, "providerId": provider, "config": config})
    };
    providers.into_iter().map(component).collect()
});
