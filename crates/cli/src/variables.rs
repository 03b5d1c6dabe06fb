//! The environment, and `.env` files as people really save them.
//!
//! dotenvy expands `$` in a secret and refuses `a, b` without quotes, so we read the lines ourselves.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8};
use tower_keycloak::{Config, ConfigError};
use tower_keycloak_core::internal::{list, tidy};

const MAX_INPUT_BYTES: usize = 1024 * 1024;

pub(crate) struct Variables(BTreeMap<String, String>);

impl Variables {
    pub(crate) fn load(file: Option<&Path>) -> Result<Self, String> {
        let own = std::env::vars_os().filter_map(|(name, value)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        });
        let mut variables: BTreeMap<_, _> = own.collect();
        if let Some(path) = file {
            let text = std::fs::File::open(path)
                .map_err(|error| error.to_string())
                .and_then(read_text);
            variables.extend(
                text.and_then(|text| parse(&text))
                    .map_err(|problem| format!("{}: {problem}", path.display()))?,
            );
        }
        Ok(Self(variables))
    }

    pub(crate) fn database(&self) -> Result<tower_keycloak::Database, String> {
        let url = self.get("DATABASE_URL").ok_or("DATABASE_URL: is missing")?;
        tower_keycloak::Database::new(url).map_err(|error| format!("DATABASE_URL: {error}"))
    }

    pub(crate) fn config(&self) -> Result<Config, ConfigError> {
        Config::from_vars(&self.0)
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.0
            .get(name)
            .map(|value| tidy(value))
            .filter(|value| !value.is_empty())
    }

    pub(crate) fn list(&self, name: &str) -> Vec<String> {
        self.get(name).map(list).unwrap_or_default()
    }
}

/// UTF-8, or whatever a byte-order mark says: PowerShell writes UTF-16.
pub(crate) fn read_text(input: impl Read) -> Result<String, String> {
    let mut bytes = Vec::new();
    input
        .take(MAX_INPUT_BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| error.to_string())?;
    if bytes.len() > MAX_INPUT_BYTES {
        return Err("is over 1 MiB".into());
    }
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or((UTF_8, 0));
    let (text, _) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if text.contains('\0') {
        return Err("is not UTF-8, nor UTF-16 with a byte-order mark; save it as UTF-8".into());
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Errors give the line's number and never its text, which may be a secret.
fn parse(text: &str) -> Result<Vec<(String, String)>, String> {
    let mut variables = Vec::new();
    let mut lines = (1..).zip(text.lines());
    while let Some((number, line)) = lines.next() {
        let line =
            line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{1a}'));
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let line = ["export ", "set ", "$env:"]
            .iter()
            .fold(line, |line, word| line.strip_prefix(word).unwrap_or(line));
        let is_name = |name: &str| {
            !name.is_empty()
                && name
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c))
        };
        let (name, value) = line.split_once('=').map_or((line, None), |(name, value)| {
            (name.trim(), Some(value.trim()))
        });
        if !is_name(name) {
            return Err(format!("line {number} is not NAME=value"));
        }
        // To Docker, a name alone means "as in the environment".
        let Some(mut value) = value.map(str::to_owned) else {
            continue;
        };
        if let Some(quote) = value
            .chars()
            .next()
            .filter(|first| matches!(first, '"' | '\''))
        {
            let never_closed = || format!("the quote on line {number} is never closed");
            while !value[1..].contains(quote) {
                value.extend(["\n", lines.next().ok_or_else(never_closed)?.1]);
            }
            // Or the quote that seems to close it opens another value, which may be a secret.
            let after = value[1..]
                .split_once(quote)
                .map_or("", |(_, after)| after.trim());
            if value.contains('\n') && !after.is_empty() && !after.starts_with('#') {
                return Err(never_closed());
            }
        }
        let value = without_comment(&value);
        if value.contains(char::REPLACEMENT_CHARACTER)
            && ["KEYCLOAK_", "DATABASE_"]
                .iter()
                .any(|ours| name.starts_with(ours))
        {
            return Err(format!(
                "line {number} is not UTF-8; save the file as UTF-8"
            ));
        }
        variables.push((name.into(), value.into()));
    }
    Ok(variables)
}

/// A `#` starts a comment after white space, outside quotes.
fn without_comment(value: &str) -> &str {
    let closing = value
        .chars()
        .next()
        .filter(|first| matches!(first, '"' | '\''))
        .and_then(|quote| value[1..].find(quote));
    let from = closing.map_or(0, |index| index + 2);
    let comment = value[from..]
        .match_indices('#')
        .map(|(index, _)| from + index)
        .find(|index| value[..*index].ends_with([' ', '\t']));
    value[..comment.unwrap_or(value.len())].trim_end()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<Vec<String>, String> {
        Ok(parse(&read_text(bytes)?)?
            .iter()
            .map(|(name, value)| format!("{name}={}", tidy(value)))
            .collect())
    }

    #[test]
    fn files_are_read_as_people_save_them() {
        let text = "# é\r\n\r\nexport A = \"x # y\" # why\r\nB=a, b\t# list\rC=p$w#rd=é\nKEY='one\ntwo'\nPASSED_ON\n$env:D=";
        let expected = ["A=x # y", "B=a, b", "C=p$w#rd=é", "KEY=one\ntwo", "D="]
            .map(String::from)
            .to_vec();
        let marked = format!("\u{feff}{text}");
        let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [text.as_bytes(), marked.as_bytes(), &little, &big] {
            assert_eq!(read(bytes), Ok(expected.clone()));
        }
        assert_eq!(read(b"# caf\xe9\nA=1"), Ok(vec!["A=1".into()]));
    }

    #[test]
    fn what_cannot_be_read_is_named_without_being_shown() {
        for (bytes, problem) in [
            (
                &b"A=1\nKEYCLOAK_CLIENT_SECRET: hunter2"[..],
                "line 2 is not NAME=value",
            ),
            (b"A=\"hunter2\nB=1", "the quote on line 1 is never closed"),
            (
                b"A=\"30\nB=\"hunter2\"",
                "the quote on line 1 is never closed",
            ),
            (
                b"KEYCLOAK_CLIENT_SECRET=hunter\xe9",
                "line 1 is not UTF-8; save the file as UTF-8",
            ),
            (
                b"A\0=\0",
                "is not UTF-8, nor UTF-16 with a byte-order mark; save it as UTF-8",
            ),
            (&vec![b'#'; MAX_INPUT_BYTES + 1], "is over 1 MiB"),
        ] {
            assert_eq!(read(bytes), Err(problem.into()));
        }
    }
}
