//! Puts back the claims that Keycloak's answer lacks only because of their mappers' settings.

use std::time::Duration;

use serde_json::{Map, Value};

use crate::jose::Claims;
use crate::refusal::Excerpt;
use crate::revocations::{Gap, IssuerRevocations, Loss, Losses, Mappers, Visibility};
use crate::{Cause, Principal, Refusal};

type Object = Map<String, Value>;

/// Whether the token has a claim of which we do not know if Keycloak's answers repeat it.
pub(super) fn has_unknown_claims(token: &Principal, list: &IssuerRevocations) -> bool {
    let claims = Claims::parse(token.claims_json());
    claims.is_ok_and(|claims| any_is_unknown(token, &claims, &list.mappers()))
}

/// Whether a probe could teach us something: a claim is unknown, or what we know may be out of
/// date. It is false for a while after a failed probe.
pub(super) fn is_worth_a_probe(
    token: &Principal,
    claims: &Claims<'_>,
    list: &IssuerRevocations,
) -> bool {
    let (mappers, client) = (list.mappers(), token.client_id().unwrap_or_default());
    (!mappers.is_probed(client) || any_is_unknown(token, claims, &mappers))
        && mappers.may_probe(client, list.now())
}

fn any_is_unknown(token: &Principal, claims: &Claims<'_>, mappers: &Mappers) -> bool {
    let client = token.client_id().unwrap_or_default();
    (claims.iter()).any(|(name, _)| mappers.visibility(client, name) == Visibility::Unknown)
}

/// The answer with the token's hidden claims, if it has any. `token` was made from its own claims.
///
/// It fails if a removal may have changed a hidden claim that grants access: only a new token can
/// tell.
pub(super) fn restored(
    token: &Principal,
    answer: &str,
    list: &IssuerRevocations,
) -> Result<Option<String>, Refusal> {
    let (Ok(own), Ok(mut answer)) = (token.claims::<Object>(), serde_json::from_str(answer)) else {
        return Ok(None);
    };
    let answered_at = list.latest_time();
    // Locked first, so that an event which arrives from now on finds what we learn here.
    let mut mappers = list.mappers();
    let mut comparison = Comparison {
        token,
        list,
        losses: list.losses(token),
        mappers: &mut mappers,
        answered_at,
        has_restored: false,
    };
    let is_new = |(name, _): &(&String, &Value)| !own.contains_key(*name);
    let new_lists: Vec<_> = (Object::iter(&answer).filter(is_new))
        .filter(|(_, value)| value.is_array() || value.is_object())
        .map(|(_, value)| value.clone())
        .collect();
    for (name, value) in own {
        // Its mapper has been given another claim name.
        if !answer.contains_key(&name) && new_lists.contains(&value) {
            continue;
        }
        comparison.compare(&name, &name, name.clone(), value, &mut answer)?;
    }
    Ok((comparison.has_restored).then(|| Value::Object(answer).to_string()))
}

struct Comparison<'a> {
    token: &'a Principal,
    list: &'a IssuerRevocations,
    losses: Losses,
    mappers: &'a mut Mappers,
    answered_at: Duration,
    has_restored: bool,
}

impl Comparison<'_> {
    /// One member of the token, at `path` within the top-level `claim`.
    fn compare(
        &mut self,
        claim: &str,
        path: &str,
        name: String,
        own: Value,
        answer: &mut Object,
    ) -> Result<(), Refusal> {
        let Some(answered) = answer.get_mut(&name) else {
            if self.is_kept(claim, path)? {
                answer.insert(name, own);
                self.has_restored = true;
            }
            return Ok(());
        };
        (self.mappers).note_shown(self.token.client_id().unwrap_or_default(), path);
        // The members of `organization` are one user's aliases, and not the work of mappers.
        if let (Value::Object(own), Value::Object(answered)) = (own, answered)
            && path != self.token.role_policy().organization_path()
        {
            for (name, value) in own {
                self.compare(claim, &format!("{path}.{name}"), name, value, answered)?;
            }
        }
        Ok(())
    }

    fn is_kept(&mut self, claim: &str, path: &str) -> Result<bool, Refusal> {
        let lost_by = match claim {
            "realm_access" | "resource_access" => Loss::Roles,
            "groups" => Loss::Anything,
            _ => Loss::Attributes,
        };
        let grants_access = lost_by > Loss::Attributes
            || claim == "organization"
            || self.token.role_policy().reads_claim(claim);
        let client = self.token.client_id().unwrap_or_default();
        let visibility = self.mappers.visibility(client, path);
        if self.losses.by_any_change == Loss::Nothing {
            // Its mapper has been edited, and we could not read whether it still writes the claim.
            if grants_access && visibility == Visibility::Shown {
                let gap = Gap::HiddenClaim { claim: path.into() };
                self.list.note_gap(&gap, self.token.time_left());
            }
            self.mappers.note_hidden(path, self.token, self.answered_at);
            return Ok(true);
        }
        match visibility {
            Visibility::Shown => Ok(false),
            Visibility::Unknown => Ok(!grants_access || self.losses.by_any_change < lost_by),
            Visibility::Hidden if !grants_access || self.losses.by_any_change < lost_by => Ok(true),
            Visibility::Hidden if self.losses.by_removals < lost_by => {
                let gap = Gap::HiddenClaim { claim: path.into() };
                self.list.note_gap(&gap, self.token.time_left());
                Ok(true)
            }
            Visibility::Hidden => Err(Cause::Revoked.because(format!(
                "a removal may have changed the claim {}, and Keycloak will not say, since its \
                 mapper has \"Add to token introspection\" off; the client must get a new token",
                Excerpt(path)
            ))),
        }
    }
}
