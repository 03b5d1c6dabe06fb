use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use tower_keycloak_claims::Claim;
use tower_keycloak_roles::RolePolicy;
use tower_keycloak_roles::internal::Entitlements;

use super::{Asked, Facts, Principal, Revalidate, SealKey, SealedToken};
use crate::clock::SharedClock;
use crate::jose::Claims;
use crate::revocations::{Check, IssuerRevocations};
use crate::{Cause, Config, Refusal};

/// Who issued the token of a [`Principal`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Origin {
    /// The application's own realm issued it.
    #[default]
    Own,
    /// The realm of the tenant with this id issued it. A tenant's administrators can give a user
    /// any role, name or e-mail address, so the auth layer refuses such a principal unless
    /// `admit_tenants` allows it.
    Tenant(String),
    /// The application itself issued it, as a legacy token from before its move to Keycloak.
    Legacy,
    /// There is no real token: the development bypass made the principal up.
    Development,
}

impl Origin {
    /// Returns the tenant's id, if the token is from a tenant's realm.
    pub fn tenant_id(&self) -> Option<&str> {
        match self {
            Self::Tenant(id) => Some(id),
            _ => None,
        }
    }
}

/// Makes principals in the name of one issuer, from claims that have been verified.
#[derive(Debug)]
#[repr(C)]
pub struct IssuerContext {
    // The fields that every cache hit reads come first. With many tenants, each further cache line
    // is a CPU cache miss.
    pub(crate) is_withdrawn: AtomicBool,
    pub(crate) revocations: Option<IssuerRevocations>,
    pub(crate) leeway: Duration,
    pub(crate) clock: SharedClock,
    pub(crate) origin: Origin,
    pub(crate) issuer: String,
    pub(crate) roles: RolePolicy,
    /// The client that the policy calls our own.
    pub(crate) own_client: String,
    pub(crate) validator: OnceLock<Weak<dyn Revalidate>>,
}

impl IssuerContext {
    /// Takes the role policy, the client id, the clock and the revocation list from `config`.
    pub fn new(issuer: &str, origin: Origin, config: &Config) -> Self {
        if let Some(list) = config.settings.list() {
            list.allow_for_leeway(config.settings.jwt_leeway);
            if let Some(calls_per_second) = config.settings.recheck_budget {
                list.limit_rechecks(calls_per_second);
            }
        }
        Self {
            issuer: issuer.into(),
            origin,
            roles: config.settings.roles.clone(),
            own_client: config.settings.client_id.clone().unwrap_or_default(),
            leeway: config.settings.jwt_leeway,
            clock: config.clock.clone(),
            revocations: config.settings.list().map(|list| list.of_issuer(issuer)),
            validator: OnceLock::new(),
            is_withdrawn: AtomicBool::new(false),
        }
    }

    /// Invalidates every principal that this context has made, or will make.
    pub(crate) fn withdraw(&self) {
        self.is_withdrawn.store(true, Ordering::Release);
    }

    /// Time since the epoch, by the configured clock.
    pub fn now(&self) -> Duration {
        self.clock.now()
    }

    /// Makes a principal from claims that the calling code has verified itself. Expiry and
    /// revocations are still checked.
    pub fn dangerous_principal(self: &Arc<Self>, claims: &str) -> Result<Principal, Refusal> {
        let claims = Claims::parse(claims)?;
        self.check_times(&claims)?;
        let principal = self.principal(&claims, None, None)?;
        let check = principal.pending_check(self.now())?;
        check
            .and_then(Check::unanswerable)
            .map_or(Ok(principal), Err)
    }

    /// Returns the timestamps for a call to Keycloak that begins now.
    pub(crate) fn asking(&self) -> Asked {
        let moment = self.revocations.as_ref().map(IssuerRevocations::moment);
        Asked {
            time: self.now(),
            moment: moment.unwrap_or_default(),
        }
    }

