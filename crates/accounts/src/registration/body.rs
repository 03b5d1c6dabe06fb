//! Reads and checks the body of a registration.

use std::collections::{BTreeMap, BTreeSet};

use axum::body::{Body, to_bytes};
use axum::extract::{FromRequest, Request};
use serde_json::Value;
use tower_keycloak_core::internal::Excerpt;
use tower_keycloak_core::{Cause, Refusal};
use tower_keycloak_routes::{JsonFields, bad_request};
use uuid::Uuid;

use super::RegistrationRoutes;
use crate::fields::MAX_NAME_CHARS;
use crate::refusals::check_email;
use crate::{Account, Result, Writer};

const MAX_BODY_BYTES: usize = 64 * 1024;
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
        let (fields, others) = read_fields(body).await?;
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
        if self.takes_profile_fields {
            self.add_profile_fields(&mut account, &others)?;
        } else if let Some(name) = others.keys().next() {
            tracing::warn!(
                field = %Excerpt(name),
                count = others.len(),
                "a registration has fields that are ignored; see RegistrationRoutes::profile_fields"
            );
        }
        if password.chars().count() > MAX_PASSWORD_CHARS || password.to_lowercase() == email {
            return Err(bad_request(format!(
                "Field `password` must not be the address, or over {MAX_PASSWORD_CHARS} characters"
            )));
        }
        (self.password_rule)(&password).map_err(bad_request)?;
        Ok(Registration { account, password })
    }

    fn add_profile_fields(
        &self,
        account: &mut Account,
        fields: &BTreeMap<String, Value>,
    ) -> Result<()> {
        for (name, value) in fields {
            let text = value.as_str().unwrap_or_default().trim();
            // This comes first, so that the next message quotes only a name that we know.
            self.accounts.check_change(name, text, Writer::User)?;
            if !value.is_string() && !value.is_null() {
                return Err(bad_request(format!("Field `{name}` must be a string")));
            }
            account.set_field(name, text);
        }
        Ok(())
    }
}

/// Returns the body's fields, and separately those that are not required, which `JsonFields` cannot list.
async fn read_fields(body: Body) -> Result<(JsonFields, BTreeMap<String, Value>)> {
    let bytes = to_bytes(body, MAX_BODY_BYTES).await.map_err(|_| {
        Refusal::new(Cause::BodyTooLarge)
            .with_message(format!("Body is over {MAX_BODY_BYTES} bytes"))
    })?;
    let fields = JsonFields::from_request(Request::new(bytes.clone().into()), &()).await?;
    let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    let mut others: BTreeMap<String, Value> =
        serde_json::from_slice(json).map_err(|_| bad_request("Body is not a JSON object"))?;
    others.retain(|name, _| !REQUIRED_FIELDS.contains(&name.as_str()));
    Ok((fields, others))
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
