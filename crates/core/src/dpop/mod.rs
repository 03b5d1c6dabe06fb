//! Proof that a token's sender holds the key that it is bound to (RFC 9449).

mod replay;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use http::request::Parts;
use tower_keycloak_claims::ClaimSet;
use url::Url;

pub use replay::{MemoryReplayStore, ReplayStore};

use crate::clock::SharedClock;
use crate::config::urls;
use crate::jose::{Claims, Jws, Key, encode_base64url};
use crate::refusal::Excerpt;
use crate::{Cause, Clock, ConfigError, Refusal};

const MAX_PROOF_BYTES: usize = 8 * 1024;
/// How far a proof's `iat` may be from our clock, either way.
const WINDOW: Duration = Duration::from_secs(60);

/// The settings for DPoP (RFC 9449). A DPoP-bound token is useless to whoever steals it, because
/// each request must also carry a proof signed with the client's key.
///
/// Pass it to `KeycloakBuilder::dpop` or `AuthLayer::dpop`. A proof is accepted once, and only
/// within 60 seconds of its `iat`.
///
/// ```
/// use tower_keycloak::dpop::Dpop;
///
/// let dpop = Dpop::new("https://api.example")?.required();
/// # Ok::<(), tower_keycloak::ConfigError>(())
/// ```
#[doc(alias = "proof of possession", alias = "sender-constrained")]
#[derive(Clone)]
#[must_use]
pub struct Dpop {
    public_url: Url,
    is_required: bool,
    replays: Arc<dyn ReplayStore>,
    clock: SharedClock,
}

/// A proof that is valid for its request, and has yet to be checked for replay.
#[derive(Debug)]
pub struct Proof {
    /// The thumbprint of the proof's key (RFC 7638).
    pub thumbprint: String,
    id: String,
}

impl Dpop {
    /// Creates settings that accept bound tokens with their proofs, as well as plain bearer tokens.
    ///
    /// A proof names the URL that the client called. `public_url` is the start of that URL, up to
    /// the path that the layer sees: the origin, and any prefix that a proxy or an outer
    /// `Router::nest` strips.
    ///
    /// # Errors
    ///
    /// Fails if `public_url` is not an HTTP or HTTPS URL, or has a user name, a query or a
    /// fragment.
    pub fn new(public_url: &str) -> Result<Self, ConfigError> {
        Ok(Self {
            public_url: urls::parse(public_url)
                .map_err(|problem| ConfigError::new("public_url", problem))?,
            is_required: false,
            replays: Arc::new(MemoryReplayStore::default()),
            clock: SharedClock::default(),
        })
    }

    /// Refuses plain bearer tokens from every source, including browser sessions.
    pub fn required(mut self) -> Self {
        self.is_required = true;
        self
    }

    /// Sets where used proofs are recorded. The default is this process's memory. With several
    /// replicas, pass a `Redis` or a `Database`, or a proof could be replayed at another replica.
    pub fn replay_store(mut self, store: impl ReplayStore) -> Self {
        self.replays = Arc::new(store);
        self
    }

