//! Every call of the admin client, against Keycloak.

mod daily;
mod faults;
mod generated;
mod groups;
mod ldap;
mod logins;
mod mappers;
mod organizations;
mod profile;
mod realms;
mod rights;
mod unchanged;
mod users;

use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};
use tower_keycloak::admin::{
    ActionEmail, AdminClient, AdminError, EditableBy, FeatureRoles, Holder, Method, NewClient,
    NewUser, RoleDefinition, UserUpdate,
};
use tower_keycloak_tests::{
    Keycloak, Realm, SmtpSink, claims_of, give_rights, on_every_keycloak, on_real_keycloak, unique,
};

use crate::contract::{log_in_for, mock_of};

async fn with_rights(
    keycloak: &Keycloak,
    rights: &[&str],
    change: impl FnOnce(&mut Value),
) -> (Realm, AdminClient) {
    let realm = keycloak.realm_with(|realm| {
        give_rights(realm, "api", rights);
        change(realm);
    });
    let realm = realm.await;
    let admin = AdminClient::new(&realm.config("api")).unwrap();
    (realm, admin)
}

async fn almighty(keycloak: &Keycloak) -> (Realm, AdminClient) {
    with_rights(keycloak, &["realm-admin"], |_| {}).await
}

fn person(email: &str) -> NewUser {
    NewUser::new(email)
        .email(email)
        .first_name("Ada")
        .last_name("King")
}

async fn id_of(admin: &AdminClient, username: &str) -> String {
    admin
        .users()
        .find_by_username(username)
        .await
        .unwrap()
        .unwrap()
        .id
}

fn names(roles: Vec<RoleDefinition>) -> Vec<String> {
    let mut names: Vec<_> = roles.into_iter().map(|role| role.name).collect();
    names.sort();
    names
}

/// One field of each item.
fn each<T>(items: Vec<T>, field: impl Fn(T) -> String) -> Vec<String> {
    items.into_iter().map(field).collect()
}
