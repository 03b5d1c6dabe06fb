//! Turns any text into a SpiceDB object id, without collisions. This is a stored format.
//!
//! Letters, digits, `_`, `-` and `/` stay, and every other byte is `=XX`. A user is
//! `ISSUER|SUBJECT`. An id that would be too long is `==` and its SHA-256 instead.

use aws_lc_rs::digest::{SHA256, digest};

const MAX_BYTES: usize = 1024;

pub(super) fn object_id(parts: &[&str]) -> String {
    let escape = |byte: u8| match byte {
        b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'_' | b'-' | b'/' => {
            char::from(byte).to_string()
        }
        _ => format!("={byte:02X}"),
    };
    let id = parts
        .iter()
        .map(|part| part.bytes().map(escape).collect::<String>())
        .collect::<Vec<_>>()
        .join("|");
    if (1..=MAX_BYTES).contains(&id.len()) {
        return id;
    }
    digest(&SHA256, id.as_bytes())
        .as_ref()
        .iter()
        .fold("==".into(), |id, byte| format!("{id}{byte:02X}"))
}

/// The parts that [`object_id`] made this id from. A digest has none, nor has an id of another form.
pub(super) fn parts_of(id: &str) -> Option<Vec<String>> {
    let unescape = |part: &str| {
        let mut pieces = part.split('=');
        let mut bytes = pieces.next()?.as_bytes().to_vec();
        for piece in pieces {
            let (code, rest) = piece.split_at_checked(2)?;
            bytes.push(u8::from_str_radix(code, 16).ok()?);
            bytes.extend(rest.bytes());
        }
        String::from_utf8(bytes).ok()
    };
    let parts: Vec<_> = id.split('|').map(unescape).collect::<Option<_>>()?;
    let borrowed: Vec<_> = parts.iter().map(String::as_str).collect();
    (object_id(&borrowed) == id).then_some(parts)
}

#[cfg(test)]
mod tests {
    use super::{object_id, parts_of};

    #[test]
    fn only_our_own_spelling_of_an_id_is_read_back() {
        let parts = ["https://sso.example/realms/a", "f:1:é*|=3A"];
        assert_eq!(parts_of(&object_id(&parts)).unwrap(), parts);
        for other in [
            "a|=41",
            "a|=3a",
            "a|=3",
            "a|=FF",
            "a|b+c",
            "*",
            &object_id(&[""]),
        ] {
            assert_eq!(parts_of(other), None, "{other}");
        }
    }

    #[test]
    fn version_1_of_the_ids_stays() {
        assert_eq!(
            object_id(&["https://sso.example/realms/a", "f:1:é*|"]),
            "https=3A//sso=2Eexample/realms/a|f=3A1=3A=C3=A9=2A=7C"
        );
        assert_eq!(
            object_id(&[""]),
            "==E3B0C44298FC1C149AFBF4C8996FB92427AE41E4649B934CA495991B7852B855"
        );
        assert_eq!(object_id(&[&"a".repeat(1024)]).len(), 1024);
        assert_eq!(object_id(&[&"a".repeat(1025)]).len(), 66);
    }
}
