//! Decides which accounts a search text finds, so that every store finds the same ones.

use uuid::Uuid;

use crate::Result;
use crate::account::Account;

/// How many candidates a search reads from its store at a time.
pub(super) const BATCH_SIZE: u32 = 500;

/// The words of a search text, with their letter case folded.
pub(super) struct SearchWords(Vec<String>);

impl SearchWords {
    pub(super) fn new(text: &str) -> Self {
        Self(text.split_whitespace().map(fold_case).collect())
    }

    fn matches(&self, account: &Account) -> bool {
        let values = [
            account.email.as_deref(),
            account.username.as_deref(),
            account.field("first_name"),
            account.field("last_name"),
        ];
        let values: Vec<_> = values.into_iter().flatten().map(fold_case).collect();
        (self.0.iter()).all(|word| values.iter().any(|value| value.contains(word)))
    }

    /// Returns the first `limit` matches. `candidates_after` returns the next batch of accounts that
    /// may match, and an empty batch at the end.
    pub(super) async fn first_matches<F: Future<Output = Result<Vec<Account>>>>(
        &self,
        mut after: Option<Uuid>,
        limit: u32,
        candidates_after: impl Fn(Option<Uuid>) -> F,
    ) -> Result<Vec<Account>> {
        let (mut found, limit) = (Vec::new(), limit as usize);
        while found.len() < limit {
            let candidates = candidates_after(after).await?;
            let Some(last) = candidates.last() else { break };
            after = Some(last.id);
            let matching = candidates.into_iter().filter(|one| self.matches(one));
            found.extend(matching.take(limit - found.len()));
        }
        Ok(found)
    }

    /// Returns a `LIKE` pattern that the lower-cased columns of every match fit, and few others.
    ///
    /// SQL alone cannot decide a match. SQLite folds only ASCII, PostgreSQL folds by its locale, and
    /// an import may have escaped any symbol in the profile's JSON. So each character that these
    /// could affect becomes a wildcard, which also leaves nothing in the pattern to escape.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(super) fn like_pattern(&self) -> String {
        let is_literal = |c: char| c.is_ascii_alphanumeric() && c != 'i' || "@.-".contains(c);
        let literals = |word: &&String| word.matches(is_literal).count();
        let word = self.0.iter().max_by_key(literals).map_or("", |word| word);
        let runs = word.split(|c| !is_literal(c)).filter(|run| !run.is_empty());
        runs.fold("%".into(), |pattern: String, run| pattern + run + "%")
    }
}

/// Maps each letter to one form for all of its cases. The four forms of the Turkish `i` count as one
/// letter, and no other character becomes ASCII, which `like_pattern` relies on.
fn fold_case(text: &str) -> String {
    fn only(mut letters: impl Iterator<Item = char>) -> Option<char> {
        letters.next().filter(|_| letters.next().is_none())
    }
    let fold = |letter: char| match letter {
        'İ' | 'ı' => 'i',
        _ if letter.is_ascii() => letter.to_ascii_lowercase(),
        // The way through upper case joins forms such as the two Greek sigmas.
        _ => only(letter.to_uppercase())
            .and_then(|upper| only(upper.to_lowercase()))
            .filter(|folded| !folded.is_ascii())
            .unwrap_or(letter),
    };
    text.chars().map(fold).collect()
}
