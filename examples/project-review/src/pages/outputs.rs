//! The part of a project's page where researchers submit outputs and checkers review them.

use std::collections::BTreeMap;

use maud::{Markup, html};

use super::Visit;
use super::layout::problem;
use super::people::People;
use super::project::{Attempt, Failure};
use crate::Result;
use crate::input::{MAX_NAME_CHARS, MAX_NOTE_CHARS};
use crate::outputs::{Output, Review, outputs_of, reviews_of};

#[derive(Default)]
struct Entry {
    /// There is none if the output was reviewed through the API without being submitted here.
    output: Option<Output>,
    reviews: Vec<Review>,
}

pub async fn section(
    visit: &Visit,
    project: &str,
    people: &People,
    failure: Failure<'_>,
) -> Result<Markup> {
    let mut entries = BTreeMap::<String, Entry>::new();
    for output in outputs_of(&visit.app, project).await? {
        let entry = entries.entry(output.name.clone()).or_default();
        entry.output = Some(output);
    }
    for review in reviews_of(&visit.app, project).await? {
        let entry = entries.entry(review.output.clone()).or_default();
        entry.reviews.push(review);
    }
    let may_submit = visit.may("submit", project).await?;
    let may_review = visit.may("review", project).await?;
    let may_release = visit.may("release", project).await?;

    Ok(html! {
        section id="outputs" {
            h2 { "Outputs" }
            @if entries.is_empty() { p.empty { "No output has been submitted yet." } }
            @for (name, entry) in &entries {
                article {
                    (summary(name, entry, people))
                    @if may_review { (review_form(visit, project, name, may_release, failure)) }
                }
            }
            @if may_submit { (submission_form(visit, project, failure)) }
        }
    })
}

fn outcome(review: &Review) -> &'static str {
    match review.verdict.as_str() {
        "approve" => "Approved",
        "release" => "Released",
        _ => "Rejected",
    }
}

fn summary(name: &str, entry: &Entry, people: &People) -> Markup {
    html! {
        div.heading {
            h3.grow { (name) }
            @match entry.reviews.last() {
                Some(latest) => { span class={ "tag " (latest.verdict) } { (outcome(latest)) } }
                None => { span class="tag waiting" { "Awaiting review" } }
            }
        }
        @if let Some(output) = &entry.output {
            p.hint { "Submitted by " (people.name(&output.author)) }
            @if !output.description.is_empty() { p.typed { (output.description) } }
        }
        @for review in &entry.reviews {
            p class="review typed" {
                strong { (outcome(review)) " by " (people.name(&review.reviewer)) }
                @if !review.comment.is_empty() { ": " (review.comment) }
            }
        }
    }
}

fn review_form(
    visit: &Visit,
    project: &str,
    output: &str,
    may_release: bool,
    failure: Failure<'_>,
) -> Markup {
    let (comment, error) = match failure {
        Some((Attempt::Review(typed), refusal)) if typed.output == output => {
            (typed.comment.as_str(), problem(refusal.message()))
        }
        _ => ("", html! {}),
    };
    let button = |verdict: &str, label: &str| {
        html! { button name="verdict" value=(verdict) aria-label={ (label) " " (output) } { (label) } }
    };
    let fields = html! {
        input type="hidden" name="output" value=(output);
        // Enter in a one-line field would press the first button, and so approve.
        label.wide { "Comment (optional)"
            textarea name="comment" rows="2" maxlength=(MAX_NOTE_CHARS) { (comment) }
        }
        (button("approve", "Approve"))
        (button("reject", "Reject"))
        @if may_release { (button("release", "Release")) }
    };
    html! { (error) (visit.form(&visit.link_to(project, "/reviews"), fields)) }
}

fn submission_form(visit: &Visit, project: &str, failure: Failure<'_>) -> Markup {
    let (name, description, error) = match failure {
        Some((Attempt::Output(typed), refusal)) => (
            &*typed.name,
            &*typed.description,
            problem(refusal.message()),
        ),
        _ => ("", "", html! {}),
    };
    let fields = html! {
        label.wide { "Name of a new output"
            input name="name" value=(name) maxlength=(MAX_NAME_CHARS) required;
        }
        label.wide { "What it shows, and why it is safe to release"
            textarea name="description" rows="3" maxlength=(MAX_NOTE_CHARS) { (description) }
        }
        button id="submit-output" { "Submit for review" }
    };
    html! { (error) (visit.form(&visit.link_to(project, "/outputs"), fields)) }
}
