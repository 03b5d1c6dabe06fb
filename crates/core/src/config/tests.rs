use std::time::Duration;

use serde_json::json;

use crate::realm::Realm;
use crate::{Config, ConfigError, Validation, Validator};

const ISSUER: &str = "https://sso.example/realms/acme";

/// `lines` are `NAME=value`, without the `KEYCLOAK_` prefix, with `;` between them.
fn load(lines: &str) -> Result<Config, ConfigError> {
    let pairs = lines.split(';').filter_map(|line| line.split_once('='));
    Config::from_vars(pairs.map(|(name, value)| (format!("KEYCLOAK_{name}"), value)))
}

#[test]
fn the_issuer_is_found_however_it_is_typed() {
    for lines in [
        "ISSUER=https://sso.example/realms/acme/",
        "ISSUER= \"https://SSO.example:443//realms/acme\"\r",
        "ISSUER=https://sso.example/realms/acme/.well-known/openid-configuration",
        "URL='https://sso.example/';REALM=acme\r;ISSUER=",
        "URL=https://sso.example/realms/acme;REALM=/acme/",
        "URL=https://sso.example;ISSUER=https://sso.example/realms/acme",
    ] {
        assert_eq!(
            Realm::new(&load(lines).unwrap()).unwrap().issuer.as_str(),
            ISSUER,
            "{lines}"
        );
    }
}

#[test]
fn prefixes_and_odd_realm_names_carry_over() {
    let config = load("URL=https://sso.example/auth/;REALM=a b;INTERNAL_URL=http://[::1]:8080/kc/");
    let realm = Realm::new(&config.unwrap()).unwrap();
    assert_eq!(
        realm.issuer.as_str(),
        "https://sso.example/auth/realms/a%20b"
    );
    assert_eq!(realm.backend.as_str(), "http://[::1]:8080/kc/realms/a%20b");
}

#[test]
fn lists_flags_and_times_are_read_as_typed() {
    for audience in ["a,b", " a , b ,\r", "\"a, b\"", "\"a\", \"b\""] {
        let config = load(&format!("ISSUER={ISSUER};AUDIENCE={audience}")).unwrap();
        assert_eq!(config.audiences().unwrap(), ["a", "b"], "{audience}");
    }
    for (typed, meant) in [
        ("True", true),
        ("1", true),
        ("'yes'\r", true),
        ("NO", false),
    ] {
        let config = load(&format!("ISSUER={ISSUER};STRICT_AUDIENCE={typed}")).unwrap();
        assert_eq!(config.settings.strict_audience, meant, "{typed}");
    }
    let config = load(&format!(
        "ISSUER={ISSUER};JWT_LEEWAY=\"5\";JWKS_TTL=9s;VALIDATION=Introspect\r"
    ))
    .unwrap();
    assert_eq!(
        (
            config.settings.jwt_leeway.as_secs(),
            config.settings.jwks_ttl.as_secs()
        ),
        (5, 9)
    );
    assert_eq!(config.settings.validation, Validation::Introspect);
}

#[test]
fn the_defaults_are_as_documented() {
    let config = load(&format!("ISSUER={ISSUER};CLIENT_ID=api")).unwrap();
    assert_eq!(config.audiences().unwrap(), ["api"]);
    assert_eq!(
        (
            config.settings.jwt_leeway.as_secs(),
            config.settings.jwks_ttl.as_secs()
        ),
        (60, 300)
    );
    assert_eq!(config.settings.validation, Validation::Local);
}

