//! Networks, host names and client settings other than the stock ones.

mod client_auth;
mod host_names;
mod login_links;
mod network;
mod relying_party;
mod switches;
mod versions;

use serde_json::{Value, json};
use tower_keycloak_tests::{Answer, Browser, Call};

/// Opens a page, logs in wherever Keycloak asks, and gives the last URL with its answer.
async fn open_as(browser: &mut Browser, url: &str, user: &str) -> (String, Answer) {
    let (url, page) = browser.follow(url).await;
    if page.status != 200 || !page.text.contains("password") {
        return (url, page);
    }
    let action = page.text.split(" action=\"").nth(1);
    let action = action.map_or(url, |rest| {
        rest.split('"').next().unwrap().replace("&amp;", "&")
    });
    let form = [
        ("username", user),
        ("password", &format!("{user}-password")),
    ];
    let back = browser.send(Call::post(action).form(&form)).await;
    browser.follow(back.header("location")).await
}

/// Merges settings into a client's JSON. A name with a dot is an attribute.
fn set(client: &mut Value, settings: &Value) {
    for (name, value) in settings.as_object().unwrap() {
        match name.contains('.') {
            true => client["attributes"][name] = value.clone(),
            false => client[name] = value.clone(),
        }
    }
}

fn store_events(realm: &mut Value) {
    (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(true), json!(true));
    tower_keycloak_tests::give_rights(realm, "api", &["view-events", "view-users"]);
}
