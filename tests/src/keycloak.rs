//! Drives the mock and the real server alike, through HTTP alone and without our library.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Deserialize;
use serde_json::{Value, json};
use tower_keycloak::Config;
use tower_keycloak_testkit::FakeKeycloak;

use crate::realm_keys::{KEY_PROVIDERS, STOCK_KEYS};
use crate::{Answer, Call, server_url, unique};

/// The limit on a call to a real server, which may be cold and short of processor time.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    V26_4,
    V26_7,
}

#[derive(Clone)]
pub struct Keycloak {
    pub url: String,
    pub version: Version,
    pub mock: Option<FakeKeycloak>,
    admin_token: Arc<Mutex<String>>,
}

impl Keycloak {
    pub async fn mock() -> Self {
        let fake = FakeKeycloak::start().await;
        Self {
            url: fake.url().into(),
            version: Version::V26_7,
            mock: Some(fake),
            admin_token: Arc::default(),
        }
    }

    pub fn real(version: Version) -> Self {
        let url = server_url(match version {
            Version::V26_4 => "TEST_KEYCLOAK_26_4_URL",
            Version::V26_7 => "TEST_KEYCLOAK_26_7_URL",
        });
        Self::at(url, version)
    }

    pub fn at(url: String, version: Version) -> Self {
        Self {
            url,
            version,
            mock: None,
            admin_token: Arc::default(),
        }
    }

    /// A new client of `master` that may create realms, and its secret. Its token is lightweight,
    /// or it would grow with each realm.
    pub async fn provisioner(&self) -> (String, String) {
        let (id, secret) = (unique("provisioner"), unique("secret"));
        let client = json!({
            "clientId": id, "secret": secret, "serviceAccountsEnabled": true,
            "attributes": {"client.use.lightweight.access.token.enabled": "true"},
        });
        self.admin("POST", "/master/clients", Some(client))
            .await
            .expect(201);
        let found = self
            .admin(
                "GET",
                &format!("/master/users?exact=true&username=service-account-{id}"),
                None,
            )
            .await;
        let role = self
            .admin("GET", "/master/roles/create-realm", None)
            .await
            .json();
        let mappings = format!(
            "/master/users/{}/role-mappings/realm",
            found.json()[0]["id"].as_str().unwrap()
        );
        self.admin("POST", &mappings, Some(json!([role])))
            .await
            .expect(204);
        (id, secret)
    }

    /// The same server under another host name.
    pub fn other_url(&self) -> String {
        self.url.replace("127.0.0.1", "localhost")
    }

    /// A fresh copy of the suites' realm.
    pub async fn realm(&self) -> Realm {
        self.realm_with(|_| {}).await
    }

    pub async fn realm_with(&self, change: impl FnOnce(&mut Value)) -> Realm {
        self.import(include_str!("../realm.json"), change).await
    }

    pub async fn import(&self, json: &str, change: impl FnOnce(&mut Value)) -> Realm {
        let mut file: Value = serde_json::from_str(json).unwrap();
        let name = unique("test");
        file["realm"] = json!(name);
        // Keycloak's default hash would take most of the suites' time.
        file["passwordPolicy"] = json!("hashAlgorithm(pbkdf2-sha256) and hashIterations(1)");
        change(&mut file);
        if self.mock.is_none() && file["components"][KEY_PROVIDERS].is_null() {
            file["components"][KEY_PROVIDERS] = STOCK_KEYS.clone();
        }
        self.admin("POST", "", Some(file.clone())).await.expect(201);
        Realm {
            keycloak: self.clone(),
            issuer: format!("{}/realms/{name}", self.url),
            name,
            file,
        }
    }

    /// A name for a realm that the test makes by other means.
    pub fn unmade_realm(&self) -> Realm {
        let name = unique("test");
        Realm {
            keycloak: self.clone(),
            issuer: format!("{}/realms/{name}", self.url),
            name,
            file: Value::Null,
        }
    }

    /// A client of `master` from [`provisioner`](Self::provisioner).
    pub async fn provisioner_config(&self) -> Config {
        let (id, secret) = self.provisioner().await;
        Config::new(format!("{}/realms/master", self.url))
            .client_id(id)
            .client_secret(secret)
            .timeout(PATIENCE)
    }

    /// Keycloak gives the seconds that are left when it answers, so a few may be gone.
    #[track_caller]
    pub fn assert_expires_in(&self, seconds: u64, lifespan: u64) {
        let gone = if self.mock.is_some() { 0 } else { 10 };
        assert!(
            (lifespan - gone..=lifespan).contains(&seconds),
            "expires in {seconds} s"
        );
    }

    /// A call under `/admin/realms`, as the server's administrator.
    ///
    /// That user has roles in every realm. If another test deletes one while Keycloak reads them,
    /// it answers 500 without having acted.
    pub async fn admin(&self, method: &str, path: &str, body: Option<Value>) -> Answer {
        let mut attempts_left = 5;
        loop {
            let token = self.admin_token.lock().unwrap().clone();
            let call = Call::new(method, format!("{}/admin/realms{path}", self.url)).bearer(&token);
            let answer = body.clone().into_iter().fold(call, Call::json).send().await;
            attempts_left -= 1;
            match answer.status {
                401 if attempts_left > 0 => self.log_admin_in().await,
                500 if attempts_left > 0 => {}
                _ => return answer,
            }
        }
    }

    async fn log_admin_in(&self) {
        let form = [
            ("grant_type", "password"),
            ("client_id", "admin-cli"),
            ("username", "admin"),
            ("password", "admin"),
        ];
        let url = format!("{}/realms/master/protocol/openid-connect/token", self.url);
        let answer = Call::post(url).form(&form).send().await;
        if answer.status != 500 {
            *self.admin_token.lock().unwrap() = answer.expect(200).string("access_token");
        }
    }
}

