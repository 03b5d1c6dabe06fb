//! Every link between an existing row and an existing Keycloak user is made here.

use std::collections::BTreeMap;

use tower_keycloak_admin::User;
use tower_keycloak_core::{Cause, Identity, Refusal};

use crate::Result;
use crate::account::{Account, Status};
use crate::accounts::{Accounts, MAX_ATTEMPTS};
use crate::refusals::{contended, no_account};
use crate::rules::ownership::{Basis, RowFacts};
use crate::state::SyncState;
use crate::store::AccountKey;

/// Applies an ownership rule to a row.
pub(crate) fn by_rule<T>(account: &Account, rule: impl FnOnce(RowFacts<'_>) -> T) -> Result<T> {
    Ok(rule(RowFacts {
        email: &account.normalized_email(),
        is_verified: account.email_verified,
        creation_mark: SyncState::of(account)?.notes.creation_mark,
    }))
}

/// Explains why the row is not linked to the Keycloak user who has its e-mail address.
pub(crate) fn link_conflict(account: &Account) -> Refusal {
    let detail = if account.email_verified {
        "a Keycloak user who has not verified it has this e-mail address; have them verify it, or delete them"
    } else {
        "a Keycloak user has this e-mail address, and the row never verified it; approve the link, or detach the row"
    };
    Refusal::new(Cause::Conflict).with_detail(detail)
}

pub(crate) fn report_conflict(account: &Account) {
    let reason = link_conflict(account);
    tracing::warn!(id = %account.id, %reason, "a row is not linked to the Keycloak user with its e-mail address");
}

fn changed_meanwhile() -> Refusal {
    no_account().with_detail("the account got another link or e-mail address first")
}

impl Accounts {
    /// Returns the basis for a link to the user who has the row's e-mail address, if there is one.
    pub(crate) async fn basis_for(&self, account: &Account, user: &User) -> Result<Option<Basis>> {
        let facts = self.facts_of(user).await?;
        by_rule(account, |row| row.basis_for_email(&facts))
    }

    /// Links an account that has no link yet.
    pub(crate) async fn link(
        &self,
        account: Account,
        link: &Identity,
        basis: Basis,
    ) -> Result<Account> {
        self.link_with(account, link, basis, &BTreeMap::new()).await
    }

    async fn link_with(
        &self,
        account: Account,
        link: &Identity,
        basis: Basis,
        newer_fields: &BTreeMap<String, String>,
    ) -> Result<Account> {
        let address = account.normalized_email();
        self.modify(account, |account, state| {
            if account.link.as_ref() == Some(link) {
                return Ok(());
            }
            if account.link.is_some() || account.normalized_email() != address {
                return Err(changed_meanwhile());
            }
            account.link = Some(link.clone());
            account.profile.extend(newer_fields.clone());
            account.needs_sync = self.subject_of(account).is_some();
            state.owes_roles = account.needs_sync;
            state.notes.ownership.basis = Some(basis.clone());
            state.notes.creation_mark = None;
            Ok(())
        })
        .await
    }

    /// Links the account even if the user has been given another row in the meantime, provided that
    /// `may_go` returns true for that row. The other row is marked as deleted, and its fields move
    /// over.
    pub(crate) async fn link_replacing(
        &self,
        mut account: Account,
        link: &Identity,
        basis: Basis,
        may_go: impl Fn(&SyncState) -> bool,
    ) -> Result<Account> {
        let mut newer_fields = BTreeMap::new();
        for _ in 0..MAX_ATTEMPTS {
            let other = self.0.store.find(AccountKey::Link(link)).await?;
            if let Some(other) = other.filter(|other| other.id != account.id) {
                let check = |other: &Account, state: &SyncState| {
                    if other.email.is_some() || other.status != Status::Active || !may_go(state) {
                        let detail =
                            format!("the Keycloak user belongs to the account {}", other.id);
                        return Err(Refusal::new(Cause::Conflict).with_detail(detail));
                    }
                    Ok(())
                };
                check(&other, &SyncState::of(&other)?)?;
                // The fields are copied before the other row is retired, so that a crash in between
                // loses none.
                let take_fields = |account: &mut Account, _: &mut SyncState| {
                    if account.link.is_none() {
                        account.profile.extend(other.profile.clone());
                    }
                    Ok(())
                };
                let address = account.normalized_email();
                account = self.modify(account, take_fields).await?;
                if account.normalized_email() != address {
                    return Err(changed_meanwhile());
                }
                let retire = |other: &mut Account, state: &mut SyncState| {
                    check(other, state)?;
                    (other.link, other.status, other.needs_sync) = (None, Status::Deleted, false);
                    state.forget_user();
                    Ok(())
                };
                let retired = self.modify(other, retire).await?;
                tracing::warn!(from = %retired.id, to = %account.id, "a user has left their interim account for their earlier one");
                newer_fields.extend(retired.profile);
            }
            match self
                .link_with(account.clone(), link, basis.clone(), &newer_fields)
                .await
            {
                // A request of the user's made another row in between.
                Err(refusal) if refusal.cause() == Cause::Conflict => {}
                linked => return linked,
            }
        }
        Err(contended())
    }
}
