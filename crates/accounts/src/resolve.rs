//! Finds a principal's account: by its link, by a verified address, or by making one.

use std::sync::Arc;

use tower_keycloak_core::Identity;
use tower_keycloak_core::internal::Feed;
use tower_keycloak_core::{Cause, Origin, Principal, Refusal};
use uuid::Uuid;

use crate::accounts::{MAX_ATTEMPTS, contended};
use crate::sync::SyncState;
use crate::sync::claims::{has_news, issue_second, take_news};
use crate::{Account, AccountKey, Accounts, Result, Written};

pub(crate) struct Cached {
    account: Account,
    state: SyncState,
    /// The count of writes when its load began.
    writes: u64,
}

impl Accounts {
    /// The principal's account, kept current from its claims; 403 if it is blocked or deleted.
    /// [`layer`](Self::layer) calls this for each request. A warm call makes no query.
    pub async fn resolve(&self, principal: &Principal) -> Result<Account> {
        let resolved = self.current(principal).await.and_then(|account| {
            account.check_status()?;
            self.check_legacy_revocation(principal, &account)?;
            Ok(account)
        });
        resolved.map_err(|refusal| refusal.with_principal(principal))
    }

    async fn cached(&self, principal: &Principal) -> Result<Arc<Cached>> {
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
        loop {
            let cached = self
                .0
                .cache
                .get_or_load(user.clone(), is_current, load)
                .await?;
            if is_current(&cached) {
                return Ok(cached);
            }
        }
    }

    async fn current(&self, principal: &Principal) -> Result<Account> {
        let cached = self.cached(principal).await?;
        let fields = &self.0.fields;
        if *principal.origin() == Origin::Legacy
            || !has_news(fields, &cached.account, &cached.state, principal)
        {
            return Ok(cached.account.clone());
        }

        let update = |keeps_address: bool| {
            self.modify(cached.account.clone(), move |account, state| {
                let address = (account.email.clone(), account.email_verified);
                if has_news(fields, account, state, principal) {
                    take_news(fields, account, state, principal);
                }
                if keeps_address {
                    (account.email, account.email_verified) = address;
                    state.agree(
                        "email",
                        account.field("email").unwrap_or_default(),
                        principal.email().unwrap_or_default(),
                    );
                }
                Ok(())
            })
        };
        match Box::pin(update(false)).await {
            // The new address is another account's.
            Err(refusal) if refusal.cause() == Cause::Conflict => Box::pin(update(true)).await,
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
                Some(owner) if owner.link.is_none() && principal.email_verified() => {
                    self.link(owner, link).await?
                }
                // A second account would keep the user from their own once they have verified.
                Some(owner) if owner.link.is_none() => {
                    let message = "Verify your e-mail address to reach the account that has it";
                    return Err(Refusal::new(Cause::NoAccount).with_message(message));
                }
                _ if !self.0.creates_at_first_sight => return Err(no_account()),
                owner => match self.create(principal, owner.is_none()).await? {
                    Some(account) => account,
                    None => continue,
                },
            };
            return Ok(self.synced_if_owing(account).await);
        }
        Err(contended())
    }

    /// `None` if another request was quicker.
    async fn create(&self, principal: &Principal, with_address: bool) -> Result<Option<Account>> {
        let (mut account, mut state) = (Account::new(Uuid::new_v4()), SyncState::default());
        account.link = Some(principal.identity());
        take_news(&self.0.fields, &mut account, &mut state, principal);
        if !with_address {
            account.set_field("email", "");
            state.agree("email", "", principal.email().unwrap_or_default());
        }
        let is_person = principal.session_id().is_some();
        state.owes_roles =
            is_person && self.0.feature_roles.is_some() && self.subject_of(&account).is_some();
        account.needs_sync = state.owes_roles;
        state.store_in(&mut account);
        Ok((self.0.store.insert(&account).await? == Written::Done).then_some(account))
    }

    /// Gives an account that has no link this one.
    pub(crate) async fn link(&self, account: Account, link: &Identity) -> Result<Account> {
        self.modify(account, |account, state| {
            if account.link.get_or_insert_with(|| link.clone()) != link {
                return Err(no_account()
                    .with_detail("another Keycloak user was linked to the account first"));
            }
            account.needs_sync = self.subject_of(account).is_some();
            state.owes_roles = account.needs_sync;
            Ok(())
        })
        .await
    }

    /// A failure leaves the debt noted in the account, to be delivered later.
    pub(crate) async fn synced_if_owing(&self, account: Account) -> Account {
        if !account.needs_sync {
            return account;
        }
        self.synced(account.id).await.unwrap_or_else(|failure| {
            tracing::warn!(id = %account.id, %failure, "the account was not synced with Keycloak");
            account
        })
    }

    pub(crate) async fn of_legacy_id(&self, id: &str) -> Result<Option<Account>> {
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
                if Feed(list.clone()).has_ended(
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

fn no_account() -> Refusal {
    Refusal::new(Cause::NoAccount)
}
