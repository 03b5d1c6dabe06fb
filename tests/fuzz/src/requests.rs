//! Headers and queries.

use axum::body::Body;
use axum::http::{HeaderValue, Request};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use percent_encoding::percent_decode_str;
use tower_keycloak::extend::{CredentialSource, Lookup};
use tower_keycloak::{TokenSources, under_tenant_path};
use url::Url;

use crate::world::{ISSUER, SITE, World};

fn found(sources: &TokenSources, request: Request<()>) -> Option<Vec<u8>> {
    match sources.find(&request.into_parts().0) {
        Lookup::Found(credential) => Some(credential.expose_token().into()),
        _ => None,
    }
}

pub fn authorization(_: &World, input: &[u8]) -> bool {
    let Ok(value) = HeaderValue::from_bytes(input) else {
        return false;
    };
    let request = |name| Request::get("/").header(name, &value).body(()).unwrap();
    let elsewhere = TokenSources::new()
        .websocket_protocol("bearer")
        .header("x-token".parse().unwrap());
    for token in ["sec-websocket-protocol", "x-token"]
        .iter()
        .filter_map(|name| found(&elsewhere, request(*name)))
    {
        assert!(token.is_empty() || input.windows(token.len()).any(|part| part == token));
    }

    let mut words = input.trim_ascii().splitn(2, u8::is_ascii_whitespace);
    let is_bearer = words
        .next()
        .is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"bearer"));
    let expected = is_bearer.then(|| words.next().unwrap_or_default().trim_ascii().to_vec());
    assert_eq!(
        found(&TokenSources::new(), request("authorization")),
        expected
    );
    is_bearer
}

/// No input is a session, and none breaks a route. It is taken if it has a token in `jwt`.
pub fn cookies(world: &World, input: &[u8]) -> bool {
    let Ok(value) = HeaderValue::from_bytes(input) else {
        return false;
    };
    let request = |method, path| {
        Request::builder()
            .method(method)
            .uri(path)
            .header("cookie", &value)
    };
    for routes in &world.logins {
        for (method, path, status) in [
            ("GET", "/session", 401),
            ("GET", "/login", 303),
            ("GET", "/callback?state=again.x", 400),
            ("POST", "/logout", 200),
        ] {
            assert_eq!(
                world
                    .call(routes, request(method, path).body(Body::empty()).unwrap())
                    .status(),
                status
            );
        }
    }
    let token = found(
        &TokenSources::new().cookie("jwt"),
        request("GET", "/").body(()).unwrap(),
    );
    token
        .inspect(|token| assert!(!token.is_empty() && !token.contains(&b';')))
        .is_some()
}

/// It is taken if the login would lead anywhere but home.
pub fn return_to(world: &World, input: &[u8]) -> bool {
    let query: String = url::form_urlencoded::byte_serialize(input).collect();
    let request = Request::get(format!("/login?return_to={query}"))
        .body(Body::empty())
        .unwrap();
    let response = world.call(&world.logins[0], request);
    let cookie = response.headers()["set-cookie"].to_str().unwrap();
    assert!(cookie.len() <= 4096, "browsers would drop the cookie");

    let path = String::from_utf8(
        URL_SAFE_NO_PAD
            .decode(cookie.split('.').nth(3).unwrap())
            .unwrap(),
    )
    .unwrap();
    let landing = Url::parse(SITE)
        .unwrap()
        .join("/auth/callback")
        .unwrap()
        .join(&path)
        .unwrap();
    assert_eq!(landing.origin().ascii_serialization(), SITE, "{path}");
    assert!(
        !["/auth/login", "/auth/callback"].contains(&landing.path()),
        "{path}"
    );
    assert!(
        path.starts_with('/') && HeaderValue::try_from(&path).is_ok(),
        "{path}"
    );
    path != "/"
}

/// A link to the login route chooses among Keycloak's pages, and nothing else about the login. It
/// is taken if it passes a hint on.
pub fn login_hints(world: &World, input: &[u8]) -> bool {
    let link = [b"/login?", input].concat();
    let Ok(request) = Request::get(link).body(Body::empty()) else {
        return false;
    };
    let response = world.call(&world.logins[0], request);
    let Some(location) = response.headers().get("location") else {
        assert_eq!(response.status(), 400);
        return false;
    };
    let location = Url::parse(location.to_str().unwrap()).unwrap();
    assert!(location.as_str().starts_with(ISSUER));
    let values = |name: &str| -> Vec<_> {
        let named = location.query_pairs().filter(|(own, _)| own == name);
        named.map(|(_, value)| value.into_owned()).collect()
    };
    assert_eq!(values("redirect_uri"), [format!("{SITE}/auth/callback")]);
    assert_eq!(values("client_id"), ["api"]);
    assert_eq!(values("code_challenge_method"), ["S256"]);
    assert!(!values("prompt").contains(&"none".into()));
    let hints = ["kc_idp_hint", "login_hint", "ui_locales", "kc_action"];
    hints.iter().any(|name| !values(name).is_empty())
}

/// A path is taken if the tenant `acme` is admitted to it. No reading of it then leads elsewhere.
pub fn tenant_path(world: &World, input: &[u8]) -> bool {
    let _ = under_tenant_path(&String::from_utf8_lossy(input));
    let Ok(request) = Request::get(input).body(()) else {
        return false;
    };
    let request = request.into_parts().0;
    if !under_tenant_path("/w/{id}").unwrap()(&world.tenants_user, &request) {
        return false;
    }
    let decoded = percent_decode_str(request.uri.path()).decode_utf8_lossy();
    for path in [request.uri.path(), &decoded] {
        let url = Url::parse(&format!("{SITE}{path}")).unwrap();
        let landing = percent_decode_str(url.path()).decode_utf8_lossy();
        assert!(format!("{landing}/").starts_with("/w/acme/"), "{url}");
    }
    true
}
