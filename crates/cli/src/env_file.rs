//! `.env` files as people really save them.
//!
//! dotenvy expands every `$` in a secret and refuses `a, b` without quotes, so we read the lines
//! ourselves.

use std::collections::BTreeMap;
use std::io::Read;

use encoding_rs::{Encoding, UTF_8};
use tower_keycloak_core::internal::tidy;

const MAX_INPUT_BYTES: usize = 1024 * 1024;
/// How many `${NAME}` in a row may each wait for a later line.
const MAX_DEPTH: usize = 16;

type Values = BTreeMap<String, String>;

struct Line {
    number: usize,
    name: String,
    value: String,
}

/// The file's variables, with each `${NAME}` expanded that the file or the environment defines.
pub(crate) fn read(input: impl Read, environment: &Values) -> Result<Values, String> {
    let lines = parse(&read_text(input)?)?;
    let mut expansion = Expansion {
        lines: &lines,
        environment,
        places: BTreeMap::new(),
        done: vec![None; lines.len()],
        added_bytes: 0,
    };
    for (index, line) in lines.iter().enumerate() {
        expansion.places.entry(&line.name).or_default().push(index);
    }
    let mut values = Values::new();
    for (index, Line { number, name, .. }) in lines.iter().enumerate() {
        let value = expansion.value(index, 0)?;
        let is_ours = ["KEYCLOAK_", "DATABASE_"]
            .iter()
            .any(|ours| name.starts_with(ours));
        if is_ours && value.contains(char::REPLACEMENT_CHARACTER) {
            return Err(format!(
                "line {number} is not UTF-8; save the file as UTF-8"
            ));
        }
        values.insert(name.clone(), value);
    }
    Ok(values)
}

struct Expansion<'a> {
    lines: &'a [Line],
    environment: &'a Values,
    /// The lines that set each name, in order.
    places: BTreeMap<&'a str, Vec<usize>>,
    done: Vec<Option<String>>,
    added_bytes: usize,
}

impl Expansion<'_> {
    /// What is put in is not searched again, since it may be a secret with a `$` of its own.
    fn value(&mut self, index: usize, depth: usize) -> Result<String, String> {
        let Line { number, value, .. } = &self.lines[index];
        if let Some(done) = &self.done[index] {
            return Ok(done.clone());
        }
        // As in a shell, and in Docker Compose.
        if value.starts_with('\'') {
            return Ok(value.clone());
        }
        if depth > MAX_DEPTH {
            return Err(format!(
                "the ${{NAME}} on line {number} leads in a circle, or through over {MAX_DEPTH} later lines"
            ));
        }
        let mut pieces = value.split("${");
        let mut expanded = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let found = match piece.split_once('}') {
                Some((name, rest)) => self.look_up(name, index, depth)?.map(|value| (value, rest)),
                None => None,
            };
            match &found {
                Some((value, rest)) => expanded.extend([value, *rest]),
                None => expanded.extend(["${", piece]),
            }
            self.added_bytes += found.map_or(0, |(value, _)| value.len());
            if self.added_bytes > MAX_INPUT_BYTES {
                return Err(format!("is over 1 MiB once line {number} is expanded"));
            }
        }
        Ok(self.done[index].insert(expanded).clone())
    }

    /// The nearest line above, or else the environment, as in a shell; failing those, a line below.
    fn look_up(&mut self, name: &str, from: usize, depth: usize) -> Result<Option<String>, String> {
        let places = self.places.get(name).map_or(&[][..], Vec::as_slice);
        let (above, others) = places.split_at(places.partition_point(|index| *index < from));
        let index = match (above.last(), self.environment.get(name)) {
            (Some(index), _) => *index,
            (None, Some(value)) => return Ok(Some(tidy(value).into())),
            (None, None) => match others.last() {
                Some(index) if others[0] != from => *index,
                _ => return Ok(None),
            },
        };
        Ok(Some(tidy(&self.value(index, depth + 1)?).into()))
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
fn parse(text: &str) -> Result<Vec<Line>, String> {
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
            let is_comment = value.starts_with([' ', '\t']) && value.trim().starts_with('#');
            let value = if is_comment { "" } else { value.trim() };
            (name.trim(), Some(value))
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
        let (name, value) = (name.into(), without_comment(&value).into());
        variables.push(Line {
            number,
            name,
            value,
        });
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
        let environment = [("HOST", "sso.example"), ("ODD", "a${HOST}b")]
            .map(|(name, value)| (name.into(), value.into()))
            .into();
        Ok(super::read(bytes, &environment)?
            .iter()
            .map(|(name, value)| format!("{name}={}", tidy(value)))
            .collect())
    }

    #[test]
    fn files_are_read_as_people_save_them() {
        let text = "# é\r\n\r\nexport A = \"x # y\" # why\r\nB=a, b\t# list\rC=p$w#rd=é\nKEY='one\ntwo'\nPASSED_ON\n$env:D=";
        let expected = ["A=x # y", "B=a, b", "C=p$w#rd=é", "D=", "KEY=one\ntwo"]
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
    fn defined_names_are_expanded_and_every_other_dollar_stays() {
        for (text, value) in [
            ("A=https://${HOST}/realms/x", "https://sso.example/realms/x"),
            ("HOST=\"file\" # wins\nA=\"${HOST}:${HOST}\"", "file:file"),
            ("A=${HOST}\nHOST=later", "sso.example"),
            ("A=${B}/x\nB=${C}\nC='c'", "c/x"),
            ("A=1\nA=${A}2\nA=${A}3", "123"),
            ("B=\nA=x${B}y", "xy"),
            ("B= # none yet\nC=#c\nA=x${B}${C}", "x#c"),
            ("A=${ODD}", "a${HOST}b"),
            ("A='${HOST}'", "${HOST}"),
            ("A=${A}", "${A}"),
            (
                "A=$HOST$$${NONE}${}${HOST:-x}${HOST",
                "$HOST$$${NONE}${}${HOST:-x}${HOST",
            ),
            ("A=${${HOST}}é$", "${sso.example}é$"),
        ] {
            assert_eq!(
                read(text.as_bytes()).map(|all| all[0].clone()),
                Ok(format!("A={value}")),
                "{text}"
            );
        }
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
            (
                b"A=${B}\nB=${A}",
                "the ${NAME} on line 2 leads in a circle, or through over 16 later lines",
            ),
            (
                format!("A=xx\n{}", "A=${A}${A}\n".repeat(60)).as_bytes(),
                "is over 1 MiB once line 20 is expanded",
            ),
            (
                b"A=\xe9\nKEYCLOAK_REALM=${A}",
                "line 2 is not UTF-8; save the file as UTF-8",
            ),
            (&vec![b'#'; MAX_INPUT_BYTES + 1], "is over 1 MiB"),
        ] {
            assert_eq!(read(bytes), Err(problem.into()));
        }
    }
}
