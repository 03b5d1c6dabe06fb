//! A realm that is far from stock, a service that follows it, and both their answers about a token.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use axum::Router;
use reqwest::Url;
use serde_json::{Value, json};
use tower_keycloak::Validator;
use tower_keycloak::revocation::{BackchannelLogout, EventPoller, FeedHandle, RevocationList};
use tower_keycloak::roles::{RolePolicy, Source};
use tower_keycloak_tests::{
    Browser, Call, Keycloak, Realm, Tokens, claims_of, eventually, give_rights, serve,
};

pub const USERS: [&str; 4] = ["alice", "bob", "carol", "dave"];
/// Those that log users in. `service` has a service account, and exchanges tokens.
pub const CLIENTS: [&str; 5] = ["web", "cli", "pairwise", "consenting", "scoped"];
pub const BACK: &str = "http://127.0.0.1/back";

#[derive(Debug, Clone, Copy, Default)]
pub struct Setup {
    pub has_backchannel: bool,
    pub may_view_clients: bool,
    pub poll_interval: Option<Duration>,
}

pub struct World {
    pub realm: Realm,
    pub validator: Validator,
    pub poller: FeedHandle,
    pub browsers: BTreeMap<String, Browser>,
}

/// What an accepted token gives.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Access {
    pub roles: BTreeSet<String>,
    pub groups: BTreeSet<String>,
    pub organizations: BTreeSet<String>,
}

pub fn mapper(kind: &str, mut config: Value) -> Value {
    for place in ["access.token.claim", "introspection.token.claim"] {
        if config[place].is_null() {
            config[place] = json!("true");
        }
    }
    json!({"name": kind, "protocol": "openid-connect", "protocolMapper": kind, "config": config})
}

pub fn groups_mapper() -> Value {
    let config = json!({"claim.name": "groups", "full.path": "true"});
    mapper("oidc-group-membership-mapper", config)
}

pub fn user(name: &str) -> Value {
    json!({
        "username": name, "email": format!("{name}@example.test"), "firstName": name, "lastName": "Example",
        "enabled": true, "credentials": [{"type": "password", "value": format!("{name}-password")}],
    })
}

pub fn client(id: &str) -> Value {
    let audience = |client| json!({"included.custom.audience": client});
    let mut client = json!({
        "clientId": id, "publicClient": true, "directAccessGrantsEnabled": true, "redirectUris": [BACK],
        "frontchannelLogout": false, "attributes": {"backchannel.logout.session.required": "true"},
        "protocolMappers": [mapper("oidc-audience-mapper", audience("api"))],
    });
    let extra = match id {
        "pairwise" => mapper(
            "oidc-sha256-pairwise-sub-mapper",
            json!({"pairwiseSubAlgorithmSalt": "salt"}),
        ),
        "web" => {
            let mut exchangeable = mapper("oidc-audience-mapper", audience("service"));
            exchangeable["name"] = json!("exchangeable");
            exchangeable
        }
        _ => groups_mapper(),
    };
    client["protocolMappers"]
        .as_array_mut()
        .unwrap()
        .push(extra);
    client["consentRequired"] = json!(id == "consenting");
    client["fullScopeAllowed"] = json!(id != "scoped");
    if let "api" | "service" = id {
        (client["publicClient"], client["serviceAccountsEnabled"]) = (json!(false), json!(true));
        client["secret"] = json!(format!("{id}-secret"));
        client["attributes"]["standard.token.exchange.enabled"] = json!("true");
    }
    client
}

fn realm_file() -> Value {
    let holding = |name, roles: &[&str], groups: &[&str]| {
        let mut user = user(name);
        (user["realmRoles"], user["groups"]) = (json!(roles), json!(groups));
        if !roles.is_empty() {
            user["clientRoles"] = json!({"api": ["editor"], "account": ["manage-account"]});
        }
        user
    };
    let clients = ["api", "service"].into_iter().chain(CLIENTS);
    json!({
        "enabled": true, "eventsEnabled": true, "adminEventsEnabled": true, "organizationsEnabled": true,
        "accessTokenLifespan": 5400, "revokeRefreshToken": true, "editUsernameAllowed": true,
        "roles": {
            "realm": [{"name": "admin"}, {"name": "member"}, {"name": "boss", "composites": {"realm": ["member"]}}],
            "client": {"api": [{"name": "editor"}], "cli": [{"name": "operator"}]},
        },
        "groups": [
            {"name": "admins", "realmRoles": ["admin"], "subGroups": [{"name": "team"}]},
            {"name": "staff", "clientRoles": {"cli": ["operator"]}},
        ],
        "scopeMappings": [{"client": "scoped", "roles": ["member", "offline_access"]}],
        "clients": clients.map(client).collect::<Vec<_>>(),
        "users": [
            holding("alice", &["admin", "offline_access"], &["/staff"]),
            // All that he has comes from one group, so whole claims come and go.
            holding("bob", &[], &["/admins/team"]),
            holding("carol", &["boss", "offline_access"], &[]),
            holding("dave", &["member", "offline_access"], &["/admins/team", "/staff"]),
        ],
    })
}

