use http::{HeaderValue, StatusCode};

use super::{Cause, Refusal};

/// A `WWW-Authenticate` value (RFC 6750, 9449 and 9470), if the refusal calls for one.
pub fn challenge(refusal: &Refusal, scheme: &str, more: &[(&str, &str)]) -> Option<HeaderValue> {
    let error = match (refusal.cause(), refusal.status()) {
        (Cause::MissingCredential | Cause::InvalidCredentials, _) => None,
        (Cause::SeveralCredentials, _) => Some("invalid_request"),
        (Cause::BadProof, _) => Some("invalid_dpop_proof"),
        (Cause::StepUpNeeded, _) => Some("insufficient_user_authentication"),
        (_, StatusCode::UNAUTHORIZED) => Some("invalid_token"),
        (_, StatusCode::FORBIDDEN) => Some("insufficient_scope"),
        _ => return None,
    };
    // Nearly every refusal has one of these, which take no formatting.
    if scheme == "Bearer" && more.is_empty() && refusal.step_up().is_none() {
        let usual = match error {
            None => Some("Bearer"),
            Some("invalid_token") => Some(r#"Bearer error="invalid_token""#),
            Some("insufficient_scope") => Some(r#"Bearer error="insufficient_scope""#),
            Some(_) => None,
        };
        if let Some(usual) = usual {
            return Some(HeaderValue::from_static(usual));
        }
    }
    let quoted = |name: &str, value: &str| {
        format!(
            "{name}=\"{}\"",
            value.replace('\\', "\\\\").replace('"', "\\\"")
        )
    };
    let step_up = refusal
        .step_up()
        .into_iter()
        .flat_map(|wanted| wanted.parameters());
    let parameters = error.map(|error| quoted("error", error)).into_iter();
    let parameters = parameters.chain(step_up.map(|(name, value)| quoted(name, &value)));
    let parameters: Vec<_> = parameters
        .chain(more.iter().map(|(name, value)| quoted(name, value)))
        .collect();
    HeaderValue::try_from(format!("{scheme} {}", parameters.join(", ")).trim_end()).ok()
}
