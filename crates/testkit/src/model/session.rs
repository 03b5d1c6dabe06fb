use std::collections::BTreeMap;

use serde_json::{Map, json};

use super::{Realm, new_id};
use crate::token::sign;

pub(crate) struct Session {
    pub(crate) user_id: String,
    /// When the user last gave their password, in seconds.
    pub(crate) authenticated_at: u64,
    /// Each client that takes part, with the id of its newest refresh token.
    pub(crate) clients: BTreeMap<String, String>,
    /// By client, the id of the one organization that its tokens are for.
    pub(crate) organizations: BTreeMap<String, Option<String>>,
}

/// An authorization code that has been handed out.
pub(crate) struct Code {
    pub(crate) session_id: String,
    pub(crate) client_id: String,
    pub(crate) redirect_uri: String,
    pub(crate) challenge: Option<String>,
    pub(crate) nonce: Option<String>,
    pub(crate) scope: String,
    pub(crate) is_spent: bool,
}

/// A logout token that is still to be posted.
pub(crate) struct LogoutNotice {
    pub(crate) url: String,
    pub(crate) token: String,
}

impl Realm {
    pub(crate) fn start_session(&mut self, user_id: &str) -> String {
        let session = Session {
            user_id: user_id.into(),
            authenticated_at: self.clock.seconds(),
            clients: BTreeMap::new(),
            organizations: BTreeMap::new(),
        };
        let id = new_id().replace('-', "")[..24].to_owned();
        self.sessions.insert(id.clone(), session);
        id
    }

    pub(crate) fn sessions_of(&self, user_id: &str) -> Vec<String> {
        let own = self
            .sessions
            .iter()
            .filter(|(_, session)| session.user_id == user_id);
        own.map(|(id, _)| id.clone()).collect()
    }

    /// Keycloak 26.7 ties a token for one organization to that membership.
    pub(crate) fn has_left_organization(&self, session_id: Option<&str>, client_id: &str) -> bool {
        let session = session_id.and_then(|id| self.sessions.get(id));
        session.is_some_and(|session| {
            let id = session
                .organizations
                .get(client_id)
                .and_then(Option::as_ref);
            let mut active = self.active_organizations();
            id.is_some_and(|id| {
                !active.any(|own| own.id == *id && own.member(&session.user_id).is_some())
            })
        })
    }

    /// Only the clients that took part in the session are told.
    pub(crate) fn end_session(&mut self, id: &str, issuer: &str) {
        let Some(session) = self.sessions.remove(id) else {
            return;
        };
        let told = self
            .clients
            .iter()
            .filter(|c| session.clients.contains_key(&c.client_id) && !c.frontchannel_logout);
        let notices: Vec<_> = told
            .filter_map(|client| {
                let now = self.clock.seconds();
                let mut claims = json!({
                    "exp": now + 120, "iat": now, "jti": new_id(), "iss": issuer, "aud": client.client_id,
                    "sub": session.user_id, "typ": "Logout",
                    "events": {"http://schemas.openid.net/event/backchannel-logout": {}},
                });
                if client.has_option("backchannel.logout.session.required") {
                    claims["sid"] = json!(id);
                }
                let header = Map::from_iter([("typ".into(), json!("logout+jwt"))]);
                Some(LogoutNotice {
                    url: client.attribute("backchannel.logout.url")?.into(),
                    token: sign(&self.signing_key(), &header, &claims),
                })
            })
            .collect();
        self.outbox.extend(notices);
    }
}
