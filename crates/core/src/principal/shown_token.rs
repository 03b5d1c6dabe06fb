//! The token that a principal was made from, for calls in the user's name.
//!
//! Only the principal that a request holds can have it, never the one in a cache. Keeping it costs a
//! copy, so a request with the usual header goes without unless something has asked for it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

use secrecy::{ExposeSecret, SecretString};
use tower_keycloak_claims::{Claim, ClaimSet};
use tower_keycloak_roles::Organization;
use tower_keycloak_roles::internal::{Holder, organizations_in};

use super::ended::includes;
use super::mapped_roles::MappedRole;
use super::{Origin, Principal};
use crate::jose::with_unverified_claims;

/// How many [`TokensWanted`] there are for each issuer. It is global, since a validator and a
/// permissions backend need not be made from one `Config`.
static WANTED: RwLock<BTreeMap<String, usize>> = RwLock::new(BTreeMap::new());
/// Lets applications that want no tokens skip the lock.
static IS_ANY_WANTED: AtomicBool = AtomicBool::new(false);

/// While this lives, the principals of one issuer keep the token that their request showed.
#[derive(Debug)]
pub struct TokensWanted(String);

impl TokensWanted {
    /// For this issuer.
    pub fn of(issuer: &str) -> Self {
        let mut wanted = WANTED.write().unwrap_or_else(PoisonError::into_inner);
        *wanted.entry(issuer.into()).or_default() += 1;
        IS_ANY_WANTED.store(true, Ordering::Relaxed);
        Self(issuer.into())
    }
}

impl Drop for TokensWanted {
    fn drop(&mut self) {
        let mut wanted = WANTED.write().unwrap_or_else(PoisonError::into_inner);
        match wanted.get_mut(&self.0) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(wanted.remove(&self.0)),
        }
        IS_ANY_WANTED.store(!wanted.is_empty(), Ordering::Relaxed);
    }
}

impl Principal {
    /// Keeps the token if a [`TokensWanted`] exists for its issuer.
    #[inline]
    pub(crate) fn shown(self, token: &[u8]) -> Self {
        match IS_ANY_WANTED.load(Ordering::Relaxed) && self.is_token_wanted() {
            true => self.with_token(token),
            false => self,
        }
    }

    fn is_token_wanted(&self) -> bool {
        let wanted = WANTED.read().unwrap_or_else(PoisonError::into_inner);
        wanted.contains_key(self.issuer())
    }

    /// The same principal with a copy of the token that it was verified from.
    #[doc(hidden)]
    pub fn with_token(self, token: &[u8]) -> Self {
        match str::from_utf8(token) {
            Ok(token) if !self.knows_its_token() => self.with_owned_token(token.into()),
            _ => self,
        }
    }

    /// The same, without the copy.
    #[doc(hidden)]
    pub fn with_owned_token(mut self, token: SecretString) -> Self {
        if !self.knows_its_token() {
            self.2 = Some(Arc::new(token));
        }
        self
    }

    fn knows_its_token(&self) -> bool {
        self.2.is_some() || self.has_token()
    }

    /// The token that it was made from: the one that it kept, or else the one `in_header`.
    #[doc(hidden)]
    pub fn access_token(&self, in_header: Option<&[u8]>) -> Option<Arc<SecretString>> {
        let secret = |token: &[u8]| Some(Arc::new(str::from_utf8(token).ok()?.into()));
        if let Some(token) = (self.0.token.as_ref()).and_then(|sealed| sealed.open(&self.1)) {
            return secret(&token);
        }
        let token = self.2.clone().or_else(|| secret(in_header?))?;
        // Middleware may have replaced the header, and an application's own verifier may give any
        // principal for any credential.
        let is_its_own = with_unverified_claims(token.expose_secret().as_bytes(), |claims| {
            let has_other_subject = (claims.text("sub")).is_some_and(|sub| sub != self.subject());
            let has_same_id = claims.text("jti").as_deref() == self.token_id();
            Some(*self.origin() == Origin::Legacy || has_same_id && !has_other_subject)
        });
        is_its_own?.then_some(token)
    }

    /// Returns whether the token names a role, a group or an organization that its latest
    /// introspection does not.
    #[doc(hidden)]
    pub fn has_less_than(&self, token: &str) -> bool {
        let compare = |issued: &ClaimSet<'_>| {
            let (now, context) = (ClaimSet::parse(self.claims_json())?, &self.0.context);
            let (roles, issued_roles) = (MappedRole::all_in(&now), MappedRole::all_in(issued));
            let groups = issued.get("groups").into_iter().flat_map(Claim::texts);
            let organizations = organizations_in(issued, &context.roles, &context.own_client);
            Some(
                includes(roles.iter(), issued_roles.iter())
                    && includes(self.groups().map(Into::into), groups)
                    && organizations.iter().all(|it| self.holds_all_in(it)),
            )
        };
        self.asked().is_some() && with_unverified_claims(token.as_bytes(), compare) != Some(true)
    }

    pub(super) fn holds_all_in(&self, earlier: &Organization) -> bool {
        self.0.organization(earlier.alias()).is_some_and(|own| {
            includes(own.roles(), earlier.roles()) && includes(own.groups(), earlier.groups())
        })
    }
}
