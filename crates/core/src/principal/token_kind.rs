//! What Keycloak's ways of writing `jti` and `sub` tell about a token.

use super::Principal;

impl Principal {
    /// Since 26.2, `jti` starts with two letters each for the kind of session, of token and of
    /// grant, as in `onrtac:`.
    fn context(&self) -> Option<&str> {
        let (context, _) = self.token_id()?.split_once(':')?;
        (context.len() == 6).then_some(context)
    }

    /// An offline session has the `sid` of the browser session that made it, and outlives that
    /// session's logout. An exchanged token outlives its client's part of a session.
    pub(crate) fn may_outlive_its_session(&self) -> bool {
        match self.context() {
            Some(context) => !context.starts_with("on"),
            None => self.scopes().any(|scope| scope == "offline_access"),
        }
    }

    /// Whether a mapper seems to have put something else than the user's id in `sub`: a pairwise
    /// identifier, which is a UUID of version 3, or the user name or e-mail address.
    pub(crate) fn has_mapped_subject(&self) -> bool {
        let subject = self.subject();
        let is_pairwise = subject.len() == 36 && subject.get(13..15) == Some("-3");
        is_pairwise
            || self.context().is_some() && [self.username(), self.email()].contains(&Some(subject))
    }
}
