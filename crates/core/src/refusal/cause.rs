use std::fmt;

use http::StatusCode;

/// The reason why a request was refused, which decides its HTTP status. It displays in snake case,
/// as in the log's `cause` field.
#[doc(alias = "error kind")]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// 401: the request has no credential.
    MissingCredential,
    /// 401: the request has more than one credential.
    SeveralCredentials,
    /// 401: the token is over 64 KiB.
    TokenTooLarge,
    /// 401: the token is not a well-formed JWT, or lacks a usable `exp`.
    Malformed,
    /// 401: the algorithm is not allowed, or does not match the signing key.
    WrongAlgorithm,
    /// 401: the realm's JWKS has no key with the token's `kid`.
    UnknownKey,
    /// 401: the signature does not match.
    BadSignature,
    /// 401: `iss` is not the configured issuer.
    WrongIssuer,
    /// 401: the token is not meant for this service, since it names no configured audience.
    WrongAudience,
    /// 401: an ID, refresh or logout token was sent as an access token.
    WrongTokenType,
    /// 401: a token that is bound to its sender was sent as a bearer token.
    SenderBound,
    /// 401: the DPoP proof is missing or invalid, or has been used before.
    BadProof,
    /// 401: the login is not strong enough, or not recent enough.
    StepUpNeeded,
    /// 401: the token has no `sub`.
    MissingSubject,
    /// 401: `exp` has passed.
    Expired,
    /// 401: `nbf` or `iat` is in the future.
    NotYetValid,
    /// 401: Keycloak's introspection says that the token is inactive.
    Inactive,
    /// 401: the revocation list covers the token.
    Revoked,
    /// 401: the token is older than the revocation list's `max_token_lifetime`, or has no `iat`, so
    /// a revocation of it may have been forgotten.
    LivesTooLong,
    /// 401: a login named an unknown or disabled user, or had a wrong password.
    InvalidCredentials,
    /// 401: a refresh token or a code has expired, has been used, or was never valid.
    InvalidGrant,
    /// 403: the password is right, but the user must first complete a required action or their
    /// profile in Keycloak.
    NotFullySetUp,
    /// 403: a requirement of roles, scopes, groups or organizations is not met.
    RequirementNotMet,
    /// 403: the caller has no admin role.
    NoAdminRole,
    /// 403: a viewer tried to write.
    ReadOnly,
    /// 403: the token is from a tenant's realm, and the route does not admit that tenant.
    WrongOrigin,
    /// 403: a request with a cookie failed the check for cross-site request forgery.
    Csrf,
    /// 403: the principal has no account in the application.
    NoAccount,
    /// 403: the account is blocked.
    AccountBlocked,
    /// 403: the account is deleted.
    AccountDeleted,
    /// 403: the principal lacks a permission on the resource.
    PermissionDenied,
    /// 403: a check of the application's own denied the request.
    Forbidden,
    /// 400: the body or query of a request to a ready-made route is not usable.
    BadRequest,
    /// 404: the thing that the request names does not exist.
    NotFound,
    /// 409: the thing that the request would create already exists, or conflicts with one that
    /// does.
    Conflict,
    /// 413: the request's body is over its size limit.
    BodyTooLarge,
    /// 429: there were too many attempts for one account, or from one IP address.
    RateLimited,
    /// 503: Keycloak or a store could not be reached, or gave no usable answer.
    Unavailable,
    /// 503: a limit was reached, such as on the requests that wait for Keycloak.
    Overloaded,
    /// 503: this service's settings do not match its Keycloak.
    Misconfigured,
    /// 500: a guard or extractor ran with no auth layer outside it.
    MissingAuthLayer,
    /// 413: one atomic write has more changes than its backend accepts. Nothing was written.
    TooManyChanges,
    /// 403: the token lacks a claim that the application reads, or has it with another type.
    UnusableClaims,
}

pub(super) struct Facts {
    name: &'static str,
    pub(super) status: StatusCode,
    pub(super) message: &'static str,
}

