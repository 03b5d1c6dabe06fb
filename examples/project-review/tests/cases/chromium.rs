//! An admin, a researcher and a checker take turns in one browser.

use tower_keycloak_tests::{Keycloak, Process, Version};

use super::tab::Tab;
use crate::{BINARY, REALM, User};

const PROJECT: &str = "Census 2031: housing";
const MARKUP: &str =
    "</textarea><img src=x onerror=alert(1)>_and_a_very_long_word_that_must_wrap_on_a_phone";

async fn switch_to(tab: &Tab, user: &str) {
    tab.fill(&[], "#logout").await;
    tab.log_in(user).await;
    tab.find("#projects").await;
}

async fn open_project(tab: &Tab) {
    tab.fill(&[], "#projects a").await;
    tab.shows("h1", &[PROJECT]).await;
}

/// Typing in a list chooses the first entry that starts so.
async fn assign(tab: &Tab, name: &str, role: &str) {
    let fields = [("select[name=user_id]", name), ("select[name=role]", role)];
    tab.fill(&fields, "#assign").await;
}

#[tokio::test]
#[ignore = "needs Keycloak 26.7 and Chromium: run scripts/test"]
async fn an_output_goes_from_submission_to_release() {
    let realm = Keycloak::real(Version::V26_7).import(REALM, |_| {}).await;
    let app = Process::start(BINARY, &realm.variables("review")).await;
    User::log_in(&app, "carol").await;
    let tab = Tab::open().await;
    tab.browser.goto(app.at("/")).await.unwrap();
    tab.log_in("bob").await;
    tab.is_at(&app.at("/")).await;
    tab.shows(
        ".empty",
        &["You are not on any project yet. An admin can now add you to one."],
    )
    .await;

    switch_to(&tab, "alice").await;
    tab.inspect("project-review-empty").await;
    // The keyboard alone: past the link home and the logout, to the field.
    tab.press(&format!("\t\t\t{PROJECT}\n")).await;
    tab.shows("h1", &[PROJECT]).await;
    assign(&tab, "Bob", "Researcher").await;
    tab.shows("#members .tag", &["Researcher"]).await;
    assign(&tab, "Bob", "Output").await;
    let why = "Bob Example is or was a researcher on this project, and so cannot be a checker on it: \
               nobody may check their own work. Choose another person.";
    tab.shows(".problem:focus", &[why]).await;
    tab.inspect("project-review-forbidden-mix").await;
    // The form has kept the role.
    tab.fill(&[("select[name=user_id]", "Carol")], "#assign")
        .await;
    tab.shows("#members .tag", &["Researcher", "Output checker"])
        .await;

    switch_to(&tab, "bob").await;
    open_project(&tab).await;
    tab.shows("main button", &["Submit for review"]).await;
    let outputs = [
        (
            "Households by region",
            "Counts of households in each of the 12 regions. The smallest cell is 48.",
        ),
        ("Rent by postcode", "Median monthly rent for each postcode."),
    ];
    for (count, (name, description)) in (1..).zip(outputs) {
        tab.fill(
            &[("[name=name]", name), ("[name=description]", description)],
            "#submit-output",
        )
        .await;
        tab.shows("#outputs .tag", &vec!["Awaiting review"; count])
            .await;
    }
    tab.inspect("project-review-researcher").await;

    switch_to(&tab, "carol").await;
    open_project(&tab).await;
    tab.shows("main button", &["Approve", "Reject", "Approve", "Reject"])
        .await;
    tab.fill(&[], "article:first-of-type [value=approve]").await;
    tab.shows("#outputs .tag", &["Approved", "Awaiting review"])
        .await;
    let comment = (
        "article:last-of-type textarea",
        "Three postcodes have fewer than ten homes. Please merge them.",
    );
    tab.fill(&[comment], "article:last-of-type [value=reject]")
        .await;
    tab.shows("#outputs .tag", &["Approved", "Rejected"]).await;
    tab.inspect("project-review").await;

    switch_to(&tab, "alice").await;
    open_project(&tab).await;
    tab.shows("article", &[]).await;
    tab.fill(&[], "#members li:last-child button").await;
    tab.shows("#members .tag", &["Researcher"]).await;
    assign(&tab, "Carol", "Senior").await;
    tab.shows("#members .tag", &["Researcher", "Senior checker"])
        .await;

    switch_to(&tab, "carol").await;
    tab.inspect("project-review-home").await;
    open_project(&tab).await;
    tab.fill(&[("article textarea", MARKUP)], "[value=release]")
        .await;
    let released = format!("Released by Carol Example: {MARKUP}");
    tab.shows(
        "article:first-of-type .review",
        &["Approved by Carol Example", &released],
    )
    .await;
    tab.shows("#outputs .tag", &["Released", "Rejected"]).await;
    tab.inspect("project-review-markup").await;

    tab.browser.goto(app.at("/projects/other")).await.unwrap();
    tab.shows(".problem", &["You are not a member of this project"])
        .await;
    tab.inspect("project-review-refusal").await;
}
