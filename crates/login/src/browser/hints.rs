//! What a link to `/login` may ask of Keycloak's pages.

use tower_keycloak_core::Refusal;
use tower_keycloak_routes::bad_request;

/// Keycloak's own limit for `login_hint`, and room for any e-mail address.
const MAX_BYTES: usize = 255;
/// These choose a page or fill it in.
const ABOUT_PAGES: [&str; 3] = ["kc_idp_hint", "login_hint", "ui_locales"];
/// These make the user do something, which a second attempt must not repeat.
const ACTIONS: [&str; 2] = ["kc_action", "prompt"];

/// Parameters for Keycloak. Anyone can write a link, so none of them weakens a login.
#[derive(Default)]
pub(super) struct Hints(Vec<(&'static str, String)>);

impl Hints {
    pub(super) fn from_query(query: &[u8]) -> Result<Self, Refusal> {
        let mut hints = Vec::new();
        for name in ABOUT_PAGES.into_iter().chain(ACTIONS) {
            match form_urlencoded::parse(query).find(|(own, _)| own == name) {
                Some((_, value)) if value.len() > MAX_BYTES => {
                    return Err(bad_request(format!("{name} is over {MAX_BYTES} bytes.")));
                }
                Some((_, value)) if name == "prompt" && value != "create" => {}
                Some((_, value)) if !value.is_empty() => hints.push((name, value.into())),
                _ => {}
            }
        }
        Ok(Self(hints))
    }

    pub(super) fn parameters(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.0.iter().map(|(name, value)| (*name, value.as_str()))
    }

    pub(super) fn forget_actions(&mut self) {
        self.0.retain(|(name, _)| !ACTIONS.contains(name));
    }
}
