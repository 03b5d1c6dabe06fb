use std::sync::Arc;

use axum::extract::Query;
use axum::routing::get;
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::Value;

use super::search::{conditions, has_value, matches};
use super::{Page, QUERY_USERS, VIEW_USERS};
use crate::failure::Outcome;
use crate::model::User;
use crate::server::{Call, Server};

const FILTERS: &[&str] = &[
    "search",
    "email",
    "username",
    "firstName",
    "lastName",
    "enabled",
    "emailVerified",
    "exact",
    "q",
    "idpAlias",
    "idpUserId",
    "createdAfter",
];

pub(super) fn routes() -> Router<Arc<Server>> {
    Router::new()
        .route("/users", get(search))
        .route("/users/count", get(count))
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Filter {
    search: Option<String>,
    email: String,
    username: String,
    first_name: String,
    last_name: String,
    enabled: Option<bool>,
    email_verified: Option<bool>,
    exact: Option<bool>,
    q: String,
    idp_alias: Option<String>,
    idp_user_id: Option<String>,
    created_after: u64,
}

impl Filter {
    fn matches(&self, user: &User) -> bool {
        let fields = [
            ("username", &self.username),
            ("email", &self.email),
            ("firstName", &self.first_name),
            ("lastName", &self.last_name),
        ];
        let is_like = |own: &str, wanted: &str, exact| {
            matches(&own.to_lowercase(), &wanted.to_lowercase(), exact)
        };
        let has_text = match &self.search {
            Some(text) => {
                let own: Vec<_> = fields
                    .iter()
                    .flat_map(|(name, _)| user.values_of(name))
                    .collect();
                let is_found = |word| own.iter().any(|text| starts_like(text, word));
                user.service_account_client_id.is_none() && text.split_whitespace().all(is_found)
            }
            None => {
                // Only a search by a field includes the service accounts.
                let is_by_field = fields.iter().any(|(_, wanted)| !wanted.is_empty())
                    || self
                        .enabled
                        .or(self.email_verified)
                        .or(self.exact)
                        .is_some()
                    || !self.q.is_empty();
                let fits = |(name, wanted): &(&str, &String)| {
                    let exact = self.exact == Some(true);
                    wanted.is_empty()
                        || user
                            .values_of(name)
                            .iter()
                            .any(|own| is_like(own, wanted, exact))
                };
                let has = |(name, wanted): &(String, String)| {
                    has_value(&user.attributes, name, |own| {
                        is_like(own, wanted, self.exact != Some(false))
                    })
                };
                (is_by_field || user.service_account_client_id.is_none())
                    && fields.iter().all(fits)
                    && conditions(&self.q).iter().all(has)
                    // The mock has no identity providers.
                    && self.idp_alias.is_none()
                    && self.idp_user_id.is_none()
            }
        };
        has_text
            && self.enabled.is_none_or(|wanted| user.enabled == wanted)
            && self
                .email_verified
                .is_none_or(|wanted| user.email_verified == wanted)
            && user.created_timestamp >= self.created_after
    }
}

/// A leading `*` lets the word be anywhere.
fn starts_like(text: &str, word: &str) -> bool {
    let (text, word) = (
        text.to_lowercase(),
        word.trim_end_matches('*').to_lowercase(),
    );
    word.strip_prefix('*')
        .map_or(text.starts_with(&word), |anywhere| text.contains(anywhere))
}

async fn search(
    call: Call,
    Query(filter): Query<Filter>,
    Query(page): Query<Page>,
) -> Outcome<Json<Value>> {
    call.knowing_only(FILTERS)?;
    let may_view = call.authorise(VIEW_USERS).is_ok();
    call.administer(QUERY_USERS, |realm| {
        Ok(page.of(realm.users_by_name(|user| may_view && filter.matches(user))))
    })
}

async fn count(call: Call, Query(filter): Query<Filter>) -> Outcome<Json<usize>> {
    call.knowing_only(FILTERS)?;
    call.administer(QUERY_USERS, |realm| {
        Ok(Json(realm.users_by_name(|user| filter.matches(user)).len()))
    })
}
