//! Decides who may use a row, and which Keycloak user goes with it.
//!
//! A row's *holder* has its legacy password or a legacy token. The *owner* has the mailbox. Where
//! the old application never verified the e-mail address, they may be two people.

use serde::{Deserialize, Serialize};

const MAX_ENDED_SESSIONS: usize = 64;
/// Opening Keycloak's reset e-mail verifies the e-mail address, and the password follows within
/// this time.
const LONGEST_RESET_MILLISECONDS: u64 = 3_600_000;

/// Why a legacy row is linked to its user. The first release noted no reason.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Basis {
    /// The holder owns this e-mail address: it was verified, or an operator said so.
    Proven(String),
    /// The Keycloak user is the holder's, but nobody has shown that the e-mail address is.
    Presumed,
    /// The row is unverified, and was linked with no check. The user may exist apart from it.
    Unproven,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Ownership {
    pub(crate) basis: Option<Basis>,
    /// When, in milliseconds, Keycloak got the latest password that may be a stranger's. Until the
    /// row is superseded, that is the legacy password.
    pub(crate) password_set_at: Option<u64>,
    /// When, in milliseconds, the e-mail address was seen verified with the password still
    /// unchanged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) verified_at: Option<u64>,
    /// Someone else may have the account now, so the legacy password and tokens have ended.
    pub(crate) is_superseded: bool,
    /// A new password has come with a verified e-mail address, so later passwords show no change of
    /// owner.
    pub(crate) is_owners: bool,
    /// The sessions that were ended then. Their access tokens still have good signatures.
    pub(crate) ended_sessions: Vec<String>,
}

/// What the rules need to know of a Keycloak user.
#[derive(Debug, Clone, Default)]
pub(crate) struct UserFacts {
    pub(crate) email: String,
    pub(crate) is_verified: bool,
    pub(crate) is_enabled: bool,
    /// The second of an administrator's last logout.
    pub(crate) not_before: u64,
    /// In milliseconds.
    pub(crate) created_at: Option<u64>,
    /// In milliseconds.
    pub(crate) password_set_at: Option<u64>,
    /// The user has a credential or an identity provider.
    pub(crate) can_log_in: bool,
}

/// What the rules need to know of a row with no link.
#[derive(Debug, Clone, Copy)]
pub(crate) struct RowFacts<'a> {
    /// In lower case.
    pub(crate) email: &'a str,
    pub(crate) is_verified: bool,
    pub(crate) creation_mark: Option<u64>,
}

impl RowFacts<'_> {
    /// Returns the basis of a link to a user that we have just created for the row.
    pub(crate) fn basis_for_new_user(self) -> Basis {
        if self.is_verified {
            Basis::Proven(self.email.into())
        } else {
            Basis::Presumed
        }
    }

    /// Returns the basis for a link to the user who has the row's e-mail address, if there is one.
    pub(crate) fn basis_for_email(self, user: &UserFacts) -> Option<Basis> {
        let is_ours = self.creation_mark.is_some() && self.creation_mark == user.created_at;
        // An unverified user who can log in may be a stranger who only typed the e-mail address.
        let is_owners = user.is_verified || !user.can_log_in;
        (is_ours || self.is_verified && is_owners).then(|| self.basis_for_new_user())
    }

    /// Returns the basis of a link to a user whom the row's password opens.
    pub(crate) fn basis_for_password(self, verified_email: Option<&str>) -> Basis {
        // If we gave the user the row's password ourselves, it proves nothing about the e-mail
        // address.
        if self.creation_mark.is_none() && verified_email == Some(self.email) {
            Basis::Proven(self.email.into())
        } else {
            self.basis_for_new_user()
        }
    }
}

impl Ownership {
    /// Returns whether the user's credentials say anything about the holder.
    pub(crate) fn depends_on_credentials(&self, users_email: &str) -> bool {
        !matches!(&self.basis, Some(Basis::Proven(address)) if address == users_email)
    }

    /// Returns whether the holder may still use the linked user. `awaits_password` says that the
    /// legacy password has never opened that user.
    pub(crate) fn admits_holder(&self, user: &UserFacts, awaits_password: bool) -> bool {
        let is_anothers = awaits_password && user.can_log_in;
        match (&self.basis, self.password_set_at) {
            _ if self.is_superseded => false,
            // The holder could have typed anyone's e-mail address, which that person has now
            // confirmed.
            (Some(Basis::Proven(address)), _) => {
                *address == user.email || !(user.is_verified && user.can_log_in)
            }
            (_, Some(holders)) => user.password_set_at == Some(holders),
            (Some(Basis::Presumed), None) => !user.is_verified && !user.can_log_in,
            (Some(Basis::Unproven), None) => !user.is_verified && !is_anothers,
            (None, None) => !is_anothers,
        }
    }

    /// Returns whether a legacy token that was issued in this second is still valid.
    pub(crate) fn admits_token(
        &self,
        user: &UserFacts,
        awaits_password: bool,
        issued_at: u64,
    ) -> bool {
        user.is_enabled && issued_at >= user.not_before && self.admits_holder(user, awaits_password)
    }

