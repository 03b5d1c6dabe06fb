//! Reads and checks the body of a registration.

use std::collections::{BTreeMap, BTreeSet};

use axum::body::Body;
use axum::extract::{FromRequest, Request};
use serde_json::Value;
use tower_keycloak_core::internal::Excerpt;
use tower_keycloak_routes::{JsonFields, bad_request};
use uuid::Uuid;

use super::RegistrationRoutes;
use crate::fields::MAX_NAME_CHARS;
use crate::refusals::check_email;
use crate::{Account, Result, Writer};

const MAX_PASSWORD_CHARS: usize = 256;
const REQUIRED_FIELDS: [&str; 4] = ["email", "password", "first_name", "last_name"];

/// A registration that has passed the checks which need no look-up.
pub(super) struct Registration {
    /// The new row, which is not stored yet.
    pub(super) account: Account,
    pub(super) password: String,
}

impl RegistrationRoutes {
    pub(super) async fn read_registration(&self, body: Body) -> Result<Registration> {
        let fields = JsonFields::from_request(Request::new(body), &()).await?;
        // Forms often send more than we need, such as the password a second time.
        let (profile, ignored): (BTreeMap<_, _>, BTreeMap<_, _>) = fields
            .iter()
            .filter(|(name, _)| !REQUIRED_FIELDS.contains(name))
            .partition(|(name, _)| {
                self.takes_profile_fields && self.accounts.0.fields.get(name).is_some()
            });
        let email = fields.text("email")?.trim().to_lowercase();
        let password = fields.text("password")?.to_owned();
        check_email(&email)?;
        let mut account = Account::new(Uuid::new_v4());
        account.set_field("email", &email);
        for name in ["first_name", "last_name"] {
            let value = fields.text(name)?.trim();
            if value.chars().count() > MAX_NAME_CHARS {
                return Err(bad_request(format!(
                    "Field `{name}` must have at most {MAX_NAME_CHARS} characters"
                )));
            }
            account.set_field(name, value);
        }
        self.add_profile_fields(&mut account, &profile)?;
        // One line for them all, since anyone may send thousands.
        if let Some(name) = ignored.keys().next() {
            tracing::warn!(
                field = %Excerpt(name),
                count = ignored.len(),
                "a registration has fields that are ignored; see RegistrationRoutes::profile_fields"
            );
        }
        if password.chars().count() > MAX_PASSWORD_CHARS || password.to_lowercase() == email {
            return Err(bad_request(format!(
                "Field `password` must not be the e-mail address, or over {MAX_PASSWORD_CHARS} characters"
            )));
        }
        (self.password_rule)(&password).map_err(bad_request)?;
        Ok(Registration { account, password })
    }

    fn add_profile_fields(
        &self,
        account: &mut Account,
        fields: &BTreeMap<&str, &Value>,
    ) -> Result<()> {
        for (name, value) in fields {
            let text = value.as_str().unwrap_or_default().trim();
            self.accounts.check_change(name, text, Writer::User)?;
            if !value.is_string() && !value.is_null() {
                return Err(bad_request(format!("Field `{name}` must be a string")));
            }
            account.set_field(name, text);
        }
        Ok(())
    }
}

/// The default password rule.
pub(super) fn check_strength(password: &str) -> Result<(), String> {
    let kinds: BTreeSet<_> = password
        .chars()
        .map(|c| (c.is_lowercase(), c.is_uppercase(), c.is_numeric()))
        .collect();
    let (length, distinct) = (
        password.chars().count(),
        password.chars().collect::<BTreeSet<_>>().len(),
    );
    if distinct >= 5 && (length >= 12 || length >= 8 && kinds.len() >= 3) {
        return Ok(());
    }
    Err("Field `password` is too weak: use 12 varied characters, or 8 with upper case, lower case and digits".into())
}
