use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryFutureExt, TryStreamExt};
use serde::de::DeserializeOwned;

use crate::{AdminError, RawCall};

const PAGE_SIZE: usize = 100;

/// A [`Stream`] that fetches page after page, to the end of a list.
///
/// Keycloak pages by offset, so an item that is added or removed meanwhile can shift another into
/// two pages or none.
#[must_use = "a listing fetches nothing until it is read"]
pub struct Listing<T>(BoxStream<'static, Result<T, AdminError>>);

impl<T: DeserializeOwned + Send + 'static> Listing<T> {
    pub(crate) fn of(call: RawCall) -> Self {
        Self::after(async { Ok(call) })
    }

    /// For a list whose address takes a call of its own to find.
    pub(crate) fn after(
        call: impl Future<Output = Result<RawCall, AdminError>> + Send + 'static,
    ) -> Self {
        let pages =
            call.map_ok(|call| stream::try_unfold(Some(0), move |first| page(call.clone(), first)));
        let items = pages
            .try_flatten_stream()
            .map_ok(|items| stream::iter(items).map(Ok));
        Self(items.try_flatten().boxed())
    }
}

/// One page, and where the next one starts if there may be one.
async fn page<T: DeserializeOwned>(
    call: RawCall,
    first: Option<usize>,
) -> Result<Option<(Vec<T>, Option<usize>)>, AdminError> {
    let Some(first) = first else {
        return Ok(None);
    };
    let items: Vec<T> = call
        .clone()
        .query("first", first)
        .query("max", PAGE_SIZE)
        .fetch()
        .await?;
    if items.is_empty() && first == 0 {
        call.admin.confirm_empty(call.right).await?;
    }
    let next = (items.len() == PAGE_SIZE).then_some(first + PAGE_SIZE);
    Ok(Some((items, next)))
}

impl<T> Listing<T> {
    /// The next item, or `None` at the end.
    pub async fn try_next(&mut self) -> Result<Option<T>, AdminError> {
        self.0.try_next().await
    }

    /// Every item, in memory.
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
