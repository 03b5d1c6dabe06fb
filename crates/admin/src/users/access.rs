//! The ways in which a user gets in: credentials, identity providers, consents and sessions.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::Method;
use serde::Deserialize;
use tower_keycloak_core::internal::Excerpt;

use super::change::Password;
use super::{Consent, FederatedIdentity, Lockout, StoredCredential, User, UserSession, Users};
use crate::{AdminError, Result};

impl Users<'_> {
    /// Replaces the password. The user's sessions go on; [`logout`](Self::logout) ends them.
    pub async fn set_password(&self, id: &str, password: &str) -> Result<()> {
        self.reset_password(id, Password::new(password, false))
            .await
    }

    /// Sets a password that the user must change at the next login, which takes a browser.
    pub async fn set_temporary_password(&self, id: &str, password: &str) -> Result<()> {
        self.reset_password(id, Password::new(password, true)).await
    }

    /// Not repeatable: a password history would refuse the second attempt.
    async fn reset_password(&self, id: &str, password: Password) -> Result<()> {
        let call = self.0.raw(Method::PUT, &["users", id, "reset-password"]);
        call.json(&password).send().await
    }

    /// The user's ways to log in; none for a user with no password.
    pub async fn credentials(&self, id: &str) -> Result<Vec<StoredCredential>> {
        self.0.get(&["users", id, "credentials"]).fetch().await
    }

    /// Deletes one of those, such as a lost authenticator. A directory's password cannot be deleted.
    pub async fn delete_credential(&self, id: &str, credential_id: &str) -> Result<()> {
        let path = ["users", id, "credentials", credential_id];
        self.0.delete(&path).send().await
    }

    /// The user's accounts at identity providers.
    pub async fn federated_identities(&self, id: &str) -> Result<Vec<FederatedIdentity>> {
        let path = ["users", id, "federated-identity"];
        self.0.get(&path).fetch().await
    }

    /// Lets whoever has this account at an identity provider log in as the user. A user has at most
    /// one account at each provider.
    pub async fn link_identity(&self, id: &str, identity: &FederatedIdentity) -> Result<()> {
        let provider = &identity.provider;
        let path = ["users", id, "federated-identity", provider];
        self.0.post(&path).json(identity).send().await?;
        // Keycloak stores a link to an unknown provider, and hides it until there is one.
        let shown = self.federated_identities(id).await?;
        if shown.iter().any(|link| link.provider == *provider) {
            return Ok(());
        }
        self.unlink_identity(id, provider).await?;
        Err(AdminError::NotFound(format!(
            "Identity provider {} not found",
            Excerpt(provider)
        )))
    }

    /// Removes the link to the identity provider with this alias.
    pub async fn unlink_identity(&self, id: &str, provider: &str) -> Result<()> {
        let path = ["users", id, "federated-identity", provider];
        self.0.delete(&path).send().await
    }

    /// The clients that the user has given consent to, or that hold an offline token of theirs.
    pub async fn consents(&self, id: &str) -> Result<Vec<Consent>> {
        self.0.get(&["users", id, "consents"]).fetch().await
    }

    /// Withdraws the user's consent from a client, and ends that client's offline tokens.
    pub async fn revoke_consent(&self, id: &str, client_id: &str) -> Result<()> {
        let path = ["users", id, "consents", client_id];
        self.0.delete(&path).send().await
    }

    /// The user's sessions, without the [offline](Self::offline_sessions) ones.
    pub async fn sessions(&self, id: &str) -> Result<Vec<UserSession>> {
        self.0.get(&["users", id, "sessions"]).fetch().await
    }

    /// The sessions behind the user's offline tokens, of every client.
    pub async fn offline_sessions(&self, id: &str) -> Result<Vec<UserSession>> {
        // Keycloak lists them only by client, and only the consents say which clients have one.
        let mut sessions: Vec<UserSession> = Vec::new();
        for consent in self.consents(id).await? {
            if let Some(client) = consent.offline_client() {
                let call = self.0.get(&["users", id, "offline-sessions", client]);
                sessions.extend(call.fetch::<Vec<_>>().await?);
            }
        }
        sessions
            .sort_by(|one, other| (one.started_at, &one.id).cmp(&(other.started_at, &other.id)));
        sessions.dedup_by(|one, other| one.id == other.id);
        Ok(sessions)
    }

    /// Ends one session. An offline session with the same id goes on.
    pub async fn end_session(&self, session_id: &str) -> Result<()> {
        self.0.delete(&["sessions", session_id]).send().await
    }

    /// Ends one offline session.
    pub async fn end_offline_session(&self, session_id: &str) -> Result<()> {
        let call = self.0.delete(&["sessions", session_id]);
        call.query("isOffline", true).send().await
    }

    /// Ends all of the user's sessions.
    pub async fn logout(&self, id: &str) -> Result<()> {
        let call = self.0.post(&["users", id, "logout"]);
        call.repeatable().send().await
    }

    /// What brute-force detection has on the user.
    pub async fn lockout(&self, id: &str) -> Result<Lockout> {
        #[derive(Default, Deserialize)]
        #[serde(rename_all = "camelCase", default)]
        struct Status {
            disabled: bool,
            num_failures: u32,
            #[serde(with = "crate::time::optional")]
            last_failure: Option<SystemTime>,
            /// In seconds.
            failed_login_not_before: u64,
        }
        // Keycloak calls an unknown user unlocked, and so one whose failures it has forgotten.
        let is_permanent = is_locked_for_good(&self.get(id).await?);
        let status: Status = self.0.get(&failures_of(id)).fetch().await?;
        let end = UNIX_EPOCH.checked_add(Duration::from_secs(status.failed_login_not_before));
        Ok(Lockout {
            is_locked: status.disabled || is_permanent,
            locked_until: end.filter(|_| status.disabled && !is_permanent),
            failures: status.num_failures,
            last_failure: status.last_failure.filter(|time| *time != UNIX_EPOCH),
        })
    }

    /// Ends a lock-out, a permanent one too, and forgets the failed logins. A user whom an
    /// administrator has disabled stays disabled.
    pub async fn unlock(&self, id: &str) -> Result<()> {
        // A permanent lock-out disables the user, and clearing the failures does not undo that.
        if is_locked_for_good(&self.get(id).await?) {
            self.enable(id).await?;
        }
        self.0.delete(&failures_of(id)).send().await
    }
}

fn failures_of(id: &str) -> [&str; 4] {
    ["attack-detection", "brute-force", "users", id]
}

fn is_locked_for_good(user: &User) -> bool {
    !user.enabled && user.attribute("disabledReason") == Some("permanentLockout")
}
