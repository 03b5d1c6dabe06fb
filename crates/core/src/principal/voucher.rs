use std::ops::Range;
use std::sync::Arc;

use tower_keycloak_roles::RolePolicy;
use tower_keycloak_roles::internal::{Claim, ClaimSet, Entitlements};

use super::{Identity, Principal};
use crate::jose::Claims;
use crate::{Cause, Refusal};

/// Whose realm vouched for a [`Principal`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Origin {
    /// The application's own realm.
    #[default]
    Own,
    /// The realm of this tenant. Its administrators can mint any role, name or e-mail address, so
    /// the auth layer refuses it unless told to admit it.
    Tenant(Arc<str>),
    /// Nobody: the development bypass made the principal up.
    Development,
}

/// Makes principals in the name of one issuer, from claims that have been verified.
#[derive(Debug)]
pub struct Voucher {
    /// Becomes [`Principal::issuer`].
    pub issuer: String,
    /// Becomes [`Principal::origin`].
    pub origin: Origin,
    /// How roles are read.
    pub roles: RolePolicy,
    /// The client that the policy calls our own.
    pub own_client: String,
}

impl Voucher {
    /// A principal from claims that no token stands behind.
    pub fn dangerous_vouch(self: &Arc<Self>, claims: &str) -> Result<Principal, Refusal> {
        self.vouch(&Claims::parse(claims)?)
    }

    pub(crate) fn vouch(self: &Arc<Self>, claims: &Claims<'_>) -> Result<Principal, Refusal> {
        let mut packer = Packer::new(claims);
        let subject = packer.claim("sub");
        if subject.is_empty() {
            return Err(Cause::MissingSubject.because(
                "the token has no `sub`: its client lacks the `basic` scope, \
                 or it is a lightweight token, which needs introspection",
            ));
        }
        let email = packer.claim("email");
        let verified = claims.get("email_verified").map(Claim::json) == Some("true");
        Ok(Principal(Arc::new(Identity {
            voucher: self.clone(),
            claims: 0..claims.json().len(),
            subject,
            username: packer.claim("preferred_username"),
            email_verified: verified && !email.is_empty(),
            email,
            name: packer.claim("name"),
            given_name: packer.claim("given_name"),
            family_name: packer.claim("family_name"),
            session_id: packer.claim("sid"),
            client_id: packer.claim("azp"),
            organizations: packer.organizations(),
            expires_at: claims.expiry()?,
            entitlements: Entitlements::read(claims, &self.roles, &self.own_client),
            text: packer.text,
        })))
    }
}

/// Copies claims into one string.
struct Packer<'a> {
    claims: &'a ClaimSet<'a>,
    text: String,
}

impl<'a> Packer<'a> {
    fn new(claims: &'a Claims<'a>) -> Self {
        let mut text = String::with_capacity(claims.json().len() + 224);
        text.push_str(claims.json());
        Self { claims, text }
    }

    fn store(&mut self, text: &str) -> Range<usize> {
        let start = self.text.len();
        self.text.push_str(text);
        start..self.text.len()
    }

    fn claim(&mut self, name: &str) -> Range<usize> {
        self.store(&self.claims.text(name).unwrap_or_default())
    }

    /// The claim is one alias, an array of them, or an object keyed by them.
    fn organizations(&mut self) -> Vec<Range<usize>> {
        let mut aliases = Vec::new();
        for item in self
            .claims
            .get("organization")
            .into_iter()
            .flat_map(Claim::items)
        {
            if let Some(alias) = item.text() {
                aliases.push(self.store(&alias));
            } else if let Some(by_alias) = item.object() {
                aliases.extend(by_alias.iter().map(|(alias, _)| self.store(alias)));
            }
        }
        aliases
    }
}
