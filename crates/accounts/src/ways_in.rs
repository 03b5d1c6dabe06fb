//! Ends the sessions and logins that a row's holder could still use in Keycloak once its owner has
//! set a password.

use serde::Deserialize;
use tower_keycloak_admin::{AdminError, Method, StoredCredential, UserSession};

use crate::Result;
use crate::accounts::Accounts;
use crate::ownership::milliseconds;
use crate::rules::ownership::predates_password;

/// The only credential of Keycloak's, besides a password, that is a whole login.
const PASSKEY: &str = "webauthn-passwordless";

/// The list of consents is also the only list of the clients that hold a user's offline tokens.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Consent {
    #[serde(default)]
    additional_grants: Vec<OfflineGrant>,
}

#[derive(Deserialize)]
struct OfflineGrant {
    client: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ProviderLink {
    identity_provider: String,
}

impl Accounts {
    /// Ends the sessions that the earlier password may have opened, and returns their ids.
    pub(crate) async fn end_earlier_sessions(
        &self,
        subject: &str,
        password_set_at: u64,
        callers_session: Option<&str>,
    ) -> Result<Vec<String>> {
        let admin = self.admin()?;
        let is_earlier = |session: &UserSession| {
            let is_callers = callers_session == Some(&session.id);
            predates_password(
                milliseconds(session.started_at),
                password_set_at,
                is_callers,
            )
        };
        let online = admin.users().sessions(subject).await?;
        let online = online.into_iter().filter(is_earlier);
        let mut ended: Vec<_> = online.map(|session| session.id).collect();
        // An offline session has the id of the session that made it, but a start of its own.
        let mut offline = self.offline_sessions(subject).await?;
        offline.retain(|session| is_earlier(session) || ended.contains(&session.id));
        for session in &offline {
            let end = admin.raw(Method::DELETE, &["sessions", &session.id]);
            unless_gone(end.query("isOffline", true).send().await)?;
        }
        for id in &ended {
            unless_gone(admin.users().end_session(id).await)?;
        }
        ended.extend(offline.into_iter().map(|session| session.id));
        ended.sort();
        ended.dedup();
        Ok(ended)
    }

    async fn offline_sessions(&self, subject: &str) -> Result<Vec<UserSession>> {
        let admin = self.admin()?;
        let consents = admin.raw(Method::GET, &["users", subject, "consents"]);
        let consents: Vec<Consent> = match consents.fetch().await {
            // A proxy may not pass this route on, which is no reason to spare the other sessions.
            Err(error @ AdminError::Misconfigured(_)) => {
                tracing::warn!(subject, %error, "offline sessions cannot be listed, so none is ended");
                return Ok(Vec::new());
            }
            consents => consents?,
        };
        let mut sessions = Vec::new();
        for grant in consents.iter().flat_map(|one| &one.additional_grants) {
            let path = ["users", subject, "offline-sessions", &grant.client];
            let of_client: Vec<UserSession> = admin.raw(Method::GET, &path).fetch().await?;
            sessions.extend(of_client);
        }
        Ok(sessions)
    }

    /// Removes the earlier passkeys, and every identity provider, since their links have no date.
    pub(crate) async fn remove_passwordless_logins(
        &self,
        subject: &str,
        credentials: &[StoredCredential],
        password_set_at: u64,
    ) -> Result<()> {
        let admin = self.admin()?;
        let links = admin.raw(Method::GET, &["users", subject, "federated-identity"]);
        let links: Vec<ProviderLink> = links.fetch().await?;
        let mut logins: Vec<_> = (links.iter())
            .map(|link| ("federated-identity", &link.identity_provider))
            .collect();
        for credential in credentials {
            let added_at = credential.created_at.map_or(0, milliseconds);
            if credential.kind == PASSKEY && added_at <= password_set_at {
                logins.push(("credentials", &credential.id));
            }
        }
        for (kind, name) in logins {
            let removal = admin.raw(Method::DELETE, &["users", subject, kind, name]);
            unless_gone(removal.send().await)?;
            tracing::warn!(
                subject,
                kind,
                name,
                "a login that may be another person's is removed"
            );
        }
        Ok(())
    }
}

fn unless_gone(outcome: Result<(), AdminError>) -> Result<()> {
    match outcome {
        Ok(()) | Err(AdminError::NotFound(_)) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
