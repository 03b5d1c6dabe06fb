//! What operators write: variables, files and URLs. A refusal never quotes a secret.

use std::collections::BTreeMap;
use std::path::Path;

use aws_lc_rs::digest::{SHA256, digest};
use tower_keycloak::{Config, Redis, Variables};
use tower_keycloak_core::internal::{Realm, usable_keys};

use crate::world::{ISSUER, World, encode};

// The command has no library to depend on.
#[path = "../../../crates/cli/src/arguments.rs"]
mod arguments;
#[path = "../../../crates/cli/src/env_file.rs"]
mod env_file;
#[path = "../../../crates/cli/src/setup/public_key.rs"]
mod public_key;

/// `NAME=value|NAME=value`.
pub fn variables(world: &World, input: &[u8]) -> bool {
    let (text, secret) = (String::from_utf8_lossy(input), secret_for(input));
    let pairs = text.split('|').filter_map(|pair| pair.split_once('='));
    // Those would have the fuzzer open files of its choice.
    let mut variables: Variables = pairs.filter(|(name, _)| !name.contains("FILE")).collect();
    variables.extend([("KEYCLOAK_CLIENT_SECRET", &secret)]);
    let outcome = Config::from_vars(&variables)
        .and_then(|config| Realm::new(&config.http_client(world.http_client.clone())));
    assert!(!format!("{outcome:?}").contains(&secret));
    let Ok(realm) = outcome else { return false };
    let issuer = url::Url::parse(&realm.issuer).unwrap();
    assert!(["http", "https"].contains(&issuer.scheme()) && issuer.password().is_none());
    true
}

/// Each of the command's readers gets the input. None lets a wildcard reach a host name or a path's
/// middle, and none takes a name of several lines.
pub fn arguments(_: &World, input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let caller = arguments::Caller::parse(&text).ok();
    if let Some(uri) = caller.as_ref().and_then(|own| own.redirect_uri.as_ref()) {
        let url = url::Url::parse(uri).unwrap();
        assert!(url.fragment().is_none());
        assert!(
            uri.find('*')
                .is_none_or(|at| at + 1 == uri.len() && uri.ends_with("/*"))
        );
    }
    let names = [
        caller.map(|caller| caller.id),
        arguments::attribute_name(&text).ok(),
    ];
    for name in names.iter().flatten() {
        assert!(!name.is_empty() && !name.contains(char::is_control));
    }
    let places = [arguments::public_url(&text), arguments::login_path(&text)];
    for place in places.iter().flatten() {
        assert!(!place.contains(['*', '?', '#', ' ']) && !place.ends_with('/'));
    }
    if let Ok(ids) = arguments::ids_in(&text) {
        let listed: Vec<_> = ids.iter().map(ToString::to_string).collect();
        assert_eq!(arguments::ids_in(&listed.join("\n")), Ok(ids));
    }
    names.iter().any(Option::is_some)
}

/// `|` ends a line, as a line feed does.
pub fn env_file(_: &World, input: &[u8]) -> bool {
    let secret = secret_for(input);
    let environment = BTreeMap::from([("SECRET".into(), secret.clone())]);
    match env_file::read(&*with_line_feeds(input), &environment) {
        Ok(values) => {
            let bytes: usize = values.values().map(String::len).sum();
            assert!(bytes <= 4 << 20, "references must not multiply without end");
            assert!(!values.contains_key(""));
            true
        }
        Err(problem) => {
            assert!(!problem.contains(&secret));
            false
        }
    }
}

/// A private key in PEM. `setup` must find the public half of each key that the service takes.
pub fn client_key(world: &World, input: &[u8]) -> bool {
    let pem = with_line_feeds(input);
    if !takes_file(&pem, |path| client(world).client_key_file(path)) {
        return false;
    }
    let pem = str::from_utf8(&pem).unwrap().trim_start_matches('\u{feff}');
    let jwks = public_key::jwks(pem, None, None).unwrap();
    assert_eq!(usable_keys(jwks.as_bytes()), Ok(1), "{jwks}");
    true
}

/// A client secret is one line of text, whatever white space is around it.
pub fn secret_file(world: &World, input: &[u8]) -> bool {
    let content = with_line_feeds(input);
    if !takes_file(&content, |path| client(world).client_secret_file(path)) {
        let word = content.trim_ascii();
        assert!(word.is_empty() || !word.iter().all(u8::is_ascii_alphanumeric));
        return false;
    }
    let text = str::from_utf8(&content).unwrap();
    let lines = text.split(['\r', '\n']);
    let written = lines.filter(|line| line.contains(char::is_alphanumeric));
    assert!(written.count() <= 1 && !text.trim().is_empty() && !text.contains('\0'));
    true
}

/// A file that adds no certificate is refused, and not ignored.
pub fn ca_file(_: &World, input: &[u8]) -> bool {
    // For plain HTTP on loopback, the client does not load the system's certificates.
    let config = Config::new("http://127.0.0.1/realms/a");
    let is_taken = takes_file(&with_line_feeds(input), |path| config.ca_file(path));
    assert!(!is_taken || String::from_utf8_lossy(input).contains("-----BEGIN CERTIFICATE"));
    is_taken
}

fn client(world: &World) -> Config {
    let config = Config::new(ISSUER).client_id("api");
    config.http_client(world.http_client.clone())
}

fn takes_file(content: &[u8], config: impl FnOnce(&Path) -> Config) -> bool {
    let path = std::env::temp_dir().join(format!("tower-keycloak-fuzz-{}", std::process::id()));
    std::fs::write(&path, content).unwrap();
    let outcome = Realm::new(&config(&path));
    std::fs::remove_file(&path).unwrap();
    let shown = format!("{outcome:?}").replace(path.to_str().unwrap(), "");
    let mut lines = content.split(|byte| b"\r\n".contains(byte));
    let is_base64 = |line: &&[u8]| line.len() >= 40 && line.iter().all(u8::is_ascii_alphanumeric);
    assert!(!lines.any(|line| is_base64(&line) && shown.contains(str::from_utf8(line).unwrap())));
    outcome.is_ok()
}

/// `PASSWORD` stands for a password in the credentials and in the query. Elsewhere it is part of a
/// host or of a socket's path, and those are shown.
pub fn redis_url(_: &World, input: &[u8]) -> bool {
    let (text, secret) = (String::from_utf8_lossy(input), secret_for(input));
    let (before, query) = text.split_at(text.find('?').unwrap_or(text.len()));
    let (credentials, rest) = before.split_at(end_of_credentials(before).unwrap_or(0));
    let [credentials, query] = [credentials, query].map(|part| part.replace("PASSWORD", &secret));
    let outcome = Redis::new(&format!("{credentials}{rest}{query}"));
    assert!(!format!("{outcome:?}").contains(&secret));
    outcome.is_ok()
}

fn end_of_credentials(url: &str) -> Option<usize> {
    let (scheme, rest) = url.split_once("://")?;
    let at = rest.split(['/', '#']).next()?.rfind('@')?;
    let is_scheme = scheme.chars().all(|c| c.is_ascii_alphabetic() || c == '+');
    is_scheme.then_some(scheme.len() + "://".len() + at)
}

/// The fuzzer would learn a fixed secret, and put it where quoting it is right.
fn secret_for(input: &[u8]) -> String {
    encode(digest(&SHA256, input))
}

/// In the input of each file, `|` ends a line.
fn with_line_feeds(input: &[u8]) -> Vec<u8> {
    let line_feed = |byte: &u8| if *byte == b'|' { b'\n' } else { *byte };
    input.iter().map(line_feed).collect()
}
