//! Asks Keycloak about a token (RFC 7662).

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use http::StatusCode;
use tokio::sync::Semaphore;
use tower_keycloak_claims::{Claim, ClaimSet};

use super::Shared;
use super::optional::OptionalChecks;
use super::rules::shown;
use crate::config::Setting;
use crate::jose::{Claims, Jws, with_unverified_claims};
use crate::oauth::error_reply::OAuthError;
use crate::oauth::{GrantErrorKind, ServiceAccount};
use crate::realm::Realm;
use crate::refusal::Excerpt;
use crate::shared::SharedCalls;
use crate::transport::Reply;
use crate::{Cause, Config, ConfigError, Refusal, Validation};

const MAX_CALLS_IN_FLIGHT: usize = 1024;

pub(super) struct Introspector {
    shared: Arc<Shared>,
    calls: Semaphore,
    /// The service account's token is a control: it shows whether a failure concerns one token or
    /// all.
    account: ServiceAccount,
    control: SharedCalls<(), Option<Control>>,
    /// Whether Keycloak has called a token active that does not name our client in `aud`.
    ignores_audience: AtomicBool,
    has_asked_the_control: AtomicBool,
    /// With a revocation list.
    pub(super) optional: Option<OptionalChecks>,
}

/// What Keycloak says about a token.
pub(super) enum Answer {
    /// With the token's claims as they would be now. They have been screened.
    Active(String),
    Inactive(Refusal),
    /// Inactive, but the token's `aud` lacks our client, and Keycloak 26.7 calls every such token
    /// inactive.
    NotForUs(Refusal),
    /// An error that is about this token alone, and may not last.
    Rejected(Refusal),
    /// The realm is disabled or deleted. That counts as our misconfiguration, unless the realm
    /// signed the token.
    RealmClosed(Refusal),
}

/// What the introspection of our own token shows.
#[derive(Clone)]
struct Control {
    /// Of that token, if we have one.
    issuer: Option<String>,
    ignores_audience: bool,
}

impl Introspector {
    pub(super) fn new(config: &Config, shared: Arc<Shared>) -> Result<Self, ConfigError> {
        shared.realm.provider.require_keycloak()?;
        if shared.realm.client_id.is_none() {
            return Err(
                Setting::CLIENT_ID.error("is missing; the modes hybrid and introspect need it")
            );
        }
        if !shared.realm.has_secret() {
            return Err(
                Setting::CLIENT_SECRET.error("is missing; the modes hybrid and introspect need it")
            );
        }
        let timeout = shared.realm.transport.timeout();
        let list = shared.rules.context.revocations.clone();
        Ok(Self {
            calls: Semaphore::new(MAX_CALLS_IN_FLIGHT),
            account: ServiceAccount::new(config)?,
            control: SharedCalls::new(),
            ignores_audience: AtomicBool::new(false),
            has_asked_the_control: AtomicBool::new(false),
            optional: list.map(|list| OptionalChecks::new(list, timeout)),
            shared,
        })
    }

    /// Introspects a token. An error means that the token fails the local checks, or that Keycloak
    /// gave no answer.
    pub(super) async fn ask(&self, token: &[u8]) -> Result<Answer, Refusal> {
        let payload = Jws::split(token)?.payload()?;
        let unverified = &Claims::parse(&payload)?;
        self.shared.rules.screen(unverified)?;

        let _place = self.calls.try_acquire().map_err(|_| {
            Cause::Overloaded.because(format!(
                "{MAX_CALLS_IN_FLIGHT} introspections are already under way"
            ))
        })?;
        let token =
            str::from_utf8(token).map_err(|_| Cause::Malformed.because("the token is not text"))?;
        let reply = introspect(&self.shared.realm, token).await?;
        let answer = match reply.status {
            StatusCode::OK => self.read(reply, unverified).await?,
            _ => self.read_error(&reply).await?,
        };
        self.optional.iter().for_each(OptionalChecks::note_answer);
        Ok(answer)
    }

