//! Checks what users type.

use std::fmt::Display;

use tower_keycloak::{Cause, Refusal};

use crate::Result;

pub const MAX_NAME_CHARS: usize = 100;
pub const MAX_NOTE_CHARS: usize = 2000;

/// Also gives axum's rejections of a path or a form our error body. The message may quote the
/// request, so it stays out of the log.
pub fn bad_request(message: impl Display) -> Refusal {
    Refusal::new(Cause::BadRequest)
        .with_message(message.to_string())
        .with_detail("the request is not what the route takes")
}

/// Returns the name of a project or an output, without the spaces around it.
pub fn name(typed: &str) -> Result<&str> {
    let name = typed.trim();
    if !(1..=MAX_NAME_CHARS).contains(&name.chars().count()) || name.contains(char::is_control) {
        let rule = format!("A name must be one line of 1 to {MAX_NAME_CHARS} characters");
        return Err(bad_request(rule));
    }
    // A browser would read these as steps in a URL's path.
    if matches!(name, "." | "..") {
        return Err(bad_request("A name must be more than dots"));
    }
    Ok(name)
}

/// Returns a description or a comment, which may be empty.
pub fn note(typed: &str) -> Result<String> {
    // A browser counts a line break as one character, and sends it as two.
    let note = typed.trim().replace("\r\n", "\n");
    if note.chars().count() > MAX_NOTE_CHARS || note.contains('\0') {
        let rule = format!("A text must have at most {MAX_NOTE_CHARS} characters, and no NUL");
        return Err(bad_request(rule));
    }
    Ok(note)
}
