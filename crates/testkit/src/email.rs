//! The e-mails that the mock would have sent, and what their links do.

use std::time::Duration;

use crate::failure::{Failure, Outcome};
use crate::model::{MembershipType, Password, Realm, User, new_id};

/// An e-mail that the mock recorded in place of sending it, from
/// [`FakeRealm::emails`](crate::FakeRealm::emails).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SentEmail {
    /// The recipient's e-mail address.
    pub to: String,
    /// The required actions that it asks for, such as `VERIFY_EMAIL`. An invitation has none.
    pub actions: Vec<String>,
    /// The alias of the organization, if the e-mail is an invitation.
    pub organization: Option<String>,
    /// The URL that the user goes to after following the link.
    pub redirect_uri: Option<String>,
    /// How long its link works.
    pub lifespan: Duration,
    /// The user's id, or the invitation's.
    pub(crate) subject: String,
    /// In seconds.
    pub(crate) sent_at: u64,
}

/// The reason why [`FakeRealm::follow_link`](crate::FakeRealm::follow_link) failed, such as an
/// expired link.
#[derive(Debug, thiserror::Error)]
#[error("the link does not work: {0}")]
pub struct LinkError(String);

impl Realm {
    pub(crate) fn email_to(&self, to: &str, subject: &str) -> SentEmail {
        SentEmail {
            to: to.into(),
            actions: Vec::new(),
            organization: None,
            redirect_uri: None,
            lifespan: Duration::from_secs(self.settings.action_token_generated_by_admin_lifespan),
            subject: subject.into(),
            sent_at: self.clock.seconds(),
        }
    }

    /// It fails as Keycloak does in a realm with no SMTP server.
    pub(crate) fn send(&mut self, email: SentEmail, kind: &str) -> Outcome<()> {
        if self.settings.smtp_server.is_empty() {
            return Err(Failure::message(
                500,
                &format!("Failed to send {kind} email"),
            ));
        }
        self.emails.push(email);
        Ok(())
    }

    pub(crate) fn follow_link(
        &mut self,
        email: &SentEmail,
        password: &str,
    ) -> Result<String, LinkError> {
        if self.clock.seconds() > email.sent_at + email.lifespan.as_secs() {
            return Err(LinkError("it has expired".into()));
        }
        let password = Password {
            value: password.into(),
            temporary: false,
            set_at: self.clock.milliseconds(),
        };
        match &email.organization {
            Some(alias) => self.accept_invitation(alias, email, password),
            None => self.carry_out(email, password),
        }
    }

    fn carry_out(&mut self, email: &SentEmail, password: Password) -> Result<String, LinkError> {
        let is_known =
            |action: &&String| ["VERIFY_EMAIL", "UPDATE_PASSWORD"].contains(&action.as_str());
        if let Some(other) = email.actions.iter().find(|action| !is_known(action)) {
            return Err(LinkError(crate::gaps::not_implemented(other)));
        }
        let mut users = self.users.iter_mut();
        let user =
            users.find(|user| user.id == email.subject && user.email.as_ref() == Some(&email.to));
        let user =
            user.ok_or_else(|| LinkError("no such user has that e-mail address now".into()))?;
        // Whatever it asks for, the link shows that the user reads this mailbox.
        user.email_verified = true;
        user.required_actions
            .retain(|action| !email.actions.contains(action));
        if email
            .actions
            .iter()
            .any(|action| action == "UPDATE_PASSWORD")
        {
            user.credentials = vec![password];
        }
        Ok(user.id.clone())
    }

    fn accept_invitation(
        &mut self,
        alias: &str,
        email: &SentEmail,
        password: Password,
    ) -> Result<String, LinkError> {
        let default_role = self.default_role();
        let closed = || LinkError("the invitation is no longer open".into());
        let mut organizations = self.organizations.iter_mut();
        let organization = organizations.find(|found| found.alias == alias && found.enabled);
        let organization = organization.ok_or_else(closed)?;
        let mut open = organization.invitations.iter();
        let at = open.position(|invitation| invitation.id == email.subject);
        let invitation = organization.invitations.remove(at.ok_or_else(closed)?);

        let mut users = self.users.iter();
        if let Some(user) = users.find(|user| user.email.as_ref() == Some(&email.to)) {
            if organization.member(&user.id).is_none() {
                organization.add_member(&user.id, MembershipType::Unmanaged);
            }
            return Ok(user.id.clone());
        }
        let id = new_id();
        let mut user = User {
            id: id.clone(),
            username: email.to.clone(),
            email: Some(email.to.clone()),
            email_verified: true,
            first_name: invitation.first_name.or_else(|| Some("Invited".into())),
            last_name: invitation.last_name.or_else(|| Some("User".into())),
            enabled: true,
            created_timestamp: password.set_at,
            credentials: vec![password],
            ..User::default()
        };
        user.roles.of(None).insert(default_role);
        organization.add_member(&id, MembershipType::Managed);
        self.users.push(user);
        Ok(id)
    }
}
