//! Finds a principal's account by its link or by an e-mail address that both sides verified, or
//! else creates one.

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use tower_keycloak_core::Identity;
use tower_keycloak_core::internal::SourceView;
use tower_keycloak_core::{Cause, Origin, Principal, Refusal};
use uuid::Uuid;

use crate::accounts::MAX_ATTEMPTS;
use crate::cache::{Cached, Resolved};
use crate::link::{by_rule, report_conflict};
use crate::refusals::{contended, no_account, superseded};
use crate::rules::ownership::{Basis, UserFacts};
use crate::state::SyncState;
use crate::sync::claims::{apply_claims, has_newer_claims, issue_second, verified};
use crate::{Account, AccountKey, Accounts, Result, Written};

impl Accounts {
    /// Returns the principal's account, updated from the token's claims. By default, a user's first
    /// request creates it.
    ///
    /// The error is a 403 if the account is blocked or deleted, or if there is none and none may be
    /// created. [`layer`](Self::layer) calls this for each request, and a call that hits the cache
    /// makes no query.
    pub async fn resolve(&self, principal: &Principal) -> Result<Account> {
        Ok(self.resolve_shared(principal).await?.into_account())
    }

    pub(crate) async fn resolve_shared(&self, principal: &Principal) -> Result<Resolved> {
        let resolved = self.current(principal).await.and_then(|account| {
            account.check_status()?;
            self.check_legacy_revocation(principal, &account)?;
            Ok(account)
        });
        resolved.map_err(|refusal| refusal.with_principal(principal))
    }

    pub(crate) async fn cached(&self, principal: &Principal) -> Result<Arc<Cached>> {
        let load = || {
            let (this, principal) = (self.clone(), principal.clone());
            Box::pin(async move {
                let user = principal.identity();
                let writes = this.0.writes.so_far(&user);
                let account = this.find_or_create(&principal, &user).await?;
                Ok::<_, Refusal>(Arc::new(Cached {
                    state: SyncState::of(&account)?,
                    account,
                    writes,
                }))
            })
        };
        let user = principal.identity();
        let writes = self.0.writes.so_far(&user);
        let is_current = |cached: &Arc<Cached>| cached.writes >= writes;
        match self.0.cache.get(&user).filter(is_current) {
            Some(cached) => Ok(cached),
            // Boxed, so that a cache hit does not pay for this large future.
            None => Box::pin(self.0.cache.load(user, is_current, load)).await,
        }
    }

    async fn current(&self, principal: &Principal) -> Result<Resolved> {
        let mut cached = self.cached(principal).await?;
        check_not_superseded(principal, &cached.state)?;
        if *principal.origin() == Origin::Legacy {
            return self.noting_legacy_token(cached, principal).await;
        }
        // The row's flag does not reveal a reset if the e-mail address was already verified.
        if cached.account.email_verified
            && principal.email_verified()
            && cached.state.notes.ownership.expects_new_owner(false, false)
        {
            Box::pin(self.check_for_new_owner_once(cached.account.id, principal)).await?;
            cached = self.cached(principal).await?;
            check_not_superseded(principal, &cached.state)?;
        }
        let mut account = Resolved::Cached(cached.clone());
        if !account.email_verified && verified(&account, principal) == Some(true) {
            let (row, session) = (account.into_account(), principal.session_id());
            account = Box::pin(self.check_for_new_owner(row, true, session))
                .await?
                .into();
            check_not_superseded(principal, &SyncState::of(&account)?)?;
        }
        if has_newer_claims(&self.0.fields, &account, &cached.state, principal) {
            account = Box::pin(self.with_newer_claims(&account, principal))
                .await?
                .into();
        }
        Ok(account)
    }

    /// `update_profile` sees no token, so the row must tell it that a legacy one is in use.
    async fn noting_legacy_token(
        &self,
        cached: Arc<Cached>,
        principal: &Principal,
    ) -> Result<Resolved> {
        let expiry = principal
            .expires_at()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_secs();
        if expiry <= cached.state.notes.legacy_token_expiry {
            return Ok(Resolved::Cached(cached));
        }
        Box::pin(self.modify(cached.account.clone(), |_, state| {
            state.notes.legacy_token_expiry = expiry.max(state.notes.legacy_token_expiry);
            Ok(())
        }))
        .await
        .map(Resolved::from)
    }

    async fn with_newer_claims(&self, known: &Account, principal: &Principal) -> Result<Account> {
        let fields = &self.0.fields;
        let update = |keeps_email: bool| {
            self.modify(known.clone(), move |account, state| {
                // An operator has taken the row from this user since it was cached.
                if account.link != known.link {
                    return Err(contended());
                }
                let address = (account.email.clone(), account.email_verified);
                if has_newer_claims(fields, account, state, principal) {
                    apply_claims(fields, account, state, principal);
                }
                if keeps_email {
                    (account.email, account.email_verified) = address;
                    state.agree(
                        "email",
                        account.field("email").unwrap_or_default(),
                        principal.email().unwrap_or_default(),
                    );
                }
                account.needs_sync |=
                    state.notes.former_address.is_some() && self.subject_of(account).is_some();
                Ok(())
            })
        };
        match update(false).await {
            // The new e-mail address belongs to another account.
            Err(refusal) if refusal.cause() == Cause::Conflict => update(true).await,
            updated => updated,
        }
    }