/// A realm that is deleted when this is dropped.
pub struct Realm {
    pub keycloak: Keycloak,
    pub name: String,
    pub issuer: String,
    file: Value,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Tokens {
    pub access_token: String,
    #[serde(default)]
    pub refresh_token: String,
    #[serde(default)]
    pub id_token: String,
}

impl Realm {
    fn secret(&self, client: &str) -> Option<&str> {
        let mut clients = self.file["clients"].as_array()?.iter();
        clients.find(|known| known["clientId"] == client)?["secret"].as_str()
    }

    pub fn config(&self, client: &str) -> Config {
        Config::new(&self.issuer)
            .client_id(client)
            .client_secret(self.secret(client).unwrap_or_default())
            .http_client(crate::client())
            .timeout(PATIENCE)
    }

    /// The variables that point an example at this realm.
    pub fn variables(&self, client: &str) -> Vec<(&'static str, String)> {
        vec![
            ("KEYCLOAK_ISSUER", self.issuer.clone()),
            ("KEYCLOAK_TIMEOUT", PATIENCE.as_secs().to_string()),
            ("KEYCLOAK_CLIENT_ID", client.into()),
            (
                "KEYCLOAK_CLIENT_SECRET",
                self.secret(client).unwrap_or_default().into(),
            ),
        ]
    }

    /// Posts to an OpenID Connect endpoint as `client`.
    pub async fn post(&self, endpoint: &str, client: &str, form: &[(&str, &str)]) -> Answer {
        let mut form = [form, &[("client_id", client)]].concat();
        form.extend(self.secret(client).map(|secret| ("client_secret", secret)));
        Call::post(format!(
            "{}/protocol/openid-connect/{endpoint}",
            self.issuer
        ))
        .form(&form)
        .send()
        .await
    }

    pub async fn try_login(&self, client: &str, user: &str, password: &str) -> Answer {
        let form = [
            ("grant_type", "password"),
            ("scope", "openid"),
            ("username", user),
            ("password", password),
        ];
        self.post("token", client, &form).await
    }

    pub async fn login(&self, client: &str, user: &str) -> Tokens {
        let answer = self
            .try_login(client, user, &format!("{user}-password"))
            .await;
        answer.expect(200).parse()
    }

    pub async fn service_token(&self, client: &str) -> String {
        let answer = self
            .post("token", client, &[("grant_type", "client_credentials")])
            .await;
        answer.expect(200).string("access_token")
    }

    pub async fn refresh(&self, client: &str, refresh_token: &str) -> Answer {
        self.post(
            "token",
            client,
            &[
                ("grant_type", "refresh_token"),
                ("refresh_token", refresh_token),
            ],
        )
        .await
    }

    pub async fn logout(&self, client: &str, tokens: &Tokens) {
        self.post(
            "logout",
            client,
            &[("refresh_token", &tokens.refresh_token)],
        )
        .await
        .expect(204);
    }

    pub async fn introspect(&self, client: &str, token: &str) -> Value {
        self.post("token/introspect", client, &[("token", token)])
            .await
            .expect(200)
            .json()
    }

    /// A call under this realm's admin path, as the server's administrator.
    pub async fn admin(&self, method: &str, path: &str, body: Option<Value>) -> Answer {
        self.keycloak
            .admin(method, &format!("/{}{path}", self.name), body)
            .await
    }

    /// Sets a client's back-channel logout URL.
    pub async fn post_logouts_to(&self, client: &str, url: &str) {
        self.change_client(client, |client| {
            client["attributes"]["backchannel.logout.url"] = json!(url)
        })
        .await;
    }

    pub async fn change_client(&self, client: &str, change: impl FnOnce(&mut Value)) {
        let mut client = self
            .admin("GET", &format!("/clients?clientId={client}"), None)
            .await
            .json()[0]
            .take();
        change(&mut client);
        self.admin(
            "PUT",
            &format!("/clients/{}", client["id"].as_str().unwrap()),
            Some(client),
        )
        .await
        .expect(204);
    }

    pub async fn rotate_key(&self) {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis();
        let key = json!({
            "name": unique("key"), "providerId": "rsa-generated",
            "providerType": "org.keycloak.keys.KeyProvider", "config": {"priority": [now.to_string()]},
        });
        self.admin("POST", "/components", Some(key))
            .await
            .expect(201);
    }
}

impl Drop for Realm {
    /// A real server outlives the test, and slows down with every realm.
    fn drop(&mut self) {
        if self.keycloak.mock.is_none() {
            let (keycloak, path) = (self.keycloak.clone(), format!("/{}", self.name));
            crate::clean_up(async move { drop(keycloak.admin("DELETE", &path, None).await) });
        }
    }
}

pub fn claims_of(token: &str) -> Value {
    let payload = URL_SAFE_NO_PAD
        .decode(token.split('.').nth(1).unwrap())
        .unwrap();
    serde_json::from_slice(&payload).unwrap()
}

/// Gives a client's service account exactly these `realm-management` roles, in a realm's JSON.
pub fn give_rights(realm: &mut Value, client: &str, roles: &[&str]) {
    let users = realm["users"].as_array_mut().unwrap();
    users.retain(|user| user["serviceAccountClientId"] != client);
    users.push(json!({
        "username": format!("service-account-{client}"), "enabled": true,
        "serviceAccountClientId": client, "clientRoles": {"realm-management": roles},
    }));
}
