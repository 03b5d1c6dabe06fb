//! An organization's members and invitations.

use super::{Invitation, Member, NewInvitation, Organizations};
use crate::error::{found, without_smtp};
use crate::visibility::Hidden;
use crate::{AdminError, Listing, RawCall, Result};

/// What Keycloak says of a path that it does not have, and of a user who is no member.
const BARE_404: &str = "HTTP 404 Not Found";

impl Organizations<'_> {
    /// Lists an organization's members, ordered by user name.
    ///
    /// Needs the `view-organizations` and `view-users` roles.
    pub fn members(&self, id: &str) -> Listing<Member> {
        Listing::of_fragile_pages(self.member_list(id).in_full())
    }

    pub(super) fn member_list(&self, id: &str) -> RawCall {
        let call = self.0.get(&["organizations", id, "members"]);
        call.hiding(Hidden::Users)
    }

    /// Returns the number of an organization's members.
    ///
    /// Needs the `view-organizations` and `view-users` roles.
    pub async fn count_members(&self, id: &str) -> Result<u64> {
        let call = self.0.get(&["organizations", id, "members", "count"]);
        call.hiding(Hidden::Users).count().await
    }

    /// Returns the user's membership, or `None` if they are not a member. An unknown organization
    /// is an error.
    ///
    /// Needs the `view-organizations` and `view-users` roles.
    pub async fn member(&self, id: &str, user_id: &str) -> Result<Option<Member>> {
        if user_id != "count"
            && let call = self.0.get(&["organizations", id, "members", user_id])
            && let Some(member) = found(call.fetch().await)?
        {
            return Ok(Some(member));
        }
        self.get(id).await.map(|_| None)
    }

    /// Makes an existing user an unmanaged member at once, without an invitation. Doing so twice is
    /// harmless.
    ///
    /// Needs the `manage-organizations` and `manage-users` roles.
    pub async fn add_member(&self, id: &str, user_id: &str) -> Result<()> {
        let call = self.0.post(&["organizations", id, "members"]);
        match call.json(user_id).repeatable().add().await {
            Err(AdminError::Conflict(_)) => Ok(()),
            outcome => outcome.map_err(unknown_user),
        }
    }

    /// Ends a membership, and keeps the user.
    ///
    /// For a [managed](Member::is_managed) member, whom Keycloak would delete, it changes nothing
    /// and fails with [`AdminError::ManagedMember`].
    ///
    /// Needs the `manage-organizations` and `manage-users` roles.
    pub async fn remove_member(&self, id: &str, user_id: &str) -> Result<()> {
        match self.member(id, user_id).await? {
            None => Err(no_member()),
            Some(member) if member.is_managed() => Err(AdminError::ManagedMember(member.user.id)),
            Some(_) => self.dangerous_remove_member(id, user_id).await,
        }
    }

    /// Ends a membership. For a managed member, Keycloak **deletes the user**, along with their
    /// memberships of other organizations.
    ///
    /// Needs the `manage-organizations` and `manage-users` roles.
    pub async fn dangerous_remove_member(&self, id: &str, user_id: &str) -> Result<()> {
        let call = self.0.delete(&["organizations", id, "members", user_id]);
        call.send().await.map_err(|error| match error {
            AdminError::NotFound(words) if words == BARE_404 => no_member(),
            other => other,
        })
    }

    /// Asks Keycloak to e-mail an invitation. The realm needs an SMTP server.
    ///
    /// Inviting a member fails with [`AdminError::Conflict`]. On Keycloak 26.7, so does inviting an
    /// e-mail address whose invitation is still open.
    ///
    /// Needs the `manage-organizations` role.
    pub async fn invite(&self, id: &str, invitation: &NewInvitation) -> Result<()> {
        let mut form = vec![("email", &*invitation.email)];
        if let Some((first, last)) = &invitation.name {
            form.extend([("firstName", &**first), ("lastName", last)]);
        }
        let call = self
            .0
            .post(&["organizations", id, "members", "invite-user"]);
        call.form(&form).send().await.map_err(without_smtp)
    }

    /// Lists the invitations that have not been accepted, including expired ones.
    ///
    /// Keycloak 26.4 keeps no record of invitations. There, this call and those that take an
    /// invitation's id fail with [`AdminError::Unsupported`].
    ///
    /// Needs the `manage-organizations` role.
    pub fn invitations(&self, id: &str) -> Listing<Invitation> {
        Listing::of_full_pages(self.0.get(&["organizations", id, "invitations"]))
            .mapping_errors(without_invitations)
    }

    /// Replaces an invitation with a new one, which has a new id, and sends it.
    ///
    /// Needs the `manage-organizations` role.
    pub async fn resend_invitation(&self, id: &str, invitation_id: &str) -> Result<()> {
        let path = ["organizations", id, "invitations", invitation_id, "resend"];
        let sent = self.0.post(&path).send().await;
        sent.map_err(without_invitations).map_err(without_smtp)
    }

    /// Withdraws an invitation, so that its link stops working.
    ///
    /// Needs the `manage-organizations` role.
    pub async fn cancel_invitation(&self, id: &str, invitation_id: &str) -> Result<()> {
        let path = ["organizations", id, "invitations", invitation_id];
        let deleted = self.0.delete(&path).send().await;
        deleted.map_err(without_invitations)
    }
}

fn no_member() -> AdminError {
    AdminError::NotFound("The user is not a member of the organization".into())
}

/// The versions differ in the status and the words.
fn unknown_user(error: AdminError) -> AdminError {
    match error {
        AdminError::BadRequest(words) | AdminError::NotFound(words)
            if words == "User does not exist" || words == BARE_404 =>
        {
            AdminError::NotFound("User not found".into())
        }
        other => other,
    }
}

fn without_invitations(error: AdminError) -> AdminError {
    match error {
        AdminError::NotFound(words) if words == BARE_404 => AdminError::Unsupported(
            "this Keycloak keeps no record of invitations; Keycloak 26.7 does".into(),
        ),
        other => other,
    }
}
