//! `scripts/fuzz` builds this for libFuzzer. Built plainly, it replays the inputs that it is given:
//! `FUZZ_TARGET=token cargo run -p tower-keycloak-fuzz FILE...`.

#![cfg_attr(fuzzing, no_main)]

mod accounts;
mod events;
mod json;
mod listings;
mod replies;
mod requests;
mod settings;
mod signed;
mod world;

use crate::world::World;

/// Panics if an input breaks its rule, and otherwise says whether the parser took it.
type Target = fn(&World, &[u8]) -> bool;

const TARGETS: &[(&str, Target)] = &[
    ("token", signed::token),
    ("key_set", signed::key_set),
    ("dpop_proof", signed::dpop_proof),
    ("logout_token", signed::logout_token),
    ("authorization", requests::authorization),
    ("cookies", requests::cookies),
    ("return_to", requests::return_to),
    ("login_hints", requests::login_hints),
    ("tenant_path", requests::tenant_path),
    ("memberships", signed::memberships),
    ("admin_event", events::admin_event),
    ("user_event", events::user_event),
    ("error_reply", replies::error_reply),
    ("userinfo", replies::userinfo),
    ("revocation_record", replies::revocation_record),
    ("variables", settings::variables),
    ("arguments", settings::arguments),
    ("env_file", settings::env_file),
    ("client_key", settings::client_key),
    ("redis_url", settings::redis_url),
    ("secret_file", settings::secret_file),
    ("ca_file", settings::ca_file),
    ("claim", json::claim),
    ("json_body", json::json_body),
    ("registration", accounts::registration),
    ("sync_state", accounts::sync_state),
    ("account_search", accounts::account_search),
    ("admin_reply", listings::admin_reply),
    ("spicedb_reply", listings::spicedb_reply),
    ("spicedb_id", listings::spicedb_id),
];

fn chosen_target() -> Target {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let known = TARGETS.iter().find(|(own, _)| *own == name);
    known
        .unwrap_or_else(|| {
            panic!(
                "FUZZ_TARGET must be one of {:?}",
                TARGETS.iter().map(|(name, _)| name).collect::<Vec<_>>()
            )
        })
        .1
}

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    static START: std::sync::LazyLock<(World, Target)> =
        std::sync::LazyLock::new(|| (World::new(), chosen_target()));
    START.1(&START.0, input);
});

#[cfg(not(fuzzing))]
fn main() {
    let (world, target) = (World::new(), chosen_target());
    for path in std::env::args().skip(1) {
        println!(
            "{path}: taken = {}",
            target(&world, &std::fs::read(&path).unwrap())
        );
    }
}

/// `inputs/TARGET.txt` has the seeds and the findings, one a line: `+` if it is taken, `-` if not.
#[test]
fn the_kept_inputs_have_their_outcomes() {
    let world = World::new();
    for (name, target) in TARGETS {
        let path = format!("{}/inputs/{name}.txt", env!("CARGO_MANIFEST_DIR"));
        let lines = std::fs::read_to_string(path).unwrap();
        assert!(
            lines.starts_with('+') && lines.contains("\n-"),
            "{name} needs both kinds"
        );
        for line in lines.lines() {
            assert_eq!(
                target(&world, &line.as_bytes()[1..]),
                line.starts_with('+'),
                "{name}: {line}"
            );
        }
    }
}
