//! Makes tokens the way Keycloak's stock client scopes do.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};

use crate::model::{Client, Realm, User, new_id};
use crate::token::sign;

const REFRESH_LIFESPAN: u64 = 1800;
const LIGHTWEIGHT_CLAIMS: [&str; 8] = ["exp", "iat", "jti", "iss", "typ", "azp", "sid", "scope"];

pub(super) struct Grant<'a> {
    pub(super) issuer: &'a str,
    pub(super) client: &'a Client,
    pub(super) user: &'a User,
    pub(super) session_id: Option<&'a str>,
    pub(super) openid: bool,
}

impl Grant<'_> {
    /// The token endpoint's reply.
    pub(super) fn issue(&self, realm: &mut Realm, nonce: Option<String>) -> Value {
        let key = realm.signing_key();
        let mut access = self.access_claims(realm);
        if self
            .client
            .has_option("client.use.lightweight.access.token.enabled")
            && let Some(claims) = access.as_object_mut()
        {
            claims.retain(|name, _| LIGHTWEIGHT_CLAIMS.contains(&name.as_str()));
        }
        let mut reply = json!({
            "access_token": sign(&key, &Map::new(), &access),
            "expires_in": self.lifespan(realm),
            "refresh_expires_in": 0,
            "token_type": "Bearer",
            "scope": self.scope(),
        });
        if self.openid {
            let mut id = self.claims(realm, "ID", self.lifespan(realm));
            id["aud"] = one_or_several(
                self.client
                    .mapped_audiences(true)
                    .chain([&self.client.client_id]),
            )
            .unwrap_or_default();
            if let Some(nonce) = nonce {
                id["nonce"] = json!(nonce);
            }
            add_profile(&mut id, self.user);
            reply["id_token"] = json!(sign(&key, &Map::new(), &id));
        }
        let mut refresh = self.claims(realm, "Refresh", REFRESH_LIFESPAN);
        if let Some(session) = self.session_id.and_then(|id| realm.sessions.get_mut(id)) {
            let refresh_id = new_id();
            refresh["jti"] = json!(refresh_id);
            refresh["aud"] = json!(self.issuer);
            refresh["scope"] = json!(self.scope());
            session
                .clients
                .insert(self.client.client_id.clone(), refresh_id);
            reply["refresh_token"] = json!(sign(&realm.refresh_key, &Map::new(), &refresh));
            reply["refresh_expires_in"] = json!(REFRESH_LIFESPAN);
        }
        reply
    }

    pub(super) fn access_claims(&self, realm: &Realm) -> Value {
        let mut claims = self.claims(realm, "Bearer", self.lifespan(realm));
        claims["scope"] = json!(self.scope());
        add_profile(&mut claims, self.user);

        let roles = realm.effective_roles(self.user);
        if !roles.realm_roles.is_empty() {
            claims["realm_access"] = json!({"roles": roles.realm_roles});
        }
        for (client, names) in &roles.client_roles {
            claims["resource_access"][client] = json!({"roles": names});
        }
        let with_roles = roles
            .client_roles
            .keys()
            .filter(|id| **id != self.client.client_id);
        if let Some(audience) =
            one_or_several(self.client.mapped_audiences(false).chain(with_roles))
        {
            claims["aud"] = audience;
        }
        if self
            .client
            .mappers("oidc-group-membership-mapper")
            .next()
            .is_some()
            && !self.user.groups.is_empty()
        {
            claims["groups"] = json!(self.user.groups);
        }
        claims
    }

    fn claims(&self, realm: &Realm, kind: &str, lifespan: u64) -> Value {
        let now = realm.clock.seconds();
        let mut claims = json!({
            "exp": now + lifespan, "iat": now, "jti": new_id(), "iss": self.issuer,
            "sub": self.user.id, "typ": kind, "azp": self.client.client_id, "acr": "1",
        });
        if let Some(id) = self.session_id {
            claims["sid"] = json!(id);
            claims["auth_time"] = json!(
                realm
                    .sessions
                    .get(id)
                    .map(|session| session.authenticated_at)
            );
        }
        claims
    }

    fn lifespan(&self, realm: &Realm) -> u64 {
        let own = self
            .client
            .attribute("access.token.lifespan")
            .and_then(|text| text.parse().ok());
        own.unwrap_or(realm.settings.access_token_lifespan)
    }

    fn scope(&self) -> &'static str {
        if self.openid {
            "openid profile email"
        } else {
            "profile email"
        }
    }
}

pub(super) fn add_profile(claims: &mut Value, user: &User) {
    let names: Vec<_> = [&user.first_name, &user.last_name]
        .into_iter()
        .flatten()
        .cloned()
        .collect();
    let name = (!names.is_empty()).then(|| names.join(" "));
    claims["preferred_username"] = json!(user.username);
    claims["email_verified"] = json!(user.email_verified);
    let optional = [
        ("email", &user.email),
        ("name", &name),
        ("given_name", &user.first_name),
        ("family_name", &user.last_name),
    ];
    for (claim, value) in optional {
        if let Some(value) = value {
            claims[claim] = json!(value);
        }
    }
}

fn one_or_several<'a>(audiences: impl Iterator<Item = &'a String>) -> Option<Value> {
    match Vec::from_iter(BTreeSet::from_iter(audiences)).as_slice() {
        [] => None,
        [one] => Some(json!(one)),
        several => Some(json!(several)),
    }
}