impl Cause {
    pub(crate) fn name(self) -> &'static str {
        self.facts().name
    }

    pub(super) fn facts(self) -> Facts {
        let with = |status| {
            move |name, message| Facts {
                name,
                status,
                message,
            }
        };
        let unauthorized = with(StatusCode::UNAUTHORIZED);
        let forbidden = with(StatusCode::FORBIDDEN);
        // Callers learn no more than they can act on; the log has the rest.
        let invalid = |name| unauthorized(name, "Invalid token");
        let no_answer =
            |name| with(StatusCode::SERVICE_UNAVAILABLE)(name, "Authentication is unavailable");
        match self {
            Self::MissingCredential => {
                unauthorized("missing_credential", "Authentication required")
            }
            Self::SeveralCredentials => {
                unauthorized("several_credentials", "Send one credential only")
            }
            Self::TokenTooLarge => unauthorized("token_too_large", "Token is too large"),
            Self::Malformed => invalid("malformed"),
            Self::WrongAlgorithm => invalid("wrong_algorithm"),
            Self::UnknownKey => invalid("unknown_key"),
            Self::BadSignature => invalid("bad_signature"),
            Self::WrongIssuer => invalid("wrong_issuer"),
            Self::WrongAudience => invalid("wrong_audience"),
            Self::WrongTokenType => invalid("wrong_token_type"),
            Self::SenderBound => invalid("sender_bound"),
            Self::BadProof => unauthorized("bad_proof", "Invalid DPoP proof"),
            Self::StepUpNeeded => unauthorized(
                "step_up_needed",
                "A stronger or more recent login is required",
            ),
            Self::MissingSubject => invalid("missing_subject"),
            Self::Expired => unauthorized("expired", "Token has expired"),
            Self::NotYetValid => invalid("not_yet_valid"),
            Self::Inactive => invalid("inactive"),
            Self::Revoked => invalid("revoked"),
            Self::LivesTooLong => invalid("lives_too_long"),
            Self::InvalidCredentials => unauthorized("invalid_credentials", "Invalid credentials"),
            Self::InvalidGrant => invalid("invalid_grant"),
            Self::NotFullySetUp => forbidden("not_fully_set_up", "Account is not fully set up"),
            Self::BadRequest => with(StatusCode::BAD_REQUEST)("bad_request", "Bad request"),
            Self::NotFound => with(StatusCode::NOT_FOUND)("not_found", "Not found"),
            Self::Conflict => with(StatusCode::CONFLICT)("conflict", "Conflict"),
            Self::BodyTooLarge => {
                with(StatusCode::PAYLOAD_TOO_LARGE)("body_too_large", "Body is too large")
            }
            Self::TooManyChanges => {
                with(StatusCode::PAYLOAD_TOO_LARGE)("too_many_changes", "Too many changes at once")
            }
            Self::RateLimited => {
                with(StatusCode::TOO_MANY_REQUESTS)("rate_limited", "Too many attempts")
            }
            Self::RequirementNotMet => forbidden("requirement_not_met", "Access denied"),
            Self::UnusableClaims => forbidden("unusable_claims", "Token lacks a required claim"),
            Self::NoAdminRole => forbidden("no_admin_role", "No valid admin role found"),
            Self::ReadOnly => forbidden("read_only", "Access is read-only"),
            Self::WrongOrigin => forbidden("wrong_origin", "Access denied"),
            Self::Csrf => forbidden("csrf", "CSRF check failed"),
            Self::NoAccount => forbidden("no_account", "You have no account here"),
            Self::AccountBlocked => forbidden("account_blocked", "Account has been blocked"),
            Self::AccountDeleted => forbidden("account_deleted", "Account has been deleted"),
            Self::PermissionDenied => forbidden("permission_denied", "Access denied"),
            Self::Forbidden => forbidden("forbidden", "Access denied"),
            Self::Unavailable => no_answer("unavailable"),
            Self::Overloaded => no_answer("overloaded"),
            Self::Misconfigured => no_answer("misconfigured"),
            Self::MissingAuthLayer => with(StatusCode::INTERNAL_SERVER_ERROR)(
                "missing_auth_layer",
                "Authentication is not set up",
            ),
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
