//! Reads what browsers put in a request.

use http::header::{COOKIE, HOST, ORIGIN, SEC_WEBSOCKET_VERSION, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method};

/// Returns each cookie's name and value. A cookie that is not UTF-8 belongs to another application,
/// and is skipped.
pub fn cookies(headers: &HeaderMap) -> impl Iterator<Item = (&str, &str)> {
    let lines = headers.get_all(COOKIE).iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    pairs.filter_map(|pair| str::from_utf8(pair.trim_ascii()).ok()?.split_once('='))
}

/// Returns whether the request opens a WebSocket. Over HTTP/2 that is a `CONNECT` with no
/// `Upgrade`.
pub fn opens_socket(request: &Parts) -> bool {
    matches!(request.method, Method::GET | Method::CONNECT)
        && (request.headers.contains_key(UPGRADE)
            || request.headers.contains_key(SEC_WEBSOCKET_VERSION))
}

/// Whether another site could do harm by causing this request with the user's cookie.
pub fn can_change_things(request: &Parts) -> bool {
    !matches!(request.method, Method::GET | Method::HEAD | Method::OPTIONS) || opens_socket(request)
}

/// Returns whether a page of another origin caused the request. A request from a client that is not
/// a browser has neither `Sec-Fetch-Site` nor `Origin`, and is not cross-origin.
///
/// `public_origin` is our own origin, if it is known, since a proxy may have rewritten `Host`. A
/// WebSocket must then name exactly that origin, scheme included, since it can carry no CSRF token.
pub fn is_cross_origin(request: &Parts, public_origin: Option<&str>) -> bool {
    let header = |name: &str| request.headers.get(name).map(HeaderValue::as_bytes);
    let origin = header(ORIGIN.as_str());
    match public_origin {
        Some(ours) if origin == Some(ours.as_bytes()) => return false,
        Some(_) if opens_socket(request) => return true,
        _ => {}
    }
    // Not every browser sends Sec-Fetch-Site with a WebSocket, but all send Origin.
    match (header("sec-fetch-site"), origin) {
        (Some(site), _) => !matches!(site, b"same-origin" | b"none"),
        (None, Some(origin)) => {
            let authority = request.uri.authority().map(|host| host.as_str().as_bytes());
            let theirs = origin
                .strip_prefix(b"https://")
                .or(origin.strip_prefix(b"http://"));
            theirs.is_none() || theirs != authority.or(header(HOST.as_str()))
        }
        (None, None) => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_pages_and_other_clients_are_not_cross_origin() {
        let (site, ours, inner) = ("sec-fetch-site", "https://app.example", "http://inner:80");
        let socket = ("upgrade", "websocket");
        // The answer where our public origin is unknown, and where it is known.
        let cases: [(&[_], _); 12] = [
            (&[], [false, false]),
            (&[(site, "same-origin")], [false, false]),
            (&[(site, "none")], [false, false]),
            (&[(site, "same-site"), ("origin", inner)], [true, true]),
            (&[("origin", inner)], [false, false]),
            (&[("origin", ours)], [true, false]),
            (&[("origin", "null")], [true, true]),
            (
                &[("origin", "https://other.example/inner:80")],
                [true, true],
            ),
            (&[socket], [false, true]),
            (&[socket, ("origin", inner)], [false, true]),
            (&[socket, ("origin", ours)], [true, false]),
            (&[socket, ("origin", "https://other.example")], [true, true]),
        ];
        for (headers, expected) in cases {
            let start = http::Request::get("/").header(HOST, "inner:80");
            let request = headers.iter().fold(start, |request, (name, value)| {
                request.header(*name, *value)
            });
            let (request, ()) = request.body(()).unwrap().into_parts();
            let answers = [None, Some(ours)].map(|known| is_cross_origin(&request, known));
            assert_eq!(answers, expected, "{headers:?}");
        }
    }
}
