//! Makes tokens: the claims of Keycloak's stock client scopes, and then those of the mappers.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};

use super::mappers::{Source, Target};
use crate::model::{Client, Granted, Realm, User, new_id};
use crate::token::sign;

const REFRESH_LIFESPAN: u64 = 1800;

pub(super) struct Grant<'a> {
    pub(super) issuer: &'a str,
    pub(super) client: &'a Client,
    pub(super) user: &'a User,
    pub(super) session_id: Option<&'a str>,
    /// As it was asked for.
    pub(super) scope: &'a str,
}

impl Grant<'_> {
    /// The token endpoint's reply.
    pub(super) fn issue(&self, realm: &mut Realm, nonce: Option<String>) -> Value {
        let mut reply = self.reply(realm, &self.access_claims(realm), nonce);
        let mut refresh = self.frame(realm, "Refresh", REFRESH_LIFESPAN);
        let granted = self.granted(realm);
        let sole_organization = match realm.organizations_in(&granted, self.user)[..] {
            [one] => Some(one.id.clone()),
            _ => None,
        };
        if let Some(session) = self.session_id.and_then(|id| realm.sessions.get_mut(id)) {
            let (client_id, refresh_id) = (&self.client.client_id, new_id());
            refresh["jti"] = json!(refresh_id);
            refresh["sub"] = json!(self.user.id);
            refresh["aud"] = json!(self.issuer);
            refresh["scope"] = json!(self.scope);
            session.clients.insert(client_id.clone(), refresh_id);
            session
                .organizations
                .insert(client_id.clone(), sole_organization);
            reply["refresh_token"] = json!(sign(&realm.refresh_key, &Map::new(), &refresh));
            reply["refresh_expires_in"] = json!(REFRESH_LIFESPAN);
        }
        reply
    }

    /// The reply for an access token with these claims, with no refresh token.
    pub(super) fn reply(&self, realm: &Realm, access: &Value, nonce: Option<String>) -> Value {
        let key = realm.signing_key();
        let mut reply = json!({
            "access_token": sign(&key, &Map::new(), access),
            "expires_in": self.lifespan(realm),
            "refresh_expires_in": 0,
            "token_type": "Bearer",
            "scope": access["scope"],
        });
        if self.is_openid() {
            let mut id = self.claims(realm, Target::Id);
            if let Some(nonce) = nonce {
                id["nonce"] = json!(nonce);
            }
            reply["id_token"] = json!(sign(&key, &Map::new(), &id));
        }
        reply
    }

    pub(super) fn access_claims(&self, realm: &Realm) -> Value {
        let is_light = (self.client).has_option("client.use.lightweight.access.token.enabled");
        self.claims(
            realm,
            if is_light {
                Target::Lightweight
            } else {
                Target::Access
            },
        )
    }

    pub(super) fn claims(&self, realm: &Realm, target: Target) -> Value {
        let granted = self.granted(realm);
        let mut claims = match target {
            Target::UserInfo => json!({"sub": self.user.id}),
            Target::Id => self.frame(realm, "ID", self.lifespan(realm)),
            _ => self.frame(realm, "Bearer", self.lifespan(realm)),
        };
        let mut audiences = BTreeSet::new();
        match target {
            Target::UserInfo => {}
            Target::Id => {
                claims["sub"] = json!(self.user.id);
                audiences.insert(self.client.client_id.clone());
            }
            _ => {
                let shown = granted.iter().filter(|one| one.scope.shows_in_tokens());
                let openid = self.is_openid().then_some("openid");
                let words = openid.into_iter().chain(shown.map(|one| one.word.as_str()));
                claims["scope"] = json!(words.collect::<Vec<_>>().join(" "));
            }
        }
        for one in granted.iter().filter(|_| target != Target::Lightweight) {
            self.add_stock_claims(realm, (&one.word, target), &mut claims, &mut audiences);
        }

        let source = Source {
            realm,
            user: self.user,
            organizations: realm.organizations_in(&granted, self.user),
        };
        let of_scopes =
            (granted.iter()).map(|one| (&one.scope.protocol_mappers, one.scope.is_stock_default()));
        for (mappers, is_built_in) in of_scopes.chain([(&self.client.protocol_mappers, false)]) {
            for mapper in mappers.iter().filter(|mapper| mapper.writes_to(target)) {
                audiences.extend(mapper.audience().map(String::from));
                if !mapper.write(&source, &mut claims) && !is_built_in {
                    realm
                        .gaps
                        .note(&format!("the mapper `{}`", mapper.protocol_mapper));
                }
            }
        }
        if target != Target::UserInfo {
            set_audience(&mut claims, audiences);
        }
        claims
    }

    fn add_stock_claims(
        &self,
        realm: &Realm,
        scope_and_target: (&str, Target),
        claims: &mut Value,
        audiences: &mut BTreeSet<String>,
    ) {
        let user = self.user;
        let added = match scope_and_target {
            ("basic" | "acr" | "roles", Target::UserInfo) | ("roles", Target::Id) => return,
            ("basic", _) => {
                let session = self.session_id.and_then(|id| realm.sessions.get(id));
                json!({"sub": user.id, "auth_time": session.map(|session| session.authenticated_at)})
            }
            ("acr", _) => json!({"acr": "1"}),
            ("email", _) => json!({"email": user.email, "email_verified": user.email_verified}),
            ("profile", _) => json!({
                "preferred_username": user.username, "name": user.full_name(),
                "given_name": user.first_name, "family_name": user.last_name,
            }),
            ("roles", _) => {
                let roles = realm.effective_roles(user);
                for (client, names) in &roles.client_roles {
                    claims["resource_access"][client] = json!({"roles": names});
                    audiences.extend((*client != self.client.client_id).then(|| client.clone()));
                }
                let of_realm =
                    (!roles.realm_roles.is_empty()).then(|| json!({"roles": roles.realm_roles}));
                json!({"realm_access": of_realm})
            }
            _ => return,
        };
        let added = added.as_object().into_iter().flatten();
        for (name, value) in added.filter(|(_, value)| !value.is_null()) {
            claims[name] = value.clone();
        }
    }

    /// What a token has whatever its scopes are.
    fn frame(&self, realm: &Realm, kind: &str, lifespan: u64) -> Value {
        let now = realm.clock.seconds();
        let mut claims = json!({
            "exp": now + lifespan, "iat": now, "jti": new_id(), "iss": self.issuer,
            "typ": kind, "azp": self.client.client_id,
        });
        if let Some(id) = self.session_id {
            claims["sid"] = json!(id);
        }
        claims
    }

    fn granted<'r>(&self, realm: &'r Realm) -> Vec<Granted<'r>> {
        realm.granted_scopes(self.client, self.user, self.scope)
    }

    fn lifespan(&self, realm: &Realm) -> u64 {
        let own = self
            .client
            .attribute("access.token.lifespan")
            .and_then(|text| text.parse().ok());
        own.unwrap_or(realm.settings.access_token_lifespan)
    }

    fn is_openid(&self) -> bool {
        self.scope.split(' ').any(|word| word == "openid")
    }
}

/// One audience is a string, and none is no claim.
pub(super) fn set_audience(claims: &mut Value, audiences: BTreeSet<String>) {
    match &Vec::from_iter(audiences)[..] {
        [] => {}
        [one] => claims["aud"] = json!(one),
        several => claims["aud"] = json!(several),
    }
}

pub(super) fn has_audience(claims: &Value, client_id: &str) -> bool {
    match &claims["aud"] {
        Value::Array(all) => all.iter().any(|one| one == client_id),
        one => one == client_id,
    }
}
