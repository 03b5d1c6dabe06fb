//! Gives the pages people's names in place of their ids.

use tower_keycloak::accounts::{Account, Selection, Status, Uuid};

use crate::{App, Result};

/// The development bypass gives this user name to everybody.
const DEVELOPER: &str = "dev@localhost";

/// Everybody who has an account. A research environment has few enough to read them for each page.
pub struct People(Vec<Account>);

impl People {
    pub async fn load(app: &App) -> Result<Self> {
        let mut all: Vec<Account> = Vec::new();
        loop {
            let after = all.last().map(|account| account.id);
            let page = app
                .accounts
                .store()
                .page(Selection::All, after, 500)
                .await?;
            if page.is_empty() {
                all.sort_by_cached_key(|account| name_of(account).to_lowercase());
                return Ok(Self(all));
            }
            all.extend(page);
        }
    }

    pub fn name(&self, user_id: &str) -> String {
        let id = Uuid::parse_str(user_id).ok();
        let account = self.0.iter().find(|account| Some(account.id) == id);
        account.map_or_else(|| "An unknown user".into(), name_of)
    }

    /// Returns those who can be given a role.
    pub fn active(&self) -> impl Iterator<Item = &Account> {
        let all = self.0.iter();
        all.filter(|account| account.status == Status::Active && account.link.is_some())
    }
}

pub fn name_of(account: &Account) -> String {
    let names = [account.field("first_name"), account.field("last_name")];
    let names: Vec<_> = names.into_iter().flatten().collect();
    match (&names[..], account.username.as_deref(), &account.link) {
        ([_, ..], _, _) => names.join(" "),
        (_, Some(username), _) if username != DEVELOPER => username.into(),
        (_, _, Some(link)) => link.subject.clone(),
        _ => "A former user".into(),
    }
}
