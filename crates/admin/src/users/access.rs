//! The ways in which a user gets in: credentials, identity providers, consents and sessions.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::Method;
use serde::Deserialize;
use tower_keycloak_core::internal::Excerpt;

use super::change::Password;
use super::{Consent, FederatedIdentity, Lockout, StoredCredential, User, UserSession, Users};
use crate::{AdminError, Result};

impl Users<'_> {
    /// Replaces the user's password. Their sessions continue, unless you also call
    /// [`logout`](Self::logout).
    ///
    /// Needs the `manage-users` role.
    #[doc(alias = "reset_password")]
    pub async fn set_password(&self, id: &str, password: &str) -> Result<()> {
        self.reset_password(id, Password::new(password, false))
            .await
    }

    /// Sets a password that the user must change at their next login, which has to be in a browser.
    ///
    /// Needs the `manage-users` role.
    pub async fn set_temporary_password(&self, id: &str, password: &str) -> Result<()> {
        self.reset_password(id, Password::new(password, true)).await
    }

    /// Not repeatable: a password history would refuse the second attempt.
    async fn reset_password(&self, id: &str, password: Password) -> Result<()> {
        let call = self.0.raw(Method::PUT, &["users", id, "reset-password"]);
        call.json(&password).send().await
    }

    /// Returns the user's credentials, such as a password or an authenticator, without their
    /// secrets.
    ///
    /// Needs the `view-users` role.
    pub async fn credentials(&self, id: &str) -> Result<Vec<StoredCredential>> {
        self.0.get(&["users", id, "credentials"]).fetch().await
    }

    /// Deletes one of the user's credentials, such as a lost authenticator. A password that a
    /// directory (LDAP) keeps cannot be deleted.
    ///
    /// Needs the `manage-users` role.
    pub async fn delete_credential(&self, id: &str, credential_id: &str) -> Result<()> {
        let path = ["users", id, "credentials", credential_id];
        self.0.delete(&path).send().await
    }

    /// Returns the user's linked accounts at identity providers.
    ///
    /// Needs the `view-users` role.
    pub async fn federated_identities(&self, id: &str) -> Result<Vec<FederatedIdentity>> {
        let path = ["users", id, "federated-identity"];
        self.0.get(&path).fetch().await
    }

    /// Links the user to an account at an identity provider, so that the owner of that account can
    /// log in as the user. A user can have one link for each provider. An unknown provider fails
    /// with [`AdminError::NotFound`].
    ///
    /// Needs the `manage-users` role.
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

    /// Removes the user's link to the identity provider with this alias.
    ///
    /// Needs the `manage-users` role.
    pub async fn unlink_identity(&self, id: &str, provider: &str) -> Result<()> {
        let path = ["users", id, "federated-identity", provider];
        self.0.delete(&path).send().await
    }

    /// Returns the clients that the user has given consent to, or that hold an offline token of
    /// theirs.
    ///
    /// Needs the `view-users` role.
    pub async fn consents(&self, id: &str) -> Result<Vec<Consent>> {
        self.0.get(&["users", id, "consents"]).fetch().await
    }

    /// Withdraws the user's consent from a client, and revokes that client's offline tokens for the
    /// user.
    ///
    /// Needs the `manage-users` role.
    pub async fn revoke_consent(&self, id: &str, client_id: &str) -> Result<()> {
        let path = ["users", id, "consents", client_id];
        self.0.delete(&path).send().await
    }

    /// Returns the user's sessions, without the [offline](Self::offline_sessions) ones.
    ///
    /// Needs the `view-users` role.
    pub async fn sessions(&self, id: &str) -> Result<Vec<UserSession>> {
        self.0.get(&["users", id, "sessions"]).fetch().await
    }

    /// Returns the sessions behind the user's offline tokens, for all clients.
    ///
    /// Needs the `view-users` role.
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

    /// Ends one session. An offline session with the same id continues.
    ///
    /// Needs the `manage-users` role.
    pub async fn end_session(&self, session_id: &str) -> Result<()> {
        self.0.delete(&["sessions", session_id]).send().await
    }

    /// Ends one offline session.
    ///
    /// Needs the `manage-users` role.
    pub async fn end_offline_session(&self, session_id: &str) -> Result<()> {
        let call = self.0.delete(&["sessions", session_id]);
        call.query("isOffline", true).send().await
    }

    /// Ends all of the user's sessions.
    ///
    /// Needs the `manage-users` role.
    pub async fn logout(&self, id: &str) -> Result<()> {
        let call = self.0.post(&["users", id, "logout"]);
        call.repeatable().send().await
    }

    /// Returns the user's status in Keycloak's brute-force detection.
    ///
    /// Needs the `view-users` role.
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
        // Keycloak reports an unknown user as unlocked, and also one whose failures it has
        // forgotten.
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

    /// Ends a temporary or permanent lock-out, and clears the failed logins. A user whom an
    /// administrator has disabled stays disabled.
    ///
    /// Needs the `manage-users` role.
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