    /// Returns whether the holder's access lasts only as long as the password that they know.
    pub(crate) fn rests_on_password(&self) -> bool {
        matches!(self.basis, Some(Basis::Presumed | Basis::Unproven)) && !self.is_superseded
    }

    /// Returns whether to look for a new password, which ends the sessions of the old one. For a
    /// password that the first release or an interrupted login moved there is no time to compare,
    /// so a newly verified e-mail address counts.
    pub(crate) fn expects_new_owner(&self, password_moved: bool, is_newly_verified: bool) -> bool {
        match self.basis {
            _ if self.is_owners => false,
            Some(Basis::Presumed) => self.password_set_at.is_some() || is_newly_verified,
            Some(Basis::Unproven) => {
                self.password_set_at.is_some() || password_moved && is_newly_verified
            }
            Some(Basis::Proven(_)) | None => false,
        }
    }

    /// Returns whether a new password came with the verification of the e-mail address, and
    /// replaces one of the holder's. Someone who verified long before has only changed their
    /// password.
    pub(crate) fn is_reset_by_email(&self, password_moved: bool, set_at: u64) -> bool {
        let is_recent = |verified_at| set_at < verified_at + LONGEST_RESET_MILLISECONDS;
        let had_password = self.password_set_at.is_some() || password_moved && !self.is_superseded;
        had_password && self.verified_at.is_none_or(is_recent)
    }

    /// Notes that the password has been replaced. The holder can do that too, so the checks go on
    /// until the e-mail address is verified.
    pub(crate) fn note_new_password(
        &mut self,
        set_at: Option<u64>,
        is_verified: bool,
        ended: &[String],
    ) {
        self.is_superseded = true;
        (self.password_set_at, self.is_owners) = (set_at, is_verified);
        self.ended_sessions = [ended, &self.ended_sessions].concat();
        self.ended_sessions.truncate(MAX_ENDED_SESSIONS);
    }

    /// Returns whether a token is one of the holder's that have ended.
    pub(crate) fn has_ended(&self, is_legacy: bool, session: Option<&str>) -> bool {
        self.is_superseded && is_legacy
            || self
                .ended_sessions
                .iter()
                .any(|id| Some(id.as_str()) == session)
    }

    /// Notes that Keycloak has a password which is not the row's.
    pub(crate) fn note_other_password(&mut self) {
        self.is_superseded |= !matches!(self.basis, Some(Basis::Proven(_)));
    }
}

/// Returns whether a session may have been opened with the earlier password. Keycloak gives a
/// session's start in whole seconds, so in the second of the change only the caller's own is
/// spared.
pub(crate) fn predates_password(started_at: u64, password_set_at: u64, is_callers: bool) -> bool {
    let (session, password) = (started_at / 1000, password_set_at / 1000);
    session < password || session == password && !is_callers
}

#[cfg(test)]
mod tests {
    use super::Basis::*;
    use super::*;

    fn user(is_verified: bool, password_set_at: Option<u64>) -> UserFacts {
        UserFacts {
            email: "a".into(),
            is_verified,
            is_enabled: true,
            created_at: Some(5),
            password_set_at,
            can_log_in: password_set_at.is_some(),
            ..UserFacts::default()
        }
    }

    /// Unverified without and with a password, then verified without and with one.
    fn users() -> [UserFacts; 4] {
        [
            user(false, None),
            user(false, Some(1)),
            user(true, None),
            user(true, Some(1)),
        ]
    }

