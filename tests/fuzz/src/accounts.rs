//! What the accounts read from users and from their store.

use axum::body::Body;
use axum::http::Request;
use serde_json::{Value, json};
use tower_keycloak::accounts::{Account, AccountKey, Uuid, Written};

use crate::world::World;

const NOTES: &str = "#notes";

/// An input that starts with `|` is the notes alone, which are stored as JSON in a string.
pub fn sync_state(_: &World, input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let stored = match text.strip_prefix('|') {
        Some(notes) => {
            json!({"format": "1", "agreed": {NOTES: {"ours": notes, "keycloaks": ""}}}).to_string()
        }
        None => text.to_string(),
    };
    let Some(once) = rewritten(&stored) else {
        return false;
    };
    let twice = rewritten(&once).unwrap();
    assert_eq!(state_and_notes(&twice), state_and_notes(&once));

    let (state, notes) = state_and_notes(&once).unwrap();
    let Some((given, given_notes)) = state_and_notes(&stored) else {
        return true;
    };
    for flag in ["owes_roles", "password_moved", "invited", "owes_password"] {
        assert!(
            given[flag].is_null() || given[flag] == state[flag],
            "{flag}"
        );
    }
    for (field, sides) in given["agreed"].as_object().into_iter().flatten() {
        for side in ["ours", "keycloaks"] {
            assert!(sides[side].is_null() || sides[side] == state["agreed"][field][side]);
        }
    }
    // Only defaults may be dropped, also from the notes of a later version.
    for (name, value) in given_notes.as_object().into_iter().flatten() {
        if value.is_string() || value.as_bool() == Some(true) || value.as_u64() > Some(0) {
            assert_eq!(notes[name], *value, "{name}");
        }
    }
    true
}

fn rewritten(stored: &str) -> Option<String> {
    let mut account = Account::new(Uuid::nil());
    account.sync_state = stored.into();
    account.rewrite_sync_state().ok()?;
    Some(account.sync_state)
}

fn state_and_notes(stored: &str) -> Option<(Value, Value)> {
    let mut state: Value = serde_json::from_str(stored).ok()?;
    let agreed = state.get_mut("agreed").and_then(Value::as_object_mut);
    let mut notes: Value = match agreed.and_then(|agreed| agreed.remove(NOTES)) {
        Some(entry) => serde_json::from_str(entry["ours"].as_str()?).ok()?,
        None => Value::Null,
    };
    clear_floats(&mut notes);
    Some((state, notes))
}

/// serde_json may change the last digit of a float each time that it reads one.
fn clear_floats(value: &mut Value) {
    if value.is_f64() {
        *value = Value::Null;
    }
    match value {
        Value::Array(items) => items.iter_mut().for_each(clear_floats),
        Value::Object(members) => members.values_mut().for_each(clear_floats),
        _ => {}
    }
}

/// A body is taken if it gets as far as the application's gate.
pub fn registration(world: &World, input: &[u8]) -> bool {
    let request = Request::post("/register").body(Body::from(input.to_vec()));
    let response = world.call(&world.registration, request.unwrap());
    let Some(email) = world.email_at_gate.lock().unwrap().take() else {
        assert!([400, 403, 413].contains(&response.status().as_u16()));
        return false;
    };
    let json = str::from_utf8(input).unwrap();
    let body: Value = serde_json::from_str(json.trim_start_matches('\u{feff}')).unwrap();
    let text = |name: &str| body[name].as_str().unwrap();
    assert_eq!(email, text("email").trim().to_lowercase());
    assert!(email.contains('@') && !email.contains(['\0', '\r', '\n']));
    assert!((8..=256).contains(&text("password").chars().count()));
    assert_ne!(text("password").to_lowercase(), email);
    for name in ["first_name", "last_name"].map(text) {
        assert!((1..=255).contains(&name.trim().chars().count()) && !name.contains('\0'));
    }
    assert!(body.get("role").is_none(), "only administrators write it");
    assert!(body["city"].is_null() || !text("city").contains('\0'));
    true
}

/// `FIRST NAME|SEARCH TEXT`, which is taken if the text finds the account. The search runs in SQL,
/// whose `LIKE` pattern must lose no match.
pub fn account_search(world: &World, input: &[u8]) -> bool {
    let input = String::from_utf8_lossy(input);
    let (name, text) = input.split_once('|').unwrap_or((&*input, ""));
    world.runtime.block_on(async {
        let store = world.accounts.store();
        let found = store.find(AccountKey::Id(Uuid::nil())).await;
        let mut account = found.unwrap().unwrap();
        account.profile.insert("first_name".into(), name.into());
        assert_eq!(store.update(&account).await.unwrap(), Written::Done);
    });
    let finds = |text: &str| {
        let page = world.runtime.block_on(world.accounts.search(text, None, 1));
        assert_eq!(page.is_ok(), text.chars().count() <= 256);
        page.ok().map(|page| !page.is_empty())
    };
    assert_ne!(finds(&name.to_ascii_uppercase()), Some(false));

    let Some(is_found) = finds(text) else {
        return false;
    };
    let (name, text) = (name.to_ascii_lowercase(), text.to_ascii_lowercase());
    let has_every_word = text.split_whitespace().all(|word| name.contains(word));
    // Beyond ASCII, the library joins more forms of a letter than this reading does.
    assert!(is_found == has_every_word || is_found && !input.is_ascii());
    is_found
}
