//! Decides whether a field takes the application's value or Keycloak's.

use crate::fields::Direction;

/// One field's values now, and when the two sides last agreed.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sides<'a> {
    pub(crate) ours: &'a str,
    /// What Keycloak gets for `ours`.
    pub(crate) sent: &'a str,
    pub(crate) keycloaks: &'a str,
    pub(crate) agreed: (&'a str, &'a str),
    /// Keycloak's value is from an unconfirmed write of ours.
    pub(crate) is_echo: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    Nothing,
    /// Each side keeps its value.
    Agree,
    Take,
    Send,
}

pub(crate) fn decide(direction: Direction, sides: Sides<'_>) -> Action {
    let (we_changed, they_changed) = (
        sides.ours != sides.agreed.0,
        sides.keycloaks != sides.agreed.1,
    );
    match direction {
        _ if !we_changed && !they_changed => Action::Nothing,
        _ if sides.sent == sides.keycloaks => Action::Agree,
        Direction::FromKeycloak => Action::Take,
        Direction::Both if !we_changed && !sides.is_echo => Action::Take,
        Direction::Both | Direction::ToKeycloak => Action::Send,
    }
}

/// Returns the action that replaces [`Action::Take`] when Keycloak's value cannot be trusted.
pub(crate) fn without_trust(direction: Direction) -> Action {
    match direction {
        Direction::FromKeycloak => Action::Agree,
        Direction::Both | Direction::ToKeycloak => Action::Send,
    }
}

#[cfg(test)]
mod tests {
    use super::Action::*;
    use super::*;

    const DIRECTIONS: [Direction; 3] = [
        Direction::Both,
        Direction::ToKeycloak,
        Direction::FromKeycloak,
    ];

    #[test]
    fn the_side_that_changed_wins_and_ours_if_both_did() {
        for (ours, keycloaks, is_echo, expected) in [
            ("old", "old", true, [Nothing; 3]),
            ("new", "new", false, [Agree; 3]),
            ("new", "old", false, [Send, Send, Take]),
            ("old", "new", false, [Take, Send, Take]),
            ("old", "new", true, [Send, Send, Take]),
            ("new", "other", false, [Send, Send, Take]),
        ] {
            let sides = Sides {
                ours,
                sent: ours,
                keycloaks,
                agreed: ("old", "old"),
                is_echo,
            };
            assert_eq!(
                DIRECTIONS.map(|way| decide(way, sides)),
                expected,
                "{sides:?}"
            );
        }
        assert_eq!(DIRECTIONS.map(without_trust), [Send, Send, Agree]);
    }
}