impl World {
    pub async fn start(keycloak: &Keycloak, setup: Setup) -> Self {
        let rights = ["view-events", "view-users", "view-clients"];
        let rights = &rights[..2 + usize::from(setup.may_view_clients)];
        let file = realm_file().to_string();
        let realm = keycloak.import(&file, |realm| give_rights(realm, "api", rights));
        let realm = realm.await;
        furnish(&realm).await;

        let roles = RolePolicy::default().dangerous_all_clients();
        let config = (realm.config("api").roles(roles)).revocations(RevocationList::new());
        let validator = Validator::new(&config).unwrap();
        if setup.has_backchannel {
            let endpoint = BackchannelLogout::new(&validator).unwrap().clients(CLIENTS);
            let url = serve(Router::new().route("/", endpoint.route())).await;
            for client in CLIENTS {
                realm.post_logouts_to(client, &url).await;
            }
        }
        let interval = setup.poll_interval.unwrap_or(Duration::from_millis(250));
        let poller = EventPoller::new(&config)
            .unwrap()
            .interval(interval)
            .spawn();
        poller.started().await;
        Self {
            realm,
            validator,
            poller,
            browsers: BTreeMap::new(),
        }
    }

    /// `None` for a 401.
    pub async fn ours(&self, token: &str) -> Result<Option<Access>, String> {
        let user = match self.validator.validate(token).await {
            Ok(user) => user,
            Err(refusal) if refusal.status() == 401 => return Ok(None),
            Err(refusal) => return Err(refusal.to_string()),
        };
        let roles = user.roles().map(|role| match role.source() {
            Source::Client(client) => format!("{client}:{}", role.name()),
            _ => role.name().into(),
        });
        Ok(Some(Access {
            roles: roles.collect(),
            groups: user.groups().map(Into::into).collect(),
            organizations: user.organizations().map(Into::into).collect(),
        }))
    }

    pub async fn keycloaks(&self, token: &str) -> Option<Access> {
        let form = [("token", token)];
        let answer = self.realm.post("token/introspect", "api", &form).await;
        assert!([200, 400, 403].contains(&answer.status), "{answer:?}");
        let claims = Some(answer.json()).filter(|claims| claims["active"] == true)?;
        let names = |list: &Value| -> BTreeSet<String> {
            let items = list.as_array().into_iter().flatten();
            items.map(|name| name.as_str().unwrap().into()).collect()
        };
        let mut roles = names(&claims["realm_access"]["roles"]);
        for (client, access) in claims["resource_access"].as_object().into_iter().flatten() {
            let of_client = names(&access["roles"]).into_iter();
            roles.extend(of_client.map(|role| format!("{client}:{role}")));
        }
        Some(Access {
            roles,
            groups: names(&claims["groups"]),
            organizations: names(&claims["organization"]),
        })
    }

    /// Waits until we say what Keycloak says, and gives that.
    pub async fn agreed(&self, token: &str) -> Option<Access> {
        let keycloaks = self.keycloaks(token).await;
        let what = format!("we say {keycloaks:?}");
        eventually(&what, async || {
            self.ours(token).await.as_ref() == Ok(&keycloaks)
        })
        .await;
        keycloaks
    }

    pub async fn password_login(&self, client: &str, user: &str, scope: &str) -> Option<Tokens> {
        let password = format!("{user}-password");
        let form = [
            ("username", user),
            ("password", &password),
            ("scope", scope),
        ];
        self.grant(client, "password", &form).await
    }

    pub async fn refresh(&self, tokens: &Tokens) -> Option<Tokens> {
        let form = [("refresh_token", &*tokens.refresh_token)];
        self.grant(&claim(tokens, "azp"), "refresh_token", &form)
            .await
    }

    pub async fn redeem(&self, client: &str, code: &str) -> Option<Tokens> {
        let form = [("code", code), ("redirect_uri", BACK)];
        self.grant(client, "authorization_code", &form).await
    }

