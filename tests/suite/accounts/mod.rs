//! The accounts crate: on PostgreSQL beside the real Keycloak, and on SQLite beside the mock.

mod claims;
mod conflicts;
mod delivery;
mod faults;
mod guards;
mod legacy_tokens;
mod life_cycle;
mod logins;
mod moving;
mod new_owner;
mod paused;
mod proxy;
mod registering;
mod replicas;
mod resolved_once;
mod resolving;
mod searching;
mod syncing;
mod takeover;
mod watching;
mod writes;

use std::collections::BTreeMap;
use std::time::Duration;

use axum::routing::{get, patch};
use axum::{Json, Router};
use serde_json::{Value, json};
use tower_keycloak::accounts::{
    Account, AccountKey, Accounts, AccountsBuilder, LegacyTokens, RegistrationRoutes, SqlUserStore,
    UserStore, Writer, Written,
};
use tower_keycloak::admin::{AdminClient, FeatureRoles, NewUser, User, UserUpdate};
use tower_keycloak::login::TokenRoutes;
use tower_keycloak::{AuthLayer, Config};
use tower_keycloak_tests::{
    Answer, Call, Keycloak, Realm, TestDatabase, give_rights, legacy_account,
};

use crate::token_routes::login;

const NEW_PASSWORD: &str = "correct horse battery";
const SECRET: &str = "the application's old secret, of some length";

pub struct World {
    realm: Realm,
    admin: AdminClient,
    store: SqlUserStore,
    database: TestDatabase,
}

impl World {
    async fn new(keycloak: &Keycloak) -> Self {
        Self::with(keycloak, |_| {}).await
    }

    async fn with(keycloak: &Keycloak, change: impl FnOnce(&mut Value)) -> Self {
        let realm = keycloak.realm_with(|realm| {
            give_rights(
                realm,
                "api",
                &["manage-users", "view-clients", "manage-realm"],
            );
            change(realm);
        });
        let (realm, database) = (realm.await, TestDatabase::beside(keycloak).await);
        let (admin, store) = (
            AdminClient::new(&realm.config("api")).unwrap(),
            SqlUserStore::open(&database.connect()).await.unwrap(),
        );
        let world = Self {
            realm,
            admin,
            store,
            database,
        };
        world.accounts().declare_attributes().await.unwrap();
        world
    }

    fn builder_on(config: &Config, store: impl UserStore) -> AccountsBuilder {
        let roles =
            FeatureRoles::new(AdminClient::new(config).unwrap(), "api").defaults(["editor"]);
        Accounts::builder(config, store).feature_roles(roles)
    }

    fn builder(&self) -> AccountsBuilder {
        Self::builder_on(&self.realm.config("api"), self.store.clone())
    }

    fn accounts(&self) -> Accounts {
        self.builder().build().unwrap()
    }

    /// Accounts that take legacy tokens, and cache nothing.
    fn with_legacy_tokens(&self) -> Accounts {
        let builder = self.builder().legacy_tokens(LegacyTokens::new(SECRET));
        builder.cache_lifetime(Duration::ZERO).build().unwrap()
    }

    /// A Keycloak user that exists apart from any row.
    async fn add_user(&self, email: &str, verified: bool, password: Option<&str>) -> User {
        let user = NewUser::new(email).email(email).email_verified(verified);
        let user = user.first_name("The").last_name("Boss");
        let user = password.into_iter().fold(user, NewUser::password);
        let id = self.admin.users().create(&user).await.unwrap();
        self.admin.users().get(&id).await.unwrap()
    }

    /// What following Keycloak's reset e-mail does to a user.
    async fn follow_reset(&self, email: &str, password: &str) {
        let (users, id) = (self.admin.users(), self.user(email).await.unwrap().id);
        users.set_password(&id, password).await.unwrap();
        let verified = UserUpdate::new().email_verified(true);
        users.update(&id, &verified).await.unwrap();
    }

    async fn reread(&self, account: &Account) -> Account {
        let found = self.store.find(AccountKey::Id(account.id)).await;
        found.unwrap().unwrap()
    }

    async fn add_legacy(&self, email: &str, change: impl FnOnce(&mut Account)) -> Account {
        let mut account = legacy_account(email);
        change(&mut account);
        assert_eq!(self.store.insert(&account).await.unwrap(), Written::Done);
        account
    }

    async fn row(&self, email: &str) -> Account {
        self.store
            .find(AccountKey::Email(email))
            .await
            .unwrap()
            .unwrap_or_else(|| panic!("no row for {email}"))
    }

    async fn user(&self, email: &str) -> Option<User> {
        self.admin.users().find_by_email(email).await.unwrap()
    }
}

fn router_with(
    accounts: &Accounts,
    configure: impl FnOnce(RegistrationRoutes) -> RegistrationRoutes,
) -> Router {
    let auth = AuthLayer::new(accounts.clone());
    let own = accounts.clone();
    let edit = async move |account: Account, Json(changes): Json<BTreeMap<String, String>>| {
        let changed = own.update_profile(account.id, changes, Writer::User).await;
        changed.map(|account| account.id.to_string())
    };
    Router::new()
        .route("/id", get(async |account: Account| account.id.to_string()))
        .route("/profile", patch(edit))
        .route_layer(accounts.layer())
        .route_layer(auth.clone())
        .merge(TokenRoutes::new(accounts.clone(), auth.clone()).router())
        .merge(configure(RegistrationRoutes::new(accounts.clone(), auth)).router())
}

fn router(accounts: &Accounts) -> Router {
    router_with(accounts, |routes| routes)
}

fn register(email: &str, password: &str) -> Call {
    Call::post("/register").json(json!({"email": email, "password": password, "first_name": "Ada", "last_name": "Smith (Jr.)"}))
}

async fn id_for(app: &Router, token: &str) -> Answer {
    Call::get("/id").bearer(token).to(app).await
}

async fn edit(app: &Router, token: &str, field: &str, value: &str) -> Answer {
    let call = Call::new("PATCH", "/profile").bearer(token);
    call.json(json!({field: value})).to(app).await
}

fn legacy_token(account: &Account) -> String {
    let hour_on = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 3000;
    legacy_tokens::sign(
        SECRET,
        json!({"userId": account.id.to_string(), "exp": hour_on}),
    )
}

async fn access_token(app: &Router, email: &str, password: &str) -> String {
    login(email, password)
        .to(app)
        .await
        .expect(200)
        .string("access_token")
}

fn has_default_roles(token: &str) -> bool {
    tower_keycloak_tests::claims_of(token)["resource_access"]["api"]["roles"] == json!(["editor"])
}

/// Keycloak holds imported passwords to the policy too, so the one that is too short goes.
fn demand_long_passwords(realm: &mut Value) {
    realm["passwordPolicy"] = "length(13)".into();
    let users = realm["users"].as_array_mut().unwrap().iter_mut();
    for bob in users.filter(|user| user["username"] == "bob") {
        bob["credentials"] = Value::Array(Vec::new());
    }
}
