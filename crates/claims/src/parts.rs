//! Splits a JSON array or object without allocating.
//!
//! serde_json has already checked the whole text, so this only looks for where each part ends.

/// The items of an array, or the names and the values of an object in turn, as they are written.
#[derive(Default)]
pub(crate) struct Parts<'a>(&'a str);

impl<'a> Parts<'a> {
    /// Returns `None` unless `json` is inside these brackets.
    pub(crate) fn between(open: char, close: char, json: &'a str) -> Option<Self> {
        json.strip_prefix(open)?.strip_suffix(close).map(Self)
    }
}

impl<'a> Iterator for Parts<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let part = match first_separator(self.0.as_bytes()) {
            Some(at) => {
                let part = &self.0[..at];
                self.0 = &self.0[at + 1..];
                part
            }
            None => std::mem::take(&mut self.0),
        };
        Some(part.trim_ascii()).filter(|part| !part.is_empty())
    }
}

/// Finds the first comma or colon that is in no string and no nested value.
fn first_separator(json: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (0, 0_isize);
    loop {
        match json.get(at)? {
            b',' | b':' if depth == 0 => return Some(at),
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth -= 1,
            b'"' => at = closing_quote(json, at + 1)?,
            _ => {}
        }
        at += 1;
    }
}

fn closing_quote(json: &[u8], mut at: usize) -> Option<usize> {
    loop {
        match json.get(at)? {
            b'"' => return Some(at),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use crate::{Claim, ClaimSet};

    /// Builds the value again from what `items` and `members` find.
    fn rebuilt(claim: Claim<'_>) -> Value {
        match claim.json().as_bytes()[0] {
            b'[' => claim.items().map(rebuilt).collect(),
            b'{' => (claim.members().map(|(name, it)| (name, rebuilt(it)))).collect(),
            _ => serde_json::from_str(claim.json()).unwrap(),
        }
    }

    #[test]
    fn it_agrees_with_serde_json_whatever_the_strings_hold() {
        let pieces = ["", "\"", "\\", ",", ":", "[", "]", "{", "}", " ", "\n", "é"];
        let pairs = pieces
            .iter()
            .flat_map(|a| pieces.map(|b| format!("{a}{b}")));
        for text in pairs.flat_map(|pair| pieces.map(|last| format!("{pair}{last}"))) {
            let inner = json!({&text: [&text, -1.5, null, [], {}], "last": &text});
            let value = json!([&text, {&text: inner}, [[&text], true], &text]);
            for json in [format!("{value}"), format!("{value:#}")] {
                assert_eq!(rebuilt(Claim::new(&json)), value, "{json}");
            }
        }
    }

    #[test]
    fn the_last_of_two_members_counts_however_its_name_is_written() {
        let json = r#"{"a": { "roles" : 1, "\ud800": 2, "r\u006fles" : [ ] }, "b": "{\"c\":1}"}"#;
        let claims = ClaimSet::parse(json).unwrap();
        let roles = claims.get("a").unwrap().member("roles").unwrap();
        assert_eq!((roles.json(), roles.items().count()), ("[ ]", 0));
        assert!(claims.get("b").unwrap().member("c").is_none());
    }
}
