//! Translates between an account's id, which an API shows, and the identity that permissions store.

use tower_keycloak_core::{Cause, Identity, Refusal};
use uuid::Uuid;

use crate::{AccountKey, Accounts, Result};

impl Accounts {
    /// Returns the identity of the account with this id, for granting it a role on a resource.
    ///
    /// `id` is the text that came in a URL or a request body. The refusal is 404 if that is no
    /// account's id, or if the account has no Keycloak user yet. A blocked or deleted account keeps
    /// its identity, so that its roles can still be removed.
    ///
    /// ```
    /// use tower_keycloak::Refusal;
    /// use tower_keycloak::accounts::{Account, Accounts};
    ///
    /// async fn there_and_back(accounts: &Accounts, account: &Account) -> Result<(), Refusal> {
    ///     let identity = accounts.identity_of(&account.id.to_string()).await?;
    ///     assert_eq!(accounts.id_of(&identity).await?, Some(account.id));
    ///     Ok(())
    /// }
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
    /// # let database = tower_keycloak_sql::Database::new("sqlite::memory:")?;
    /// # let store = tower_keycloak_accounts::SqlUserStore::open(&database).await?;
    /// # let accounts = Accounts::builder(&realm.config(), store).build()?;
    /// # let account = accounts.resolve(&tower_keycloak_testkit::Token::user("ada").principal()).await?;
    /// # Ok(there_and_back(&accounts, &account).await?) }
    /// ```
    pub async fn identity_of(&self, id: &str) -> Result<Identity> {
        let not_found = |message| Refusal::new(Cause::NotFound).with_message(message);
        let id = Uuid::parse_str(id).map_err(|_| not_found("Account not found"))?;
        let link = self.get(id).await?.link;
        link.ok_or_else(|| not_found("The account has no Keycloak user yet"))
    }

    /// Returns the id of the account that is linked to this identity, for listing a resource's
    /// members. It is `None` if there is no such account; this call never makes one.
    pub async fn id_of(&self, identity: &Identity) -> Result<Option<Uuid>> {
        let account = self.store().find(AccountKey::Link(identity)).await?;
        Ok(account.map(|account| account.id))
    }
}
