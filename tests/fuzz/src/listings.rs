//! Lists from the admin API and from SpiceDB. A reply that starts with `!` comes with status 400.

use std::collections::{BTreeMap, BTreeSet};

use percent_encoding::percent_decode_str;
use serde_json::value::RawValue;
use serde_json::{Deserializer, Value};
use tower_keycloak::admin::{AdminError, Method, User};
use tower_keycloak::permissions::{MemberRoles, Resource};

use crate::world::World;

// These are private, and a round trip would show only the reading half.
#[path = "../../../crates/permissions/src/spicedb/ids.rs"]
mod ids;

/// A page of users, of whom the listing gives each once.
pub fn admin_reply(world: &World, input: &[u8]) -> bool {
    // The client takes that for a proxy's web page, and would sleep before it asks again.
    if input.trim_ascii_start().starts_with(b"<") {
        return false;
    }
    world.reply_once(input);
    let listing = world.admin.raw(Method::GET, &["users"]).list::<User>();
    let expected = str::from_utf8(input).ok();
    let expected = expected.and_then(|json| serde_json::from_str::<Vec<User>>(json).ok());
    let users = match world.runtime.block_on(listing.into_vec()) {
        Ok(users) => users,
        Err(error) => {
            assert!(expected.is_none(), "{error}");
            if let AdminError::BadRequest(_)
            | AdminError::PasswordPolicy(_)
            | AdminError::InvalidFields(_) = error
            {
                assert!(!error.to_string().contains(char::is_control));
            }
            return false;
        }
    };
    let ids_of =
        |users: &[User]| -> BTreeSet<String> { users.iter().map(|user| user.id.clone()).collect() };
    if let Some(expected) = expected {
        assert_eq!(ids_of(&users), ids_of(&expected));
    }
    // serde also reads a user from an array, which Keycloak never sends.
    let items: Vec<&RawValue> = serde_json::from_slice(input).unwrap();
    if items.iter().all(|item| item.get().starts_with('{')) {
        assert_eq!(ids_of(&users).len(), users.len());
    }
    for user in &users {
        let again: User = serde_json::from_slice(&serde_json::to_vec(user).unwrap()).unwrap();
        assert_eq!(again.created_at, user.created_at);
    }
    true
}

/// A stream of relationships. One with an error in it must not pass for the whole list.
pub fn spicedb_reply(world: &World, input: &[u8]) -> bool {
    world.reply_once(input);
    let workspace = Resource::new("workspace", "1");
    let members = match world.runtime.block_on(world.spicedb.members(&workspace)) {
        Ok(members) => members,
        Err(refusal) => {
            assert!(refusal.status().is_server_error());
            return false;
        }
    };
    assert!(members.iter().all(|member| member.role == "owner"));
    let mut owners = 0;
    let stream = Deserializer::from_slice(input).into_iter::<BTreeMap<String, Value>>();
    for item in stream.map_while(Result::ok) {
        assert!(item.keys().eq(["result"]));
        owners += usize::from(item["result"]["relationship"]["relation"] == "owner");
    }
    assert!(owners <= members.len());
    true
}

/// The input is both an id, which is taken if it can be read back, and parts with commas between.
pub fn spicedb_id(_: &World, input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let parts: Vec<&str> = text.split(',').collect();
    let id = ids::object_id(&parts);
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "_-/=|".contains(c);
    assert!((1..=1024).contains(&id.len()) && id.chars().all(is_allowed));
    match ids::parts_of(&id) {
        Some(read) => assert_eq!(read, parts),
        None => assert!(id.starts_with("=="), "only a digest has no parts"),
    }

    let Some(read) = ids::parts_of(&text) else {
        return false;
    };
    let escaped = text.replace('=', "%");
    let expected: Vec<String> = (escaped.split('|'))
        .map(|part| percent_decode_str(part).decode_utf8().unwrap().into_owned())
        .collect();
    assert_eq!(read, expected);
    true
}
