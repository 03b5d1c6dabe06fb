use std::sync::Arc;

use axum::extract::Query;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, put};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::search::{conditions, has_value, matches};
use super::{MANAGE_USERS, Page, VIEW_USERS};
use crate::failure::{Failure, Outcome};
use crate::model::{Attributes, Group, Mappings, Realm};
use crate::server::{Call, Server};

const QUERY_GROUPS: &[&str] = &["query-groups", "view-users", "manage-users"];

pub(super) fn routes() -> Router<Arc<Server>> {
    Router::new()
        .route("/groups", get(search).post(create_or_move))
        .route("/groups/count", get(count))
        .route("/groups/{group}", get(show).put(update).delete(remove))
        .route(
            "/groups/{group}/children",
            get(children).post(create_or_move),
        )
        .route("/groups/{group}/members", get(members))
        .route("/group-by-path/{*path}", get(by_path))
        .route("/users/{id}/groups", get(of_user))
        .route("/users/{id}/groups/{group}", put(join).delete(leave))
}

impl Call {
    pub(super) fn group<'r>(&self, realm: &'r mut Realm) -> Outcome<&'r mut Group> {
        group(realm, self.parameter("group").unwrap_or_default())
    }
}

fn group<'r>(realm: &'r mut Realm, id: &str) -> Outcome<&'r mut Group> {
    let found = realm.groups.iter_mut().find(|group| group.id == id);
    found.ok_or_else(|| Failure::plain(404, "Could not find group by id"))
}

fn shown(realm: &Realm, group: &Group) -> Value {
    let mut shown = json!(group);
    shown["path"] = json!(realm.path_of(group));
    shown["subGroups"] = json!([]);
    shown
}