    /// Replaces the system clock against which a proof's age is checked, for tests.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = SharedClock(Arc::new(clock));
        self
    }

    #[doc(hidden)]
    pub fn is_required(&self) -> bool {
        self.is_required
    }

    /// RFC 9449, section 4.3.
    #[doc(hidden)]
    pub fn check(&self, request: &Parts, token: &[u8]) -> Result<Proof, Refusal> {
        let proofs = request.headers.get_all("dpop");
        let (Some(proof), None) = (proofs.iter().next(), proofs.iter().nth(1)) else {
            return Err(Cause::BadProof.because("the request needs exactly one DPoP header"));
        };
        let checked = self.check_proof(proof.as_bytes(), request, token);
        checked.map_err(|refusal| {
            Cause::BadProof.because(format!(
                "DPoP proof: {}",
                refusal.detail().unwrap_or_default()
            ))
        })
    }

    fn check_proof(&self, proof: &[u8], request: &Parts, token: &[u8]) -> Result<Proof, Refusal> {
        let require = |holds: bool, problem: &str| {
            holds
                .then_some(())
                .ok_or_else(|| Cause::BadProof.because(problem))
        };
        require(proof.len() <= MAX_PROOF_BYTES, "it is over 8 KiB")?;
        let jws = Jws::split(proof)?;
        let (algorithm, header, payload) =
            (jws.header()?.algorithm, jws.header_json()?, jws.payload()?);
        let (header, claims) = (Claims::parse(&header)?, Claims::parse(&payload)?);
        let text = |name| claims.text(name).unwrap_or_default();

        require(
            header.text("typ").is_some_and(|kind| kind == "dpop+jwt"),
            "`typ` is not dpop+jwt",
        )?;
        require(
            text("htm") == request.method.as_str(),
            "`htm` is another method",
        )?;
        self.check_url(&text("htu"), request)?;
        require(
            text("ath") == encode_base64url(digest(&SHA256, token).as_ref()),
            "`ath` is another token's",
        )?;
        require(!text("jti").is_empty(), "it has no `jti`")?;
        let is_recent = claims
            .time("iat")?
            .is_some_and(|issued_at| issued_at.abs_diff(self.clock.now()) <= WINDOW);
        require(is_recent, "`iat` is not within 60 s of our clock")?;

        let jwk = header.get("jwk").map_or("", |jwk| jwk.json());
        require(
            ClaimSet::parse(jwk).is_some_and(|jwk| jwk.get("d").is_none()),
            "`jwk` is not a public key",
        )?;
        let key = Key::parse(jwk, &[algorithm])
            .map_err(|why| Cause::BadProof.because(format!("`jwk` is of no use: {why:?}")))?;
        require(
            key.verify(algorithm, jws.signed, &jws.signature()?) == Some(true),
            "the signature does not match",
        )?;
        Ok(Proof {
            thumbprint: key.thumbprint(),
            id: text("jti").into(),
        })
    }

    fn check_url(&self, claimed: &str, request: &Parts) -> Result<(), Refusal> {
        let expected = format!(
            "{}{}",
            self.public_url.as_str().trim_end_matches('/'),
            request.uri.path()
        );
        // Under a prefix, the root arrives as `/` whether or not the client wrote the slash.
        let spellings = [
            Some(&*expected),
            expected
                .strip_suffix('/')
                .filter(|_| request.uri.path() == "/"),
        ];
        let normalised = |text: &str| {
            Url::parse(text)
                .ok()
                .map(|url| url[..url::Position::AfterPath].to_owned())
        };
        let claimed_url = normalised(claimed);
        if claimed_url.is_some()
            && spellings
                .into_iter()
                .flatten()
                .any(|own| normalised(own) == claimed_url)
        {
            return Ok(());
        }
        let claimed = claimed.split(['?', '#']).next().unwrap_or_default();
        Err(Cause::BadProof.because(format!(
            "`htu` is {}, and we are {}",
            Excerpt(claimed),
            Excerpt(&expected)
        )))
    }

    /// Records the proof as used. Call it after the token has passed, so that unauthenticated
    /// callers cannot fill the store.
    #[doc(hidden)]
    pub async fn spend(&self, proof: &Proof) -> Result<(), Refusal> {
        let id = digest(
            &SHA256,
            format!("{}.{}", proof.thumbprint, proof.id).as_bytes(),
        );
        match self
            .replays
            .first_use(
                &encode_base64url(id.as_ref()),
                WINDOW * 2 + Duration::from_secs(1),
            )
            .await?
        {
            true => Ok(()),
            false => Err(Cause::BadProof.because("DPoP proof: it has been used before")),
        }
    }
}

impl fmt::Debug for Dpop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dpop")
            .field("public_url", &self.public_url.as_str())
            .field("is_required", &self.is_required)
            .finish_non_exhaustive()
    }
}
