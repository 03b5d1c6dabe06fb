//! Users from before Keycloak, to try the migration with. A real service imports its own rows.

use std::error::Error;

use tower_keycloak::accounts::{Account, Accounts, Uuid};

pub async fn legacy_users(accounts: &Accounts) -> Result<(), Box<dyn Error>> {
    tracing::warn!("SEED_LEGACY_USERS adds grace and henry, whose passwords are public");
    for (legacy_id, name, last_name) in [(1, "grace", "Example (Jr.)"), (2, "henry", "")] {
        let (email, password) = (
            format!("{name}@example.test"),
            format!("{name}-old-password"),
        );
        let mut account = Account::new(Uuid::new_v4());
        account.email = Some(email);
        account.legacy_id = Some(legacy_id.to_string());
        account.legacy_password_hash = Some(bcrypt::hash(password, 4)?.into());
        account.profile = [
            ("first_name".into(), name.into()),
            ("last_name".into(), last_name.into()),
        ]
        .into();
        // They are there already if DATABASE_URL outlasts the process.
        let _ = accounts.store().insert(&account).await?;
    }
    Ok(())
}
