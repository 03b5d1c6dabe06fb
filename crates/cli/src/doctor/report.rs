use std::fmt;

use serde::Serialize;
use tower_keycloak::{Cause, Refusal};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Status {
    Ok,
    /// Worth knowing, and no reason for a refusal as the service is set up now.
    Warning,
    Failure,
    Skipped,
}

#[derive(Debug, Serialize)]
pub(super) struct Check {
    name: &'static str,
    status: Status,
    #[serde(skip_serializing_if = "Option::is_none")]
    expected: Option<String>,
    found: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    fix: Option<String>,
}

/// What is wrong, and where to change it.
pub(super) struct Problem {
    expected: String,
    found: String,
    fix: String,
}

pub(super) fn problem(
    expected: impl fmt::Display,
    found: impl fmt::Display,
    fix: impl fmt::Display,
) -> Problem {
    Problem {
        expected: expected.to_string(),
        found: found.to_string(),
        fix: fix.to_string(),
    }
}

/// In the words that the service's own log has.
pub(super) fn refused(expected: impl fmt::Display, refusal: &Refusal) -> Problem {
    let hint = refusal.hint().filter(|hint| !hint.contains("doctor"));
    let otherwise = match refusal.cause() {
        Cause::Inactive => {
            "log in again, as the session may have ended; if that is no better, see the line above"
        }
        _ => "as the line above says",
    };
    problem(expected, refusal, hint.unwrap_or(otherwise))
}

#[derive(Debug, Default)]
pub(super) struct Report(Vec<Check>);

impl Report {
    pub(super) fn ok(&mut self, name: &'static str, found: impl fmt::Display) {
        self.0.push(Check {
            name,
            status: Status::Ok,
            expected: None,
            found: found.to_string(),
            fix: None,
        });
    }

    pub(super) fn skip(&mut self, name: &'static str, why: impl fmt::Display) {
        self.0.push(Check {
            name,
            status: Status::Skipped,
            expected: None,
            found: why.to_string(),
            fix: None,
        });
    }

    pub(super) fn fail(&mut self, name: &'static str, problem: Problem) {
        self.fail_if(true, name, problem);
    }

    /// Otherwise it is a warning.
    pub(super) fn fail_if(
        &mut self,
        matters: bool,
        name: &'static str,
        Problem {
            expected,
            found,
            fix,
        }: Problem,
    ) {
        let status = if matters {
            Status::Failure
        } else {
            Status::Warning
        };
        self.0.push(Check {
            name,
            status,
            expected: Some(expected),
            found,
            fix: Some(fix),
        });
    }

    pub(super) fn is_healthy(&self) -> bool {
        self.0.iter().all(|check| check.status != Status::Failure)
    }

    pub(super) fn to_json(&self) -> serde_json::Value {
        serde_json::json!({"ok": self.is_healthy(), "checks": self.0})
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Names from Keycloak and from the token must not steer the terminal.
        let text = |text: &str| text.replace(char::is_control, " ");
        for Check {
            name,
            status,
            expected,
            found,
            fix,
        } in &self.0
        {
            let mark = match status {
                Status::Ok => "ok  ",
                Status::Warning => "warn",
                Status::Failure => "FAIL",
                Status::Skipped => "skip",
            };
            match (expected, fix) {
                (Some(expected), Some(fix)) => {
                    let [expected, found, fix] = [expected, found, fix].map(|line| text(line));
                    writeln!(
                        f,
                        "[{mark}] {name}\n       expected: {expected}\n       found:    {found}\n       fix:      {fix}"
                    )?;
                }
                _ => writeln!(f, "[{mark}] {name}: {}", text(found))?,
            }
        }
        Ok(())
    }
}
