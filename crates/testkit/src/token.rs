use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::{Map, Value, json};
use tower_keycloak_core::internal::{IssuerContext, owned};
use tower_keycloak_core::{Config, Origin, Principal};
use tower_keycloak_roles::{RolePolicy, Source};

use crate::keys::{SigningKey, encode};
use crate::model::new_id;
use crate::{FakeRealm, TestClock};

/// Marks a token that no user or session of the realm stands behind.
pub(crate) const BUILT_ID_PREFIX: &str = "built:";

/// A builder for test access tokens with the same claims as Keycloak's.
///
/// [Sign](FakeRealm::sign) it to get a JWT, or turn it straight into a [`Principal`].
///
/// ```
/// use tower_keycloak_testkit::Token;
///
/// let alice = Token::user("alice").realm_roles(["admin"]).principal();
/// assert!(alice.has_role("admin"));
/// ```
#[doc(alias = "JWT", alias = "mock token")]
#[derive(Debug, Clone)]
#[must_use]
pub struct Token {
    /// `None` removes a default.
    claims: Vec<(String, Option<Value>)>,
    header: Map<String, Value>,
    /// The API that it is for, once that is named.
    client: Option<String>,
    pub(crate) lifetime: Duration,
    age: Duration,
}

impl Token {
    /// Starts a token for the client [`FakeRealm::CLIENT_ID`] that lasts five minutes, like
    /// Keycloak's by default.
    ///
    /// `name` is both its subject and its user name. Its e-mail address is `{name}@example.test`,
    /// and is verified.
    pub fn user(name: &str) -> Self {
        let token = Self {
            claims: Vec::new(),
            header: Map::new(),
            client: None,
            lifetime: Duration::from_secs(300),
            age: Duration::ZERO,
        };
        token
            .claim("sub", name)
            .claim("preferred_username", name)
            .claim("email", format!("{name}@example.test"))
            .claim("email_verified", true)
    }

    /// Sets the client that the token is for, in `aud` and `azp`. [`principal`](Self::principal)
    /// also treats that client as the service's own.
    pub fn for_client(mut self, client_id: &str) -> Self {
        self.client = Some(client_id.into());
        self.claim("aud", client_id).claim("azp", client_id)
    }

    /// Sets the realm roles.
    pub fn realm_roles(self, roles: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.claim("realm_access", access(roles))
    }

    /// Sets the roles of one client.
    pub fn client_roles(
        self,
        client: &str,
        roles: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        let mut clients = self.object("resource_access");
        clients.insert(client.into(), access(roles));
        self.claim("resource_access", clients)
    }

    /// Sets the `groups` claim. By default, Keycloak's mapper writes full paths, such as
    /// `/staff/eu`.
    pub fn groups(self, groups: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.claim("groups", owned(groups))
    }

    /// Adds an organization's alias to the `organization` claim.
    pub fn organization(self, alias: &str) -> Self {
        match self.value("organization").cloned() {
            Some(Value::Object(_)) => self.organization_with(alias, Map::new()),
            Some(Value::Array(earlier)) => {
                self.claim("organization", [earlier, vec![json!(alias)]].concat())
            }
            _ => self.claim("organization", [alias]),
        }
    }

    /// Adds an organization with the details that the mapper's options can add, such as
    /// `json!({"id": "42", "plan": ["gold"]})`. The `organization` claim is then an object keyed by
    /// alias.
    pub fn organization_with(self, alias: &str, details: impl Serialize) -> Self {
        let mut all = self.object("organization");
        let listed = self.value("organization").and_then(Value::as_array);
        let listed = listed.into_iter().flatten().filter_map(Value::as_str);
        all.extend(listed.map(|alias| (alias.into(), json!({}))));
        all.insert(alias.into(), json!(details));
        self.claim("organization", all)
    }

    /// Sets any claim, replacing its earlier or default value.
    pub fn claim(mut self, name: &str, value: impl Serialize) -> Self {
        self.claims.push((name.into(), Some(json!(value))));
        self
    }

    /// Leaves a claim out, even one that the token has by default.
    pub fn without(mut self, name: &str) -> Self {
        self.claims.push((name.into(), None));
        self
    }

    /// Sets a field of the JWT header. The realm's current key signs the token whatever the header
    /// says.
    pub fn header(mut self, name: &str, value: impl Serialize) -> Self {
        self.header.insert(name.into(), json!(value));
        self
    }

