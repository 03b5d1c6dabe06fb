//! Metrics. Every label comes from a fixed set. Without the `metrics` feature, these functions do
//! nothing.

#![cfg_attr(not(feature = "metrics"), expect(unused_variables))]

use std::time::Duration;

use crate::Cause;

/// A request that the auth layer let in.
#[inline]
pub fn passed() {
    #[cfg(feature = "metrics")]
    metrics::counter!("tower_keycloak_passes_total").increment(1);
}

pub(crate) fn refused(cause: Cause) {
    #[cfg(feature = "metrics")]
    metrics::counter!("tower_keycloak_refusals_total", "cause" => cause.name()).increment(1);
}

#[inline]
pub(crate) fn cache_hit() {
    #[cfg(feature = "metrics")]
    metrics::counter!("tower_keycloak_cache_hits_total").increment(1);
}

pub(crate) fn signature_checked() {
    #[cfg(feature = "metrics")]
    metrics::counter!("tower_keycloak_signature_checks_total").increment(1);
}

pub(crate) fn keys_refreshed(succeeded: bool) {
    #[cfg(feature = "metrics")]
    metrics::counter!("tower_keycloak_key_refreshes_total", "outcome" => outcome(succeeded))
        .increment(1);
}

pub(crate) fn called(path: &str, was_answered: bool, time: Duration) {
    #[cfg(feature = "metrics")]
    {
        let known = [
            "openid-configuration",
            "certs",
            "introspect",
            "token",
            "logout",
            "revoke",
            "userinfo",
        ];
        let endpoint = match known
            .into_iter()
            .find(|name| path.rsplit('/').next() == Some(name))
        {
            _ if path.contains("/admin/realms") => "admin",
            name => name.unwrap_or("other"),
        };
        metrics::histogram!("tower_keycloak_call_seconds", "endpoint" => endpoint, "outcome" => outcome(was_answered)).record(time);
    }
}

#[cfg(feature = "metrics")]
fn outcome(succeeded: bool) -> &'static str {
    if succeeded { "ok" } else { "failed" }
}
