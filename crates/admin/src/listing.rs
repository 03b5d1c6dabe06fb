use std::collections::HashSet;
use std::fmt;
use std::future::ready;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryFutureExt, TryStreamExt};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use crate::call::parse;
use crate::{AdminError, RawCall, Result};

const PAGE: usize = 100;
/// The next size after a short page.
const WIDE_PAGE: usize = 300;
/// The last size, which shows the end however many items in a row were dropped.
const ALL_THE_REST: usize = 1_000_000;

/// A [`Stream`] of a list's items, which fetches one page after another as you read it.
///
/// Keycloak pages by offset, so removing an item during the listing can cause another to be
/// skipped. To delete the items of a listing, first collect them with [`into_vec`](Self::into_vec).
#[doc(alias = "pagination")]
#[must_use = "a listing fetches nothing until it is read"]
pub struct Listing<T>(BoxStream<'static, Result<T, AdminError>>);

impl<T: DeserializeOwned + Send + 'static> Listing<T> {
    /// For a list that Keycloak may filter after paging, to drop users who have left a directory or
    /// items that we may not view. A short or empty page is then not always the last.
    pub(crate) fn of(call: RawCall) -> Self {
        Self::paged(Pager::new(call, Some(HashSet::new())))
    }

    /// For a list whose first short page is its last.
    pub(crate) fn of_full_pages(call: RawCall) -> Self {
        Self::paged(Pager::new(call, None))
    }

    /// For a list of users whose page fails when Keycloak meets one who has left a directory. It
    /// deletes that user, so each try gets further.
    pub(crate) fn of_fragile_pages(call: RawCall) -> Self {
        Self::paged(Pager {
            retries: WIDE_PAGE,
            ..Pager::new(call, Some(HashSet::new()))
        })
    }

    fn paged(pager: Pager) -> Self {
        let pages = stream::try_unfold(pager, Pager::next);
        let items =
            pages.map_ok(|items| stream::iter(items).map(|item| parse(item.get().as_bytes())));
        Self(items.try_flatten().boxed())
    }

    /// For a list whose URL takes a call of its own to find.
    pub(crate) fn after(listing: impl Future<Output = Result<Self>> + Send + 'static) -> Self {
        Self(listing.try_flatten_stream().boxed())
    }

    pub(crate) fn keeping(self, is_wanted: impl Fn(&T) -> bool + Send + 'static) -> Self {
        Self(
            self.0
                .try_filter(move |item| ready(is_wanted(item)))
                .boxed(),
        )
    }

    pub(crate) fn mapping_errors(self, change: fn(AdminError) -> AdminError) -> Self {
        Self(self.0.map_err(change).boxed())
    }

    /// No items, and no call.
    pub(crate) fn empty() -> Self {
        Self(stream::empty().boxed())
    }

    pub(crate) fn failed(error: AdminError) -> Self {
        Self::after(ready(Err(error)))
    }
}

struct Pager {
    call: RawCall,
    first: usize,
    /// `None` at the end.
    max: Option<usize>,
    /// The ids so far, if pages may be thinned out.
    seen: Option<HashSet<String>>,
    /// How often a page that Keycloak could not write out is asked for again.
    retries: usize,
}

impl Pager {
    fn new(call: RawCall, seen: Option<HashSet<String>>) -> Self {
        Self {
            call,
            first: 0,
            max: Some(PAGE),
            seen,
            retries: 0,
        }
    }

    async fn fetch(&self, max: usize) -> Result<Vec<Box<RawValue>>> {
        let page = self
            .call
            .clone()
            .query("first", self.first)
            .query("max", max);
        for _ in 0..self.retries {
            match page.clone().fetch().await {
                Err(AdminError::BadRequest(words)) if words.starts_with("unknown_error") => {}
                outcome => return outcome,
            }
        }
        page.fetch().await
    }

    async fn next(mut self) -> Result<Option<(Vec<Box<RawValue>>, Self)>> {
        let Some(max) = self.max else {
            if self.first == 0 {
                self.call.confirm_empty().await?;
            }
            return Ok(None);
        };
        let mut items = self.fetch(max).await?;
        let is_full = items.len() == max;
        // Keycloak deletes some of those that it drops, and the later ones then move up. So we
        // advance by no more than what came, and skip what comes again.
        self.first += items.len();
        self.max = match &mut self.seen {
            None => is_full.then_some(PAGE),
            Some(seen) => {
                items.retain(|item| seen.insert(id_of(item)));
                match max {
                    ALL_THE_REST => None,
                    WIDE_PAGE if items.is_empty() => Some(ALL_THE_REST),
                    _ if is_full && !items.is_empty() => Some(PAGE),
                    _ => Some(WIDE_PAGE),
                }
            }
        };
        Ok(Some((items, self)))
    }
}

/// An item with no id is known by its whole text.
fn id_of(item: &RawValue) -> String {
    #[derive(Deserialize)]
    struct Item {
        id: String,
    }
    serde_json::from_str(item.get()).map_or_else(|_| item.get().into(), |item: Item| item.id)
}

impl<T> Listing<T> {
    /// Returns the next item, or `None` at the end of the list.
    pub async fn try_next(&mut self) -> Result<Option<T>, AdminError> {
        self.0.try_next().await
    }

    /// Fetches all the remaining items into memory.
    pub async fn into_vec(self) -> Result<Vec<T>, AdminError> {
        self.0.try_collect().await
    }
}

impl<T> Stream for Listing<T> {
    type Item = Result<T, AdminError>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(cx)
    }
}

impl<T> fmt::Debug for Listing<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listing").finish_non_exhaustive()
    }
}
