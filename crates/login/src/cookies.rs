//! Our cookies' names and attributes.

use std::time::Duration;

use axum::http::header::{CACHE_CONTROL, COOKIE, SET_COOKIE};
use axum::http::{HeaderMap, HeaderValue};
use cookie::{Cookie, SameSite};

#[derive(Debug, Clone)]
pub(crate) struct CookieRules {
    /// With its `__Host-` prefix, if it has one.
    name: String,
    secure: bool,
}

impl CookieRules {
    pub(crate) fn new(name: &str, secure: bool) -> Self {
        // With the prefix, no other host and no plain-HTTP page can set one of our cookies.
        let prefix = if secure { "__Host-" } else { "" };
        Self {
            name: format!("{prefix}{name}"),
            secure,
        }
    }

    /// Returns our cookies in the request, each as its name's suffix and its value.
    pub(crate) fn read<'h>(
        &self,
        headers: &'h HeaderMap,
    ) -> impl Iterator<Item = (&'h str, &'h str)> {
        let lines = headers.get_all(COOKIE).iter();
        let pairs = lines.flat_map(|line| pairs_of(line.as_bytes()));
        let ours = pairs.filter_map(|pair| pair.trim_ascii().strip_prefix(self.name.as_bytes()));
        ours.filter_map(|rest| str::from_utf8(rest).ok()?.split_once('='))
    }

    pub(crate) fn get<'h>(&self, headers: &'h HeaderMap, suffix: &str) -> Option<&'h str> {
        self.read(headers)
            .find(|(own, _)| *own == suffix)
            .map(|(_, value)| value)
    }

    pub(crate) fn set(&self, suffix: &str, value: &str, lifetime: Duration) -> SetCookie {
        let cookie = Cookie::build((format!("{}{suffix}", self.name), value))
            .path("/")
            .http_only(true)
            .secure(self.secure)
            .same_site(SameSite::Lax)
            .max_age(lifetime.try_into().unwrap_or_default());
        SetCookie(cookie.to_string())
    }

    pub(crate) fn remove(&self, suffix: &str) -> SetCookie {
        self.set(suffix, "", Duration::ZERO)
    }
}

/// Splits a `Cookie` header. A session in cookies is some 4 KB, which is slow to search byte by byte.
fn pairs_of(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ends = memchr::memchr_iter(b';', line).chain([line.len()]);
    ends.scan(0, |start, end| {
        line.get(std::mem::replace(start, end + 1)..end)
    })
}

pub(crate) struct SetCookie(String);

pub(crate) fn add_cookies(headers: &mut HeaderMap, cookies: Vec<SetCookie>) {
    for mut value in cookies
        .into_iter()
        .filter_map(|cookie| HeaderValue::try_from(cookie.0).ok())
    {
        value.set_sensitive(true);
        headers.append(SET_COOKIE, value);
        // A shared cache would hand the cookie to the next visitor.
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }
}
