//! Sums up all tenants in one status.

use std::collections::BTreeMap;
use std::time::Duration;

use tower_keycloak_core::internal::Excerpt;

use super::tenant::Tenant;
use crate::FeedStatus;

/// Keycloak's tokens last this long by default, so a revocation that comes later is of little use.
const LONGEST_USEFUL_WAIT: Duration = Duration::from_secs(300);
/// The log has a line for every tenant.
const MAX_TENANTS_NAMED: usize = 5;

pub(super) fn of(tenants: &BTreeMap<String, Tenant>) -> FeedStatus {
    let describe = |trouble: fn(&Tenant) -> Option<String>| {
        let mut troubled = (tenants.iter()).filter_map(|(id, tenant)| Some((id, trouble(tenant)?)));
        let named = troubled.by_ref().take(MAX_TENANTS_NAMED);
        let named: Vec<_> = named
            .map(|(id, trouble)| format!("{}: {trouble}", Excerpt(id)))
            .collect();
        let (count, all) = (named.len() + troubled.count(), tenants.len());
        (count > 0).then(|| format!("{count} of {all} tenants: {}", named.join(" | ")))
    };
    match describe(|tenant| tenant.problem.clone()) {
        Some(problems) => FeedStatus::Failing(problems),
        None => describe(lag).map_or(FeedStatus::Working, FeedStatus::Degraded),
    }
}

fn lag(tenant: &Tenant) -> Option<String> {
    let waited = tenant.turn_at.elapsed();
    if waited > LONGEST_USEFUL_WAIT {
        let seconds = waited.as_secs();
        Some(format!(
            "it has had no turn for {seconds} s; raise `KeycloakBuilder::tenant_event_budget`"
        ))
    } else if tenant.read_up_to.is_none() {
        Some("its events have not been read yet".into())
    } else {
        tenant.list.gaps()
    }
}
