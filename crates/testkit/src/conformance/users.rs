use futures_util::future::join_all;
use tower_keycloak_accounts::{Account, AccountKey, Selection, Status, UserStore, Uuid, Written};
use tower_keycloak_core::Identity;

use crate::model::new_id;

/// Checks a [`UserStore`]. Nothing else may write to it meanwhile.
pub async fn user_store(store: &dyn UserStore) {
    let insert = async |account: &Account| store.insert(account).await.expect("insert works");
    let update = async |account: &Account| store.update(account).await.expect("update works");
    let find = async |key| store.find(key).await.expect("find works");
    let shown = |account: &Account| {
        format!(
            "{account:?} {:?}",
            account
                .legacy_password_hash
                .as_ref()
                .map(secrecy::ExposeSecret::expose_secret)
        )
    };
    let count_before = store.count().await.expect("count works");

    let (email, legacy_id) = (format!("o'{}@example.test", new_id()), new_id());
    let link = Identity {
        issuer: "https://sso.example/realms/a".into(),
        subject: new_id(),
    };
    let mut full = Account::new(Uuid::new_v4());
    (full.email, full.email_verified, full.username) =
        (Some(email.to_uppercase()), true, Some("ada".into()));
    (full.link, full.legacy_id, full.legacy_password_hash) = (
        Some(link.clone()),
        Some(legacy_id.clone()),
        Some("$2b$hash".into()),
    );
    (full.status, full.needs_sync, full.sync_state) =
        (Status::Blocked, true, "{\"é\": '\\'}".into());
    full.profile = [
        ("first_name".into(), "Zoë \"';--".into()),
        ("last_name".into(), "King".into()),
    ]
    .into();
    assert_eq!(insert(&full).await, Written::Done);
    for key in [
        AccountKey::Id(full.id),
        AccountKey::Email(&email),
        AccountKey::Link(&link),
        AccountKey::LegacyId(&legacy_id),
    ] {
        assert_eq!(
            find(key).await.as_ref().map(shown),
            Some(shown(&full)),
            "{key:?} finds every field as it was stored"
        );
    }
    let elsewhere = Identity {
        issuer: "https://sso.example/realms/b".into(),
        ..link.clone()
    };
    for key in [
        AccountKey::Link(&elsewhere),
        AccountKey::Email(&email[1..]),
        AccountKey::Email("%"),
        AccountKey::Id(Uuid::new_v4()),
    ] {
        assert!(find(key).await.is_none(), "{key:?} finds nobody");
    }

    let empty = [(); 3].map(|()| Account::new(Uuid::new_v4()));
    for account in &empty {
        assert_eq!(
            insert(account).await,
            Written::Done,
            "many accounts can lack an address and a link"
        );
    }
    assert_eq!(insert(&empty[0]).await, Written::Taken, "an id is unique");
    let clashes: [&dyn Fn(&mut Account); 3] = [
        &|account| account.email = Some(email.clone()),
        &|account| account.link = Some(link.clone()),
        &|account| account.legacy_id = Some(legacy_id.clone()),
    ];
    for clash in clashes {
        let (mut new, mut changed) = (Account::new(Uuid::new_v4()), empty[0].clone());
        clash(&mut new);
        clash(&mut changed);
        assert_eq!(
            (insert(&new).await, update(&changed).await),
            (Written::Taken, Written::Taken),
            "{new:?} clashes"
        );
    }

    let mut cleared = Account::new(full.id);
    let racers = join_all((0..10).map(|_| update(&cleared))).await;
    assert_eq!(
        racers
            .iter()
            .filter(|written| **written == Written::Done)
            .count(),
        1,
        "one of racing updates wins"
    );
    assert!(!racers.contains(&Written::Taken), "the others are stale");
    cleared.version += 1;
    assert_eq!(
        find(AccountKey::Id(full.id)).await.as_ref().map(shown),
        Some(shown(&cleared)),
        "an update replaces every field"
    );
    cleared.needs_sync = true;
    assert_eq!(update(&cleared).await, Written::Done);

    assert_eq!(store.count().await.expect("count works"), count_before + 4);
    let mut all: Vec<Uuid> = Vec::new();
    while let page @ [_, ..] = &store
        .page(Selection::All, all.last().copied(), 3)
        .await
        .expect("page works")[..]
    {
        assert!(
            page.len() <= 3 && page.iter().all(|account| !all.contains(&account.id)),
            "pages keep their limit, and do not overlap"
        );
        all.extend(page.iter().map(|account| account.id));
    }
    assert_eq!(
        all.len() as u64,
        count_before + 4,
        "pages reach every account"
    );
    let waiting = store
        .page(Selection::NeedingSync, None, u32::MAX)
        .await
        .expect("page works");
    assert!(
        waiting.iter().all(|account| account.needs_sync)
            && waiting.iter().any(|account| account.id == full.id)
    );
    search(store).await;
}

async fn search(store: &dyn UserStore) {
    // Every search has this word, so that the store's other accounts match none.
    let mark = Uuid::new_v4().simple().to_string();
    let people = [
        ("Ada.King", "countess", "Augusta", "Lovelace"),
        ("a_b%c", "back\\slash", "Zoë \"Z\"", "O'Brien"),
        ("axbyc", "σοφός", "ÅSA", "Иванова"),
    ];
    let mut ids = Vec::new();
    for (mailbox, username, first_name, last_name) in people {
        let mut account = Account::new(Uuid::new_v4());
        account.email = Some(format!("{mailbox}@{mark}.test"));
        account.username = Some(username.into());
        let profile = [
            ("first_name", first_name),
            ("last_name", last_name),
            ("city", "Oslo"),
        ];
        account.profile = profile
            .map(|(name, value)| (name.into(), value.into()))
            .into();
        let written = store.insert(&account).await.expect("insert works");
        assert_eq!(written, Written::Done);
        ids.push(account.id);
    }
    let find = async |text: &str, after, limit| {
        let found = store.search(&format!("{text} {mark}"), after, limit).await;
        let found = found.expect("search works");
        found.iter().map(|account| account.id).collect::<Vec<_>>()
    };

    let finds_one: [&[&str]; 3] = [
        &["ada.KING@", "OUNTES", "lovelace  augusta"],
        &["%", "_", "a_b", "\\", "ZOË", "\"z\"", "o'brien"],
        &["åsa", "иВАНОВА", "ΣΟΦΌΣ"],
    ];
    for (texts, id) in finds_one.into_iter().zip(&ids) {
        for text in texts {
            assert_eq!(find(text, None, 10).await, [*id], "{text:?} finds one");
        }
    }
    for text in ["a%c", "*", "\0", "augusta åsa", "oslo", "first_name", "'--"] {
        let found = find(text, None, 10).await;
        assert!(found.is_empty(), "{text:?} finds nobody");
    }

    let first = find("", None, 2).await;
    assert_eq!(first.len(), 2, "a search keeps its limit");
    let mut all = [find("", Some(first[1]), 2).await, first].concat();
    all.sort();
    ids.sort();
    assert_eq!(all, ids, "the pages of a search have each match once");
}