    /// Sets the time from `iat` to `exp`.
    pub fn lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetime = lifetime;
        self
    }

    /// Backdates the token by this much. It is expired if its age exceeds its lifetime plus the
    /// validator's leeway.
    pub fn age(mut self, age: Duration) -> Self {
        self.age = age;
        self
    }

    /// Returns the principal that a validator with the default role policy would produce for this
    /// token. It needs no server.
    ///
    /// Guards and extractors find the principal in a request's extensions, so you can test a router
    /// without its auth layer by adding `router.layer(axum::Extension(principal))`.
    ///
    /// Which client roles count depends on the service's own client. That is the one named by
    /// [`for_client`](Self::for_client). Otherwise it is [`FakeRealm::CLIENT_ID`], unless none of
    /// the token's client roles would then count, in which case it is the client of those roles.
    ///
    /// # Panics
    ///
    /// Panics if the token has no `sub`, if it is expired or not yet valid, or if the service's own
    /// client could be one of several.
    pub fn principal(self) -> Principal {
        self.principal_with(RolePolicy::default())
    }

    /// Works like [`principal`](Self::principal), with a role policy of your own.
    pub fn principal_with(self, roles: RolePolicy) -> Principal {
        let principal = self.principal_as_is(roles.clone());
        let has_client_role = |of: &Principal| {
            of.roles()
                .any(|role| matches!(role.source(), Source::Client(_)))
        };
        if self.client.is_some() || has_client_role(&principal) {
            return principal;
        }
        let clients = self.object("resource_access");
        let of_client = |client: &String| {
            self.clone()
                .for_client(client)
                .principal_as_is(roles.clone())
        };
        let mut choices: Vec<_> = clients
            .keys()
            .map(of_client)
            .filter(has_client_role)
            .collect();
        assert!(
            choices.len() <= 1,
            "the token has roles of the clients {:?}; name this service's own with `Token::for_client`",
            Vec::from_iter(clients.keys())
        );
        choices.pop().unwrap_or(principal)
    }

    fn principal_as_is(&self, roles: RolePolicy) -> Principal {
        let claims = self.claims("https://keycloak.test/realms/test", &TestClock::default());
        let issuer = claims["iss"].as_str().unwrap_or_default();
        let config = Config::new(issuer).client_id(self.client()).roles(roles);
        let context = Arc::new(IssuerContext::new(issuer, Origin::Own, &config));
        context
            .dangerous_principal(&claims.to_string())
            .expect("the token has `sub`, and is current")
    }

    pub(crate) fn client(&self) -> &str {
        self.client.as_deref().unwrap_or(FakeRealm::CLIENT_ID)
    }

    fn value(&self, claim: &str) -> Option<&Value> {
        self.claims
            .iter()
            .rfind(|(name, _)| name == claim)?
            .1
            .as_ref()
    }

    fn object(&self, claim: &str) -> Map<String, Value> {
        let object = self.value(claim).and_then(Value::as_object);
        object.cloned().unwrap_or_default()
    }

    pub(crate) fn sign(&self, key: &SigningKey, issuer: &str, clock: &TestClock) -> String {
        sign(key, &self.header, &self.claims(issuer, clock))
    }

    fn claims(&self, issuer: &str, clock: &TestClock) -> Value {
        let issued_at = clock.seconds().saturating_sub(self.age.as_secs());
        let mut claims = json!({
            "exp": issued_at.saturating_add(self.lifetime.as_secs()),
            "iat": issued_at,
            "jti": format!("{BUILT_ID_PREFIX}{}", new_id()),
            "iss": issuer,
            "aud": FakeRealm::CLIENT_ID,
            "typ": "Bearer",
            "azp": FakeRealm::CLIENT_ID,
            "sid": new_id(),
            "scope": "openid profile email",
        });
        if let Some(claims) = claims.as_object_mut() {
            for (name, value) in self.claims.iter().cloned() {
                match value {
                    Some(value) => claims.insert(name, value),
                    None => claims.remove(&name),
                };
            }
        }
        claims
    }
}

fn access(roles: impl IntoIterator<Item = impl AsRef<str>>) -> Value {
    json!({"roles": owned(roles)})
}

pub(crate) fn sign(key: &SigningKey, extra_header: &Map<String, Value>, claims: &Value) -> String {
    let mut header = json!({"alg": key.algorithm.to_string(), "typ": "JWT", "kid": key.id});
    for (name, value) in extra_header {
        header[name] = value.clone();
    }
    let signed = format!(
        "{}.{}",
        encode(header.to_string()),
        encode(claims.to_string())
    );
    format!("{signed}.{}", encode(key.sign(signed.as_bytes())))
}