    async fn find_or_create(&self, principal: &Principal, link: &Identity) -> Result<Account> {
        if *principal.origin() == Origin::Legacy {
            return self
                .of_legacy_id(principal.subject())
                .await?
                .ok_or_else(no_account);
        }
        for _ in 0..MAX_ATTEMPTS {
            if let Some(account) = self.0.store.find(AccountKey::Link(link)).await? {
                return Ok(account);
            }
            let email = principal
                .email()
                .filter(|_| *principal.origin() == Origin::Own)
                .map(str::to_lowercase);
            let owner = match &email {
                Some(email) => self.0.store.find(AccountKey::Email(email)).await?,
                None => None,
            };
            let account = match owner {
                Some(owner) if owner.link.as_ref() == Some(link) => return Ok(owner),
                Some(owner) if owner.link.is_none() => {
                    self.beside_legacy_row(owner, principal).await?
                }
                owner => self.create(principal, owner.as_ref()).await?,
            };
            if let Some(account) = account {
                return Ok(self.synced_if_owing(account).await);
            }
        }
        Err(contended())
    }

    /// Finds or creates the account of a principal whose e-mail address is held by a row with no
    /// link.
    async fn beside_legacy_row(
        &self,
        row: Account,
        principal: &Principal,
    ) -> Result<Option<Account>> {
        if let Some(basis) = self.basis_for_principal(&row, principal).await? {
            let linked = self.link(row, &principal.identity(), basis).await?;
            // This check comes before the sync's, which cannot tell the owner's new session from
            // the holder's.
            let (is_verified, session) = (principal.email_verified(), principal.session_id());
            let checked = Box::pin(self.check_for_new_owner(linked, is_verified, session));
            return checked.await.map(Some);
        }
        report_conflict(&row);
        // A second account would keep the user from their own once they have verified.
        if !principal.email_verified() {
            let message = "Verify your e-mail address to reach the account that has it";
            return Err(no_account().with_message(message));
        }
        // The row may be this user's, and a new account must not get round a block.
        row.check_status()?;
        self.create(principal, Some(&row)).await
    }

    async fn basis_for_principal(
        &self,
        row: &Account,
        principal: &Principal,
    ) -> Result<Option<Basis>> {
        if by_rule(row, |row| row.creation_mark.is_some())? && self.admin().is_ok() {
            return match self.find_user(principal.subject()).await? {
                Some(user) => self.basis_for(row, &user).await,
                None => Ok(None),
            };
        }
        let user = UserFacts {
            is_verified: principal.email_verified(),
            can_log_in: true,
            ..UserFacts::default()
        };
        by_rule(row, |row| row.basis_for_email(&user))
    }

    /// Returns `None` if another request created the account first. `same_email` is the row that
    /// has the principal's e-mail address.
    async fn create(
        &self,
        principal: &Principal,
        same_email: Option<&Account>,
    ) -> Result<Option<Account>> {
        if !self.0.provisions_just_in_time {
            return Err(no_account());
        }
        let (mut account, mut state) = (Account::new(Uuid::new_v4()), SyncState::default());
        account.link = Some(principal.identity());
        apply_claims(&self.0.fields, &mut account, &mut state, principal);
        if let Some(same_email) = same_email {
            account.set_field("email", "");
            state.agree("email", "", principal.email().unwrap_or_default());
            state.notes.is_interim = same_email.link.is_none();
        }
        let is_person = principal.session_id().is_some();
        state.owes_roles = is_person && self.subject_of(&account).is_some();
        account.needs_sync = state.owes_roles && self.0.feature_roles.is_some();
        state.store_in(&mut account);
        Ok((self.0.store.insert(&account).await? == Written::Done).then_some(account))
    }

    async fn of_legacy_id(&self, id: &str) -> Result<Option<Account>> {
        match (
            self.0.store.find(AccountKey::LegacyId(id)).await?,
            Uuid::parse_str(id),
        ) {
            (None, Ok(uuid)) if uuid.to_string() == id => {
                self.0.store.find(AccountKey::Id(uuid)).await
            }
            (found, _) => Ok(found),
        }
    }

    /// Ending a user's access in Keycloak must end their legacy tokens too.
    fn check_legacy_revocation(&self, principal: &Principal, account: &Account) -> Result<()> {
        match (principal.origin(), &self.0.realm.revocations, &account.link) {
            (Origin::Legacy, Some(list), Some(link))
                if SourceView(list.clone()).has_ended(
                    &link.issuer,
                    &link.subject,
                    issue_second(principal),
                ) =>
            {
                Err(Refusal::new(Cause::Revoked)
                    .with_detail("a revocation covers the Keycloak user of this legacy token"))
            }
            _ => Ok(()),
        }
    }
}

/// Refuses what the holder of an unverified row had, once someone else may have the account.
fn check_not_superseded(principal: &Principal, state: &SyncState) -> Result<()> {
    let is_legacy = *principal.origin() == Origin::Legacy;
    if state
        .notes
        .ownership
        .has_ended(is_legacy, principal.session_id())
    {
        return Err(superseded());
    }
    Ok(())
}