    async fn read(&self, reply: Reply, unverified: &Claims<'_>) -> Result<Answer, Refusal> {
        let client = self.shared.realm.client_id.as_deref();
        let names_us = |claims: &Claims<'_>| claims.has_audience(|name| Some(name) == client);
        match is_active(&reply) {
            Some(true) => {
                // Keycloak calls ID tokens and bound tokens active, so its answer gets every check.
                let answer = String::from_utf8(reply.body).unwrap_or_default();
                let claims = Claims::parse(&answer)?;
                self.shared.rules.screen(&claims)?;
                if unverified
                    .bound_key()
                    .is_some_and(|key| claims.bound_key() != Some(key))
                {
                    return Err(Cause::SenderBound.because(
                        "Keycloak's answer does not name the key that the token is bound to",
                    ));
                }
                if !names_us(&claims) {
                    self.ignores_audience.store(true, Ordering::Relaxed);
                }
                drop(claims);
                Ok(Answer::Active(answer))
            }
            Some(false) => match explain_inactive(&self.shared, unverified).await {
                failure if failure.status().is_server_error() => Err(failure),
                refusal if names_us(unverified) || self.ignores_audience().await => {
                    Ok(Answer::Inactive(refusal))
                }
                refusal => Ok(Answer::NotForUs(refusal)),
            },
            None => Err(Cause::Unavailable.because("the introspection reply has no `active`")),
        }
    }

    async fn read_error(&self, reply: &Reply) -> Result<Answer, Refusal> {
        let (words, realm) = (
            OAuthError::of(reply).unwrap_or_default(),
            &self.shared.realm,
        );
        let is_closed = ["Realm not enabled", "Realm does not exist"]
            .iter()
            .any(|closed| *closed == words.error || *closed == words.description);
        match reply.status.as_u16() {
            403 | 404 if is_closed => Ok(Answer::RealmClosed(failure(reply, realm))),
            _ if words.is_about_our_client() => Err(failure(reply, realm)),
            // Keycloak 26.7 says this of a token whose user has left its organization, and also
            // when its database fails or a client policy forbids the call.
            400 if self.answers_the_control().await => {
                let meaning = ", for this token alone; its user may have left its organization";
                Ok(Answer::Rejected(quoting(reply, Cause::Inactive, meaning)))
            }
            // These could be about the token too, and are then no outage, nor the caller's fault.
            413 | 422 | 431 | 500 if self.answers_the_control().await => Err(quoting(
                reply,
                Cause::Misconfigured,
                ", for this token alone; check its client's mappers, and any proxy's size limits",
            )),
            _ => Err(failure(reply, realm)),
        }
    }

    /// Returns whether Keycloak can introspect our own token, which needs its database just as a
    /// user's token does.
    async fn answers_the_control(&self) -> bool {
        let call = || {
            let (shared, account) = (self.shared.clone(), self.account.clone());
            async move { control(&shared.realm, &account).await.ok() }
        };
        let Some(control) = self.control.run((), call).await else {
            return false;
        };
        (self.ignores_audience).fetch_or(control.ignores_audience, Ordering::Relaxed);
        self.has_asked_the_control.store(true, Ordering::Relaxed);
        true
    }

    async fn ignores_audience(&self) -> bool {
        let is_known = || self.ignores_audience.load(Ordering::Relaxed);
        if !is_known() && !self.has_asked_the_control.load(Ordering::Relaxed) {
            self.answers_the_control().await;
        }
        is_known()
    }
}

/// Checks that Keycloak takes our client's credentials, and will call good tokens active.
pub async fn check_client(realm: &Realm, account: &ServiceAccount) -> Result<(), Refusal> {
    let issuer = control(realm, account).await?.issuer;
    match issuer.filter(|issuer| !realm.is_issuer(issuer)) {
        // Only local mode without revocation never introspects.
        Some(other) if realm.validation != Validation::Local || realm.revocations.is_some() => {
            Err(other_issuer(realm, &other))
        }
        _ => Ok(()),
    }
}

