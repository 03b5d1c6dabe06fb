//! Carries a guard's step-up requirement from the refusal to Keycloak and back.

use std::time::Duration;

use tower_keycloak_core::StepUp;

/// It has to fit in the pending login's cookie.
const MAX_ACR_BYTES: usize = 200;

pub(super) fn to_query(wanted: &StepUp) -> String {
    form_urlencoded::Serializer::new(String::new())
        .extend_pairs(wanted.parameters())
        .finish()
}

/// Anyone can write a link, but these parameters only ever ask more of a login.
pub(super) fn from_query(query: &[u8]) -> StepUp {
    form_urlencoded::parse(query).fold(StepUp::new(), |wanted, (name, value)| {
        match (&*name, value.parse()) {
            ("acr_values", _) if (1..=MAX_ACR_BYTES).contains(&value.len()) => {
                wanted.acr(value.split_whitespace())
            }
            ("max_age", Ok(seconds)) => wanted.max_age(Duration::from_secs(seconds)),
            _ => wanted,
        }
    })
}

/// Whether the requirement survives the trip through a query. If it did not, the login would ask
/// for less than the guard wants, and be refused every time.
pub(super) fn fits_in_query(wanted: &StepUp) -> bool {
    from_query(to_query(wanted).as_bytes()) == *wanted
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_login_can_ask_for_travels() {
        assert!(fits_in_query(
            &StepUp::new()
                .acr(["gold", "urn:a&b"])
                .max_age(Duration::from_millis(1500))
        ));
        for levels in [vec![], vec!["level 1".to_owned()], vec!["x".repeat(201)]] {
            assert!(!fits_in_query(&StepUp::new().acr(levels)));
        }
    }
}
