//! Finds variables that were meant to be ours, and would be ignored in silence.

use std::fmt;

use super::Setting;
use crate::refusal::Excerpt;

/// Names that other libraries use for the same thing, without `KEYCLOAK_` and underscores.
const SYNONYMS: [(&str, Setting); 21] = [
    ("ISSUERURL", Setting::ISSUER),
    ("ISSUERURI", Setting::ISSUER),
    ("ALIASES", Setting::ISSUER_ALIASES),
    ("REALMNAME", Setting::REALM),
    ("AUD", Setting::AUDIENCE),
    ("SECRET", Setting::CLIENT_SECRET),
    ("SECRETFILE", Setting::CLIENT_SECRET_FILE),
    ("CLIENTAUTHMETHOD", Setting::CLIENT_AUTH),
    ("CACERT", Setting::CA_FILE),
    ("CACERTFILE", Setting::CA_FILE),
    ("CAPATH", Setting::CA_FILE),
    ("CABUNDLE", Setting::CA_FILE),
    ("KEYFILE", Setting::CLIENT_KEY_FILE),
    ("VALIDATIONTYPE", Setting::VALIDATION),
    ("TOKENVALIDATION", Setting::VALIDATION),
    ("VALIDATE", Setting::VALIDATION),
    ("VALIDATIONMODE", Setting::VALIDATION),
    ("LEEWAY", Setting::JWT_LEEWAY),
    ("STALENESS", Setting::MAX_STALENESS),
    ("ALLOWHTTP", Setting::DANGEROUS_ALLOW_HTTP),
    ("LOCALFALLBACK", Setting::DANGEROUS_LOCAL_FALLBACK),
];

/// A variable whose name is nearly one of ours. It displays as a sentence.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Misspelling {
    /// The name as it was typed.
    pub found: String,
    /// Our name.
    pub meant: String,
}

/// Those of these names that are near misses of ours.
pub fn misspelled_variables(names: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Misspelling> {
    let misspelling = |name: &str| {
        Some(Misspelling {
            meant: meant_by(name)?.variable(),
            found: name.into(),
        })
    };
    (names.into_iter())
        .filter_map(|name| misspelling(name.as_ref()))
        .collect()
}

fn meant_by(name: &str) -> Option<Setting> {
    // Kubernetes makes these for each service, such as one named `keycloak-internal`.
    let is_of_a_service = name
        .split('_')
        .any(|word| ["PORT", "SERVICE"].contains(&word));
    if is_of_a_service || Setting::ALL.iter().any(|own| own.variable() == name) {
        return None;
    }
    let typed = letters(name);
    let synonym = SYNONYMS.into_iter().find_map(|(other, setting)| {
        (typed.strip_prefix("KEYCLOAK") == Some(other)).then_some(setting)
    });
    let near = Setting::ALL.iter().filter_map(|setting| {
        let own = letters(&setting.variable());
        // Two edits turn a short name into an unrelated one, such as `URL` into `USER`.
        let most = if setting.0.len() < 8 { 1 } else { 2 };
        let edits = (typed.len().abs_diff(own.len()) <= most)
            .then(|| strsim::osa_distance(&typed, &own))?;
        (edits <= most).then_some((edits, *setting))
    });
    synonym.or_else(|| Some(near.min_by_key(|(edits, _)| *edits)?.1))
}

fn letters(name: &str) -> String {
    let kept = name.chars().filter(|c| c.is_alphanumeric());
    kept.flat_map(char::to_uppercase).collect()
}

impl fmt::Display for Misspelling {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (found, meant) = (Excerpt(&self.found), &self.meant);
        write!(f, "the variable {found} is ignored; did you mean {meant}?")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_near_miss_is_given_the_right_name() {
        for (typed, meant) in [
            ("KEYCLOAK_VALIDATON", "VALIDATION"),
            ("KEYCLOAK_VALIDATION_MODE", "VALIDATION"),
            ("KEYCLOAK_VALIDATION ", "VALIDATION"),
            ("keycloak_validation", "VALIDATION"),
            ("KEYCLOACK_VALIDATION", "VALIDATION"),
            ("KEYCLAOK_ISSUER", "ISSUER"),
            ("KEYCLOAK-CLIENT-ID", "CLIENT_ID"),
            ("KEYCLOAK_CLIENTSECRET", "CLIENT_SECRET"),
            ("KEYCLOAK_AUDIENCES", "AUDIENCE"),
            ("KEYCLOAK_STRICT_AUDEINCE", "STRICT_AUDIENCE"),
            ("KEYCLOAK_ISSUER_ALIAS", "ISSUER_ALIASES"),
            ("KEYCLOAK_ALLOW_HTTP", "DANGEROUS_ALLOW_HTTP"),
            ("KEYCLOAK_RELAM", "REALM"),
        ] {
            let found = meant_by(typed).map(|setting| setting.0);
            assert_eq!(found, Some(meant), "{typed}");
        }
    }

    #[test]
    fn our_names_and_those_of_keycloak_and_kubernetes_are_left_alone() {
        let others = "ADMIN ADMIN_PASSWORD USER PASSWORD HOME HOST HOSTNAME VERSION IMPORT LOGLEVEL \
                      FRONTEND_URL DATABASE_URL PORT PORT_8080_TCP_ADDR SERVICE_HOST \
                      SERVICE_PORT_HTTP INTERNAL_PORT CLIENT_PORT ADMIN_CLIENT_ID";
        let names = (others.split(' ').map(|name| format!("KEYCLOAK_{name}")))
            .chain(Setting::ALL.iter().map(|setting| setting.variable()))
            .chain(["PATH".into(), String::new()]);
        assert_eq!(misspelled_variables(names), []);
    }
}
