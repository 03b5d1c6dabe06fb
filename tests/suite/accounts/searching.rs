//! The SQL search, against the default one that reads every row.

use tower_keycloak::Refusal;
use tower_keycloak::accounts::{Selection, Uuid};
use tower_keycloak::extend::async_trait;
use tower_keycloak_testkit::conformance;

use super::*;

/// A store that has only the required methods, as one written for the first release does.
struct Plain(SqlUserStore);

#[async_trait]
impl UserStore for Plain {
    async fn find(&self, key: AccountKey<'_>) -> Result<Option<Account>, Refusal> {
        self.0.find(key).await
    }

    async fn insert(&self, account: &Account) -> Result<Written, Refusal> {
        self.0.insert(account).await
    }

    async fn update(&self, account: &Account) -> Result<Written, Refusal> {
        self.0.update(account).await
    }

    /// Its pages are short, so that a search needs many.
    async fn page(
        &self,
        which: Selection,
        after: Option<Uuid>,
        limit: u32,
    ) -> Result<Vec<Account>, Refusal> {
        self.0.page(which, after, limit.min(11)).await
    }

    async fn count(&self) -> Result<u64, Refusal> {
        self.0.count().await
    }
}

const NAMES: [&str; 12] = [
    "100%",
    "a_b",
    "axb",
    "back\\slash",
    "\"Quoted\"",
    "O'Brien",
    "Zoë",
    "İsmail",
    "Işık",
    "ΟΔΥΣΣΕΥΣ",
    "李雷",
    "Ann-Marie/B+",
];

async fn ids(store: &dyn UserStore, text: &str, limit: u32) -> Vec<Uuid> {
    let found = store.search(text, None, limit).await.unwrap();
    found.iter().map(|account| account.id).collect()
}

async fn both_searches_agree(database: TestDatabase) {
    let sql = SqlUserStore::open(&database.connect()).await.unwrap();
    let plain = Plain(sql.clone());
    let mut named = Vec::new();
    for name in NAMES {
        let mut account = Account::new(Uuid::new_v4());
        account.profile.insert("last_name".into(), name.into());
        assert_eq!(sql.insert(&account).await.unwrap(), Written::Done);
        named.push(account.id);
    }
    // An import may escape what we would not.
    let imported = r#"UPDATE tower_keycloak_users SET profile = replace(replace(replace(profile,
        'ë', '\u00eb'), '/', '\/'), '''', '\u0027')"#;
    database.execute(imported).await.unwrap();

    for (name, id) in NAMES.into_iter().zip(&named) {
        for text in [name.into(), name.to_uppercase()] {
            assert_eq!(ids(&sql, &text, 50).await, [*id], "{text}");
        }
        for letter in name.chars().map(String::from) {
            let found = ids(&sql, &letter, 50).await;
            assert!(found.contains(id), "{letter}");
            assert_eq!(found, ids(&plain, &letter, 50).await, "{letter}");
        }
    }
    for (text, index) in [("ismail", 7), ("IŞIK", 8), ("οδυσσευς", 9), ("%", 0)] {
        assert_eq!(ids(&sql, text, 50).await, [named[index]], "{text}");
    }
    for text in ["\0", "a\0b", "last_name", "u00eb"] {
        assert!(ids(&sql, text, 50).await.is_empty(), "{text:?}");
    }
    named.sort();
    assert_eq!(ids(&sql, " ", 9).await, named[..9]);
    assert_eq!(ids(&plain, "", 9).await, named[..9]);
}

#[tokio::test]
async fn both_searches_agree_on_sqlite() {
    both_searches_agree(TestDatabase::sqlite()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/test"]
async fn both_searches_agree_on_postgres() {
    both_searches_agree(TestDatabase::postgres().await).await;
}

#[tokio::test]
async fn a_store_with_the_default_search_conforms() {
    let database = TestDatabase::sqlite();
    let store = SqlUserStore::open(&database.connect()).await.unwrap();
    conformance::user_store(&Plain(store)).await;
}
