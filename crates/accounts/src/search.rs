//! Lists and searches accounts.

use tower_keycloak_routes::bad_request;
use uuid::Uuid;

use crate::refusals::about_accounts;
use crate::{Account, Accounts, Result};

const MAX_TEXT_CHARS: usize = 256;
const MAX_LIMIT: u32 = 1000;

impl Accounts {
    /// Returns one page of the accounts that match `text`, in the order of their ids. An empty text
    /// lists every account, blocked and deleted ones included.
    ///
    /// An account matches if each word of `text` is part of its e-mail address, user name, first
    /// name or last name, in any letter case. No character is a wildcard. For the next page, pass
    /// the id of this page's last account as `after`. A page with fewer than `limit` accounts is the
    /// last one.
    ///
    /// The error is a 400 if `text` has over 256 characters, or if `limit` is not from 1 to 1,000.
    ///
    /// ```
    /// use tower_keycloak::Database;
    /// use tower_keycloak::accounts::{Account, Accounts, SqlUserStore, Uuid, Written};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
    /// # let config = realm.config();
    /// let store = SqlUserStore::open(&Database::new("sqlite::memory:")?).await?;
    /// let accounts = Accounts::builder(&config, store).build()?;
    /// let mut ada = Account::new(Uuid::new_v4());
    /// ada.email = Some("ada@example.test".into());
    /// assert_eq!(accounts.store().insert(&ada).await?, Written::Done);
    ///
    /// let page = accounts.search("ADA@", None, 50).await?;
    /// assert_eq!(page[0].id, ada.id);
    /// assert!(accounts.search("ADA@", Some(ada.id), 50).await?.is_empty());
    /// # Ok(()) }
    /// ```
    #[doc(alias = "list", alias = "find", alias = "paginate")]
    pub async fn search(
        &self,
        text: &str,
        after: Option<Uuid>,
        limit: u32,
    ) -> Result<Vec<Account>> {
        if text.chars().nth(MAX_TEXT_CHARS).is_some() {
            return Err(bad_request(format!(
                "The search text must have at most {MAX_TEXT_CHARS} characters"
            )));
        }
        if !(1..=MAX_LIMIT).contains(&limit) {
            return Err(bad_request(format!(
                "The limit must be from 1 to {MAX_LIMIT}"
            )));
        }
        let found = self.0.store.search(text, after, limit).await;
        found.map_err(about_accounts)
    }
}
