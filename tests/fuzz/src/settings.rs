//! What operators write: variables, files and URLs. A refusal never quotes a secret.

use std::collections::BTreeMap;

use tower_keycloak::{Config, Redis, Variables};
use tower_keycloak_core::internal::Realm;

use crate::world::{ISSUER, World};

// The command has no library to depend on.
#[path = "../../../crates/cli/src/env_file.rs"]
mod env_file;

const SECRET: &str = "Zq7secret4";

/// `NAME=value|NAME=value`.
pub fn variables(_: &World, input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let pairs = text.split('|').filter_map(|pair| pair.split_once('='));
    // Those would have the fuzzer open files of its choice.
    let mut variables: Variables = pairs.filter(|(name, _)| !name.contains("FILE")).collect();
    variables.extend([("KEYCLOAK_CLIENT_SECRET", SECRET)]);
    let outcome = Config::from_vars(&variables).and_then(|config| Realm::new(&config));
    assert!(text.contains(SECRET) || !format!("{outcome:?}").contains(SECRET));
    let Ok(realm) = outcome else { return false };
    let issuer = url::Url::parse(&realm.issuer).unwrap();
    assert!(["http", "https"].contains(&issuer.scheme()) && issuer.password().is_none());
    true
}

/// `|` ends a line, as a line feed does.
pub fn env_file(_: &World, input: &[u8]) -> bool {
    let environment = BTreeMap::from([("SECRET".into(), SECRET.into())]);
    match env_file::read(&*with_line_feeds(input), &environment) {
        Ok(values) => {
            let bytes: usize = values.values().map(String::len).sum();
            assert!(bytes <= 4 << 20, "references must not multiply without end");
            assert!(!values.contains_key(""));
            true
        }
        Err(problem) => {
            assert!(!problem.contains(SECRET) || String::from_utf8_lossy(input).contains(SECRET));
            false
        }
    }
}

/// A private key in PEM, in which `|` ends a line.
pub fn client_key(_: &World, input: &[u8]) -> bool {
    let path = std::env::temp_dir().join(format!("tower-keycloak-fuzz-{}", std::process::id()));
    std::fs::write(&path, with_line_feeds(input)).unwrap();
    let outcome = Realm::new(&Config::new(ISSUER).client_id("api").client_key_file(&path));
    std::fs::remove_file(&path).unwrap();
    let shown = format!("{outcome:?}").replace(path.to_str().unwrap(), "");
    let mut lines = input.split(|byte| b"|\r\n".contains(byte));
    let is_base64 = |line: &&[u8]| line.len() >= 40 && line.iter().all(u8::is_ascii_alphanumeric);
    assert!(!lines.any(|line| is_base64(&line) && shown.contains(str::from_utf8(line).unwrap())));
    outcome.is_ok()
}

/// `PASSWORD` stands for a password.
pub fn redis_url(_: &World, input: &[u8]) -> bool {
    let url = String::from_utf8_lossy(input).replace("PASSWORD", SECRET);
    let outcome = Redis::new(&url);
    assert!(!format!("{outcome:?}").contains(SECRET));
    outcome.is_ok()
}

fn with_line_feeds(input: &[u8]) -> Vec<u8> {
    let line_feed = |byte: &u8| if *byte == b'|' { b'\n' } else { *byte };
    input.iter().map(line_feed).collect()
}
