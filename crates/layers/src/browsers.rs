//! Reads what browsers put in a request.

use http::header::{COOKIE, SEC_WEBSOCKET_VERSION, UPGRADE};
use http::{HeaderMap, Method};

/// Each cookie's name and value. One that is not text is another application's, and is skipped.
pub fn cookies(headers: &HeaderMap) -> impl Iterator<Item = (&str, &str)> {
    let lines = headers.get_all(COOKIE).iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    pairs.filter_map(|pair| str::from_utf8(pair.trim_ascii()).ok()?.split_once('='))
}

/// Whether it opens a WebSocket. Over HTTP/2 that has no `Upgrade`.
pub fn is_socket(headers: &HeaderMap) -> bool {
    headers.contains_key(UPGRADE) || headers.contains_key(SEC_WEBSOCKET_VERSION)
}

/// Whether another site could do harm by causing this request with the user's cookie.
pub fn can_change_things(method: &Method, headers: &HeaderMap) -> bool {
    !matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS) || is_socket(headers)
}