#[test]
fn each_error_names_its_variable() {
    let good = format!("ISSUER={ISSUER};AUDIENCE=api");
    let cases = [
        ("".into(), "ISSUER"),
        ("URL=https://sso.example".into(), "REALM"),
        ("REALM=acme".into(), "URL"),
        ("URL=sso.example:8443;REALM=acme".into(), "URL"),
        (
            "URL=https://sso.example/realms/other;REALM=acme".into(),
            "URL",
        ),
        ("URL=https://sso.example;REALM=realms/acme".into(), "REALM"),
        ("ISSUER=https://sso.example".into(), "ISSUER"),
        (
            "ISSUER=http://sso.example/realms/acme;AUDIENCE=api".into(),
            "ISSUER",
        ),
        (format!("ISSUER={ISSUER}"), "AUDIENCE"),
        (
            format!("ISSUER={ISSUER};PROVIDER=oidc;CLIENT_ID=api"),
            "AUDIENCE",
        ),
        (format!("{good};URL=https://keycloak.internal"), "ISSUER"),
        (format!("{good};REALM=other"), "REALM"),
        (
            format!("{good};INTERNAL_URL=http://keycloak:8080"),
            "INTERNAL_URL",
        ),
        (
            format!("{good};INTERNAL_URL=http://localhost.example"),
            "INTERNAL_URL",
        ),
        (format!("{good};JWT_LEEWAY=-1"), "JWT_LEEWAY"),
        (format!("{good};JWT_LEEWAY=60000"), "JWT_LEEWAY"),
        (format!("{good};JWKS_TTL=5m"), "JWKS_TTL"),
        (format!("{good};JWKS_TTL=0"), "JWKS_TTL"),
        (format!("{good};TIMEOUT=nan"), "TIMEOUT"),
        (format!("{good};STRICT_AUDIENCE=maybe"), "STRICT_AUDIENCE"),
        (format!("{good};VALIDATION=remote"), "VALIDATION"),
        (format!("{good};ALGORITHMS=RS256,HS256"), "ALGORITHMS"),
        (format!("{good};ALGORITHMS=,"), "ALGORITHMS"),
        (
            format!("{good};VALIDATION=introspect;CLIENT_ID=api"),
            "CLIENT_SECRET",
        ),
        (format!("{good};CLIENT_SECRET=s"), "CLIENT_ID"),
    ];
    for (lines, variable) in cases {
        let error = load(&lines)
            .and_then(|config| Validator::new(&config))
            .unwrap_err();
        assert!(
            error
                .to_string()
                .starts_with(&format!("KEYCLOAK_{variable}: ")),
            "{lines}: {error}"
        );
    }
}

#[test]
fn plain_http_needs_loopback_or_the_setting() {
    for lines in [
        "ISSUER=http://localhost:8080/realms/a",
        "ISSUER=http://127.0.0.2/realms/a",
        "ISSUER=http://keycloak/realms/a;DANGEROUS_ALLOW_HTTP=yes",
    ] {
        assert!(Realm::new(&load(lines).unwrap()).is_ok(), "{lines}");
    }
}

#[test]
fn serde_takes_the_same_settings() {
    let config: Config = serde_json::from_value(json!({
        "url": "https://sso.example/", "realm": "acme", "audience": ["a", "b"],
        "jwt_leeway": 5, "timeout": 0.5, "strict_audience": true, "client_id": null,
    }))
    .unwrap();
    assert_eq!(Realm::new(&config).unwrap().issuer.as_str(), ISSUER);
    assert_eq!(config.audiences().unwrap(), ["a", "b"]);
    assert_eq!(
        (
            config.settings.jwt_leeway.as_secs(),
            config.settings.timeout
        ),
        (5, Duration::from_millis(500))
    );
    assert!(config.settings.strict_audience);

    for field in ["audiance", "jwt_leeway"] {
        let error =
            serde_json::from_value::<Config>(json!({"issuer": ISSUER, field: "x"})).unwrap_err();
        assert!(error.to_string().contains(field), "{error}");
    }
}

#[test]
fn secrets_stay_out_of_debug_output_and_errors() {
    let config = Config::new(ISSUER)
        .client_id("api")
        .client_secret("hunter2");
    let with_password = Config::new("https://me:hunter2@sso.example/realms/acme").client_id("api");
    let shown = format!(
        "{config:?} {:?} {with_password:?} {}",
        Validator::new(&config).unwrap(),
        Validator::new(&with_password).unwrap_err(),
    );
    assert!(!shown.contains("hunter2"), "{shown}");
}

#[test]
fn algorithms_are_read_in_any_case_and_keep_their_order() {
    use crate::Algorithm::{Ed25519, Ps256};
    let config = load(&format!("ISSUER={ISSUER};ALGORITHMS=eddsa, PS256")).unwrap();
    assert_eq!(
        config.for_realm("other").unwrap().settings.algorithms,
        [Ed25519, Ps256]
    );
}
