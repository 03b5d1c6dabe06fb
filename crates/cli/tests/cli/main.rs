//! The command, as its users run it.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod doctor;
mod setup;
mod switches;
mod users;

use std::io::Write;
use std::process::{Command, Stdio};

struct Run {
    succeeded: bool,
    stdout: String,
    stderr: String,
}

fn command(arguments: &[&str], variables: &[(&str, String)]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tower-keycloak"));
    command
        .args(arguments)
        .env_clear()
        .envs(variables.iter().cloned());
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

async fn run(arguments: &[&str], variables: &[(&str, String)], input: &str) -> Run {
    let mut child = command(arguments, variables)
        .spawn()
        .expect("the command starts");
    // A command that has no use for its input may already have ended.
    let _ = child
        .stdin
        .take()
        .expect("it is piped")
        .write_all(input.as_bytes());
    let output = tokio::task::spawn_blocking(|| child.wait_with_output()).await;
    let output = output
        .expect("waiting does not panic")
        .expect("the command ends");
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into();
    Run {
        succeeded: output.status.success(),
        stdout: text(&output.stdout),
        stderr: text(&output.stderr),
    }
}