    pub async fn grant(&self, client: &str, kind: &str, form: &[(&str, &str)]) -> Option<Tokens> {
        let form = [form, &[("grant_type", kind)]].concat();
        let answer = self.realm.post("token", client, &form).await;
        (answer.status == 200).then(|| answer.parse())
    }

    /// In the user's own browser, and so in their SSO session.
    pub async fn browser_login(&mut self, client: &str, user: &str, scope: &str) -> Option<Tokens> {
        let code = self.code(client, user, scope).await?;
        self.redeem(client, &code).await
    }

    /// Fills in whichever forms come: name, password and consent.
    pub async fn code(&mut self, client: &str, user: &str, scope: &str) -> Option<String> {
        let query = [
            ("client_id", client),
            ("response_type", "code"),
            ("scope", scope),
            ("redirect_uri", BACK),
        ];
        let mut url = Url::parse_with_params(&self.endpoint("auth"), query).unwrap();
        let browser = self.browsers.entry(user.into()).or_default();
        let mut page = browser.navigate(url.as_str()).await;
        for _ in 0..8 {
            let after = |start| page.text.split_once(start)?.1.split('"').next();
            if page.status == 200 {
                url = url.join(&after(" action=\"")?.replace("&amp;", "&")).ok()?;
                let (password, code) =
                    (format!("{user}-password"), after("name=\"code\" value=\""));
                let form = [
                    ("username", user),
                    ("password", &password),
                    ("accept", "Yes"),
                    ("code", code.unwrap_or("")),
                ];
                page = browser.send(Call::post(&url).form(&form)).await;
                continue;
            }
            url = url
                .join(Some(page.header("location")).filter(|to| !to.is_empty())?)
                .ok()?;
            if url.as_str().starts_with(BACK) {
                return Some(url.query_pairs().find(|(name, _)| name == "code")?.1.into());
            }
            page = browser.navigate(url.as_str()).await;
        }
        None
    }

    pub async fn browser_logout(&mut self, user: &str, tokens: &Tokens) -> bool {
        let url = format!(
            "{}?id_token_hint={}&post_logout_redirect_uri={BACK}",
            self.endpoint("logout"),
            tokens.id_token
        );
        let browser = self.browsers.entry(user.into()).or_default();
        browser.navigate(&url).await.status == 302
    }

    fn endpoint(&self, name: &str) -> String {
        format!("{}/protocol/openid-connect/{name}", self.realm.issuer)
    }

    pub async fn get(&self, path: &str) -> Value {
        self.realm.admin("GET", path, None).await.json()
    }

    /// The admin path of the item in this list that has this value, such as `/users/{id}`.
    pub async fn path_of(&self, list: &str, field: &str, value: &str) -> String {
        path_of(&self.realm, list, field, value).await
    }
}

async fn path_of(realm: &Realm, list: &str, field: &str, value: &str) -> String {
    let items = realm.admin("GET", list, None).await.json();
    let mut items = items.as_array().unwrap().iter();
    let item = items.find(|item| item[field] == value).unwrap();
    format!("{list}/{}", item["id"].as_str().unwrap())
}

pub fn organization(alias: &str) -> Value {
    json!({"name": alias, "alias": alias, "domains": [{"name": format!("{alias}.test")}]})
}

pub fn last_segment(path: &str) -> &str {
    path.rsplit('/').next().unwrap()
}

/// What a realm's file cannot hold without losing the built-in scopes, or needs ids for.
async fn furnish(realm: &Realm) {
    let create = async |list: &str, body| {
        let answer = realm.admin("POST", list, Some(body)).await.expect(201);
        format!("{list}/{}", last_segment(answer.header("location")))
    };
    let teams = json!({"name": "teams", "protocol": "openid-connect", "protocolMappers": [groups_mapper()]});
    let teams = create("/client-scopes", teams).await;
    for client in ["web", "pairwise"] {
        let client = path_of(realm, "/clients", "clientId", client).await;
        let link = format!("{client}/default-client-scopes/{}", last_segment(&teams));
        realm.admin("PUT", &link, None).await.expect(204);
    }
    for (alias, members) in [("acme", &["alice", "dave"]), ("globex", &["carol", "dave"])] {
        let members_path = create("/organizations", organization(alias)).await + "/members";
        for member in members {
            let user = path_of(realm, "/users", "username", member).await;
            create(&members_path, json!(last_segment(&user))).await;
        }
    }
}

pub fn claim(tokens: &Tokens, name: &str) -> String {
    let claims = claims_of(&tokens.access_token);
    claims[name].as_str().unwrap_or_default().into()
}

pub fn now() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()
}