    pub(crate) fn check_times(&self, claims: &Claims<'_>) -> Result<(), Refusal> {
        let now = self.clock.now();
        self.check_expiry(claims.expiry()?, now)?;
        for name in ["nbf", "iat"] {
            if let Some(time) = claims.time(name)?.filter(|time| *time > now + self.leeway) {
                let ahead = (time - now).as_secs();
                return Err(
                    Cause::NotYetValid.because(format!("`{name}` is {ahead} s ahead of our clock"))
                );
            }
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn check_expiry(&self, expiry: Duration, now: Duration) -> Result<(), Refusal> {
        if now < expiry + self.leeway {
            return Ok(());
        }
        Err(expired(now.saturating_sub(expiry)))
    }

    pub(crate) fn principal(
        self: &Arc<Self>,
        claims: &Claims<'_>,
        asked: Option<Asked>,
        token: Option<SealedToken>,
    ) -> Result<Principal, Refusal> {
        let mut packer = Packer::new(claims);
        let subject = packer.claim("sub");
        if subject.is_empty() {
            return Err(missing_subject(claims));
        }
        let email = packer.claim("email");
        let verified = claims.get("email_verified").is_some_and(Claim::is_true);
        let (issued_at, expires_at) = (claims.time("iat")?, claims.expiry()?);
        if let (Some(list), Some(issued_at)) = (&self.revocations, issued_at) {
            list.note_issue_time(issued_at);
        }
        let facts = Facts {
            context: self.clone(),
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
            organization_bytes: (self.roles.organization_claim_in(claims))
                .map_or(0, |claim| claim.json().len()),
            bound_key: packer.locate(&claims.bound_key().unwrap_or_default()),
            token_id: packer.claim("jti"),
            issued_at,
            asked,
            token,
            passed_in: AtomicU64::new(0),
            expires_at,
            covered_until: self.covered_until(issued_at, expires_at),
            entitlements: Entitlements::read(claims, &self.roles, &self.own_client),
            typed: OnceLock::new(),
            derived: OnceLock::new(),
            text: packer.text,
        };
        Ok(Principal(Arc::new(facts), SealKey::default(), None))
    }

    /// The list remembers a revocation for `max_token_lifetime` and the leeway.
    fn covered_until(&self, issued_at: Option<Duration>, expires_at: Duration) -> Duration {
        let Some(list) = &self.revocations else {
            return Duration::MAX;
        };
        match issued_at.map(|issued_at| issued_at + list.max_token_lifetime()) {
            Some(forgotten_at) if expires_at <= forgotten_at => Duration::MAX,
            forgotten_at => forgotten_at.unwrap_or_default(),
        }
    }
}

#[cold]
fn expired(ago: Duration) -> Refusal {
    Cause::Expired.because(format!("the token expired {} s ago", ago.as_secs()))
}

fn missing_subject(claims: &Claims<'_>) -> Refusal {
    let usual = [
        "preferred_username",
        "email_verified",
        "realm_access",
        "resource_access",
        "acr",
    ];
    Cause::MissingSubject.because(if usual.iter().any(|name| claims.get(name).is_some()) {
        "the token has no `sub`: its client lacks the `basic` scope"
    } else {
        "the token has no `sub`, nor any other claim about its user: it is a lightweight token, which needs introspection"
    })
}

/// Copies the claims' JSON, and finds single claims in that copy.
struct Packer<'c, 'a> {
    claims: &'c Claims<'a>,
    text: String,
}

impl<'c, 'a> Packer<'c, 'a> {
    fn new(claims: &'c Claims<'a>) -> Self {
        let text = claims.json().into();
        Self { claims, text }
    }

    /// A value that had escapes is no slice of the JSON, so it is appended.
    fn locate(&mut self, value: &str) -> Range<usize> {
        let Some(first) = value.as_bytes().first() else {
            return 0..0;
        };
        let in_json = self.claims.json().as_bytes().element_offset(first);
        let start = in_json.unwrap_or_else(|| {
            self.text.reserve_exact(value.len());
            self.text.push_str(value);
            self.text.len() - value.len()
        });
        start..start + value.len()
    }

    #[inline]
    fn claim(&mut self, name: &str) -> Range<usize> {
        self.locate(&self.claims.text(name).unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::{Arc, Config, IssuerContext, Origin};

    #[test]
    fn claims_read_the_same_with_and_without_escapes() {
        let issuer = "https://sso.example/realms/acme";
        let context = IssuerContext::new(issuer, Origin::Own, &Config::new(issuer));
        let claims = r#"{"sub": "f:\u00e9\/1", "exp": 32503680000, "given_name": "Zoë", "email": "",
                         "name": "Zoë \"Z\"", "cnf": {"jkt": "key"}, "family_name": 7}"#;
        let user = Arc::new(context).dangerous_principal(claims).unwrap();

        assert_eq!((user.subject(), user.bound_key()), ("f:é/1", Some("key")));
        assert_eq!(
            [user.given_name(), user.name()],
            [Some("Zoë"), Some("Zoë \"Z\"")]
        );
        assert_eq!([user.email(), user.family_name()], [None; 2]);
        assert_eq!(user.claims_json(), claims);
    }
}
