/// Normalises a role name: trims it, lower-cases it, and turns each `-` and space into `_`.
///
/// Every other character is kept, including colons and slashes.
///
/// ```
/// use tower_keycloak::roles::normalise;
///
/// for name in ["Full Admin", "full-admin", " FULL_ADMIN "] {
///     assert_eq!(normalise(name), "full_admin");
/// }
/// ```
#[doc(alias = "normalize")]
pub fn normalise(name: &str) -> String {
    normalised_chars(name).collect()
}

pub(crate) fn normalised_chars(name: &str) -> impl Iterator<Item = char> {
    name.trim()
        .chars()
        .flat_map(char::to_lowercase)
        .map(|c| if matches!(c, '-' | ' ') { '_' } else { c })
}

/// Copies a list of names into owned strings.
pub fn owned(names: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<String> {
    names.into_iter().map(|name| name.as_ref().into()).collect()
}

/// How two role names are compared.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Matching {
    #[default]
    Exact,
    Normalised,
}

impl Matching {
    pub(crate) fn same(self, a: &str, b: &str) -> bool {
        a == b || self == Self::Normalised && is_same_normalised(a, b)
    }
}

fn is_same_normalised(a: &str, b: &str) -> bool {
    // Normalising keeps the length of a trimmed ASCII name, which rules most pairs out.
    let differ_in_length = a.is_ascii() && b.is_ascii() && a.trim().len() != b.trim().len();
    !differ_in_length && normalised_chars(a).eq(normalised_chars(b))
}