/// Introspects our own token, or junk if our client has no service account.
async fn control(realm: &Realm, account: &ServiceAccount) -> Result<Control, Refusal> {
    let tokens = match account.tokens_unless_absent().await {
        Err(error) if error.kind() != GrantErrorKind::Misconfigured => return Err(error.into()),
        tokens => tokens,
    };
    let token = tokens.as_ref().map_or("control", |own| own.access_token());
    let reply = introspect(realm, token).await?;
    if reply.status != StatusCode::OK || is_active(&reply).is_none() {
        return Err(match &tokens {
            // The token endpoint gives the reason that introspection hides.
            Err(error) if reply.status == StatusCode::UNAUTHORIZED => error.clone().into(),
            _ => failure(&reply, realm),
        });
    }
    let issuer = |claims: &ClaimSet<'_>| Some(claims.text("iss")?.into_owned());
    let answer = Claims::parse(str::from_utf8(&reply.body).unwrap_or_default())?;
    let names_us = answer.has_audience(|name| Some(name) == realm.client_id.as_deref());
    Ok(Control {
        issuer: with_unverified_claims(token.as_bytes(), issuer),
        ignores_audience: is_active(&reply) == Some(true) && !names_us,
    })
}

/// What an error means if it is not about one token.
fn failure(reply: &Reply, realm: &Realm) -> Refusal {
    let words = OAuthError::of(reply).unwrap_or_default();
    let meaning = match reply.status.as_u16() {
        403 => {
            "; our client must have \"Client authentication\" on, and its realm be enabled".into()
        }
        404 => "; check the realm's name and the /auth prefix".into(),
        400 | 401 if words.is_about_our_client() && words.advice().is_some() => String::new(),
        400 if !words.is_about_our_client() => return quoting(reply, Cause::Unavailable, ""),
        400 | 401 => format!("; {}", realm.credentials_advice()),
        _ => return quoting(reply, Cause::Unavailable, ""),
    };
    quoting(reply, Cause::Misconfigured, &meaning)
}

fn quoting(reply: &Reply, cause: Cause, meaning: &str) -> Refusal {
    let (status, words) = (reply.status, OAuthError::aside(reply));
    cause.because(format!("introspection answered {status}{words}{meaning}"))
}

fn other_issuer(realm: &Realm, announced: &str) -> Refusal {
    Cause::Misconfigured.because(format!(
        "Keycloak calls the token inactive because its issuer, {}, is not the URL that we \
         asked, where Keycloak calls itself {}; start Keycloak with --hostname set to its full public \
         URL, or list its other names in KEYCLOAK_ISSUER_ALIASES",
        realm.issuer,
        Excerpt(announced),
    ))
}

async fn introspect(realm: &Realm, token: &str) -> Result<Reply, Refusal> {
    let form = [("token", token), ("token_type_hint", "access_token")];
    let realm = realm.for_token(token);
    Ok(realm.post_form(&["token", "introspect"], &form).await?)
}

fn is_active(reply: &Reply) -> Option<bool> {
    let answer = ClaimSet::parse(str::from_utf8(&reply.body).ok()?)?;
    answer.get("active").map(Claim::json)?.parse().ok()
}

/// Keycloak gives no reason, and two mistakes in set-up make it call good tokens inactive.
async fn explain_inactive(shared: &Shared, unverified: &Claims<'_>) -> Refusal {
    let realm = &shared.realm;
    let issuer = unverified.text("iss").unwrap_or_default();
    if realm.backend != realm.public
        && realm.for_issuer(&issuer).backend == realm.backend
        && let Some(announced) = shared.keys.announced_issuer().await
        && announced != issuer
    {
        return other_issuer(realm, &announced);
    }
    let client = realm.client_id.as_deref().unwrap_or_default();
    if unverified.get("sub").is_none() && unverified.get("aud").is_none() {
        return Cause::Inactive.because(format!(
            "Keycloak calls the lightweight token inactive: its session has ended, or its client has no audience mapper for {client:?}"
        ));
    }
    if unverified.has_audience(|audience| audience == client) {
        return Cause::Inactive.because("Keycloak calls the token inactive");
    }
    Cause::Inactive.because(format!(
        "Keycloak calls the token inactive, and its `aud` ({}) lacks our client {client:?}, which \
         Keycloak 26.7 demands; add an audience mapper to the client that obtains the token",
        shown(unverified, "aud"),
    ))
}