    fn row(is_verified: bool, creation_mark: Option<u64>) -> RowFacts<'static> {
        RowFacts {
            email: "a",
            is_verified,
            creation_mark,
        }
    }

    fn on(basis: Option<Basis>) -> Ownership {
        Ownership {
            basis,
            ..Ownership::default()
        }
    }

    fn proven() -> Basis {
        Proven("a".into())
    }

    #[test]
    fn each_basis_keeps_its_stored_form() {
        let stored = r#"[{"proven":"a"},"presumed","unproven"]"#;
        assert_eq!(
            serde_json::from_str::<[Basis; 3]>(stored).unwrap(),
            [proven(), Presumed, Unproven]
        );
    }

    #[test]
    fn an_address_links_a_verified_row_or_the_user_that_we_made() {
        let links = |row: RowFacts<'_>| users().map(|user| row.basis_for_email(&user));
        assert_eq!(
            links(row(true, None)),
            [Some(proven()), None, Some(proven()), Some(proven())]
        );
        assert_eq!(links(row(false, Some(5))), [const { Some(Presumed) }; 4]);
        for mark in [None, Some(6)] {
            assert_eq!(links(row(false, mark)), [const { None }; 4]);
        }
        assert_eq!(
            row(false, None).basis_for_email(&UserFacts::default()),
            None
        );
    }

    #[test]
    fn a_shared_password_proves_the_address_only_if_one_side_verified_it() {
        assert_eq!(row(false, None).basis_for_password(Some("a")), proven());
        assert_eq!(row(true, None).basis_for_password(None), proven());
        for (mark, address) in [(None, None), (None, Some("b")), (Some(5), Some("a"))] {
            assert_eq!(row(false, mark).basis_for_password(address), Presumed);
        }
    }

    #[test]
    fn the_holder_is_admitted_until_someone_else_may_have_the_user() {
        let (yes, no) = (true, false);
        let with_password = |at| Ownership {
            password_set_at: Some(at),
            ..on(Some(Presumed))
        };
        for (ownership, awaits_password, expected) in [
            (on(Some(proven())), yes, [yes, yes, yes, yes]),
            (on(Some(Proven("b".into()))), no, [yes, yes, yes, no]),
            (on(Some(Presumed)), no, [yes, no, no, no]),
            (with_password(1), no, [no, yes, no, yes]),
            (with_password(2), no, [no, no, no, no]),
            (on(Some(Unproven)), yes, [yes, no, no, no]),
            (on(Some(Unproven)), no, [yes, yes, no, no]),
            (on(None), yes, [yes, no, yes, no]),
            (on(None), no, [yes, yes, yes, yes]),
        ] {
            let admitted =
                |own: &Ownership| users().map(|user| own.admits_holder(&user, awaits_password));
            assert_eq!(admitted(&ownership), expected, "{ownership:?}");
            assert_eq!(
                admitted(&Ownership {
                    is_superseded: true,
                    ..ownership
                }),
                [no; 4]
            );
        }
    }

    #[test]
    fn a_token_needs_an_enabled_user_who_has_not_been_logged_out_since() {
        let user = UserFacts {
            not_before: 10,
            ..user(true, Some(1))
        };
        let own = on(Some(proven()));
        assert_eq!(
            [9, 10].map(|issued| own.admits_token(&user, false, issued)),
            [false, true]
        );
        assert!(!on(Some(Presumed)).admits_token(&user, false, 10));
        assert!(!own.admits_token(
            &UserFacts {
                is_enabled: false,
                ..user
            },
            false,
            10
        ));
    }

    #[test]
    fn only_a_proven_holder_outlasts_another_password() {
        for (basis, rests, ends) in [
            (Some(proven()), false, false),
            (Some(Presumed), true, true),
            (Some(Unproven), true, true),
            (None, false, true),
        ] {
            let mut ownership = on(basis);
            assert_eq!(ownership.rests_on_password(), rests);
            assert_eq!(
                ["a", "b"].map(|at| ownership.depends_on_credentials(at)),
                [ends, true]
            );
            for _ in 0..2 {
                ownership.note_other_password();
                assert_eq!(
                    (ownership.is_superseded, ownership.rests_on_password()),
                    (ends, false)
                );
            }
        }
    }

    #[test]
    fn passwords_are_watched_until_one_comes_with_a_verified_address() {
        let expects = |own: &Ownership| {
            [(true, true), (true, false), (false, true)]
                .map(|(moved, verified)| own.expects_new_owner(moved, verified))
        };
        for (basis, unnoted, noted) in [
            (Some(Presumed), [true, false, true], [true; 3]),
            (Some(Unproven), [true, false, false], [true; 3]),
            (Some(proven()), [false; 3], [false; 3]),
            (None, [false; 3], [false; 3]),
        ] {
            let mut ownership = on(basis);
            assert_eq!(expects(&ownership), unnoted);
            ownership.note_new_password(Some(1), false, &[]);
            assert_eq!(expects(&ownership), noted);
            ownership.note_new_password(Some(2), true, &[]);
            assert_eq!(expects(&ownership), [false; 3]);
        }
    }

    #[test]
    fn a_reset_follows_a_password_of_the_holders_and_a_recent_verification() {
        let mut ownership = on(Some(Presumed));
        let is_reset = |own: &Ownership| [false, true].map(|moved| own.is_reset_by_email(moved, 9));
        assert_eq!(is_reset(&ownership), [false, true]);
        ownership.note_other_password();
        assert_eq!(is_reset(&ownership), [false, false]);
        ownership.password_set_at = Some(1);
        assert_eq!(is_reset(&ownership), [true, true]);
        ownership.verified_at = Some(5);
        assert_eq!(
            [3_600_004, 3_600_005].map(|set_at| ownership.is_reset_by_email(true, set_at)),
            [true, false]
        );
    }

    #[test]
    fn a_new_password_ends_legacy_tokens_and_the_latest_listed_sessions() {
        let mut ownership = on(Some(Presumed));
        let ended = |own: &Ownership| {
            [
                (true, None),
                (false, None),
                (false, Some("new")),
                (false, Some("62")),
                (false, Some("63")),
            ]
            .map(|(is_legacy, session)| own.has_ended(is_legacy, session))
        };
        assert_eq!(ended(&ownership), [false; 5]);
        ownership.note_new_password(
            None,
            false,
            &Vec::from_iter((0..64).map(|id| id.to_string())),
        );
        ownership.note_new_password(None, false, &["new".into()]);
        assert_eq!(ended(&ownership), [true, false, true, true, false]);
    }

    #[test]
    fn sessions_from_before_the_new_password_end() {
        let ends =
            |is_callers| [4000, 5000, 6000].map(|start| predates_password(start, 5400, is_callers));
        assert_eq!(
            (ends(false), ends(true)),
            ([true, true, false], [true, false, false])
        );
    }
}