pub(super) fn by_name(
    realm: &Realm,
    is_wanted: impl Fn(&Group) -> bool,
) -> impl Iterator<Item = Value> {
    let mut groups: Vec<_> = realm
        .groups
        .iter()
        .filter(|group| is_wanted(group))
        .collect();
    groups.sort_by_key(|group| &group.name);
    groups.into_iter().map(|group| shown(realm, group))
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Filter {
    search: Option<String>,
    q: Option<String>,
    exact: bool,
    populate_hierarchy: Option<bool>,
}

async fn search(
    call: Call,
    Query(filter): Query<Filter>,
    Query(page): Query<Page>,
) -> Outcome<Json<Value>> {
    call.knowing_only(&["search", "q", "exact", "populateHierarchy"])?;
    let may_view = call.authorise(VIEW_USERS).is_ok();
    call.administer(QUERY_GROUPS, |realm| {
        let is_wanted = |group: &Group| match (&filter.q, &filter.search) {
            (Some(query), _) => (conditions(query).iter())
                .all(|(name, value)| has_value(&group.attributes, name, |own| own == value)),
            (_, Some(text)) => matches(&group.name, text.trim(), filter.exact),
            _ => group.parent_id.is_none(),
        };
        let found = by_name(realm, |group| may_view && is_wanted(group));
        let found = page.sized(usize::MAX, found.map(|group| page.brief(group)));
        let is_nested = |group: &Value| group.get("parentId").is_some();
        if filter.populate_hierarchy != Some(false)
            && found.as_array().into_iter().flatten().any(is_nested)
        {
            return Err(Failure::unimplemented(
                "a search for subgroups without `populateHierarchy=false`",
            ));
        }
        Ok(found)
    })
}

async fn count(call: Call) -> Outcome<Json<Value>> {
    call.knowing_only(&[])?;
    call.administer(QUERY_GROUPS, |realm| {
        Ok(Json(json!({"count": realm.groups.len()})))
    })
}

async fn show(call: Call) -> Outcome<Json<Value>> {
    call.administer(VIEW_USERS, |realm| {
        let group = call.group(realm)?.clone();
        Ok(Json(shown(realm, &group)))
    })
}

async fn by_path(call: Call) -> Outcome<Json<Value>> {
    call.administer(VIEW_USERS, |realm| {
        let found = realm.group_at(call.parameter("path").unwrap_or_default());
        let found = found.ok_or_else(|| Failure::plain(404, "Group path does not exist"))?;
        Ok(Json(shown(realm, found)))
    })
}

async fn children(call: Call, Query(page): Query<Page>) -> Outcome<Json<Value>> {
    call.knowing_only(&[])?;
    call.administer(VIEW_USERS, |realm| {
        let id = Some(call.group(realm)?.id.clone());
        Ok(page.sized(10, by_name(realm, |group| group.parent_id == id)))
    })
}

fn check_name(realm: &Realm, id: &str, name: &str, parent_id: Option<&str>) -> Outcome<()> {
    if name.trim().is_empty() {
        return Err(Failure::message(400, "Group name is missing"));
    }
    let mut others = realm.groups.iter().filter(|other| other.id != id);
    if others.any(|other| other.name == name && other.parent_id.as_deref() == parent_id) {
        let which = if parent_id.is_some() {
            "Sibling"
        } else {
            "Top level"
        };
        return Err(Failure::message(
            409,
            &format!("{which} group named '{name}' already exists."),
        ));
    }
    Ok(())
}

/// A body with an id moves that group.
async fn create_or_move(call: Call, Json(body): Json<Value>) -> Outcome<Response> {
    call.administer(MANAGE_USERS, |realm| {
        let parent_id = call.parameter("group");
        parent_id.map(|id| group(realm, id)).transpose()?;
        let Some(id) = body["id"].as_str() else {
            let mut new = Group::deserialize(&body)
                .map_err(|_| Failure::message(400, "Group name is missing"))?;
            check_name(realm, &new.id, &new.name, parent_id)?;
            (new.parent_id, new.roles) = (parent_id.map(Into::into), Mappings::default());
            let response = call.created_in(realm, "GROUP", &new.id);
            realm.groups.push(new);
            return Ok(response);
        };
        let name = group(realm, id)?.name.clone();
        check_name(realm, id, &name, parent_id)?;
        let parent = parent_id.and_then(|id| realm.group(id));
        if parent.is_some_and(|parent| realm.lineage(parent).any(|above| above.id == id)) {
            return Err(Failure::unimplemented("a group under itself"));
        }
        group(realm, id)?.parent_id = parent_id.map(Into::into);
        realm.record_admin_event("UPDATE", "GROUP", &call.path_within_realm());
        Ok(StatusCode::NO_CONTENT.into_response())
    })
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Change {
    name: String,
    description: Option<String>,
    attributes: Option<Attributes>,
}

async fn update(call: Call, Json(change): Json<Change>) -> Outcome<StatusCode> {
    call.change(MANAGE_USERS, ("UPDATE", "GROUP"), |realm, _| {
        let Group { id, parent_id, .. } = call.group(realm)?.clone();
        check_name(realm, &id, &change.name, parent_id.as_deref())?;
        let group = call.group(realm)?;
        (group.name, group.description) = (change.name, change.description);
        if let Some(attributes) = change.attributes {
            group.attributes = attributes;
        }
        Ok(())
    })
}

async fn remove(call: Call) -> Outcome<StatusCode> {
    call.change(MANAGE_USERS, ("DELETE", "GROUP"), |realm, _| {
        let id = call.group(realm)?.id.clone();
        let stays = |group: &&Group| realm.lineage(group).all(|above| above.id != id);
        realm.groups = realm.groups.iter().filter(stays).cloned().collect();
        Ok(())
    })
}

async fn members(call: Call, Query(page): Query<Page>) -> Outcome<Json<Value>> {
    call.administer(VIEW_USERS, |realm| {
        let id = call.group(realm)?.id.clone();
        Ok(page.of(realm.users_by_name(|user| user.groups.contains(&id))))
    })
}

async fn of_user(call: Call, Query(page): Query<Page>) -> Outcome<Json<Value>> {
    call.knowing_only(&[])?;
    call.administer(VIEW_USERS, |realm| {
        let ids = call.user(realm)?.groups.clone();
        let groups = by_name(realm, |group| ids.contains(&group.id));
        Ok(page.sized(usize::MAX, groups.map(|group| page.brief(group))))
    })
}

async fn join(call: Call) -> Outcome<StatusCode> {
    set_membership(&call, "CREATE", true)
}

async fn leave(call: Call) -> Outcome<StatusCode> {
    set_membership(&call, "DELETE", false)
}

/// Keycloak stores an event only if something changes.
fn set_membership(call: &Call, operation: &'static str, is_member: bool) -> Outcome<StatusCode> {
    call.administer(MANAGE_USERS, |realm| {
        let id = call.group(realm)?.id.clone();
        let groups = &mut call.user(realm)?.groups;
        if groups.contains(&id) != is_member {
            groups.retain(|own| *own != id);
            groups.extend(is_member.then_some(id));
            realm.record_admin_event(operation, "GROUP_MEMBERSHIP", &call.path_within_realm());
        }
        Ok(StatusCode::NO_CONTENT)
    })
}
