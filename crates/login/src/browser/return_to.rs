use url::{Position, Url};

const MAX_BYTES: usize = 2048;

/// A path, with its query and fragment, that a browser resolves to this site.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct ReturnTo(String);

impl ReturnTo {
    /// Resolves `wanted` as a browser would. `None` if it leads elsewhere.
    pub(crate) fn new(site: &Url, wanted: &str) -> Option<Self> {
        let url = Some(wanted)
            .filter(|wanted| (1..=MAX_BYTES).contains(&wanted.len()))
            .and_then(|wanted| site.join(wanted).ok());
        // A `blob:` URL has the origin of the URL that it wraps.
        let own = url.filter(|url| url.origin() == site.origin() && url.scheme() == site.scheme());
        // `/.//host` resolves to a path that starts with `//`, which in turn means another host.
        let path = own
            .as_ref()
            .map(|url| &url[Position::BeforePath..])
            .filter(|path| !path.starts_with("//"))?;
        let path = match is_under(prefix_of(site), path) {
            true => path.to_owned(),
            // The link came from a page that does not know the prefix.
            false if wanted.starts_with('/') => format!("{}{path}", prefix_of(site)),
            false => return None,
        };
        (path.len() <= MAX_BYTES).then_some(Self(path))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

/// The public URL's path, with no trailing slash.
pub(super) fn prefix_of(site: &Url) -> &str {
    site.path().trim_end_matches('/')
}

pub(super) fn is_under(prefix: &str, path: &str) -> bool {
    let rest = path.strip_prefix(prefix);
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_site_is_returned_to() {
        let site = Url::parse("https://app.example").unwrap();
        let resolve =
            |wanted: &str| ReturnTo::new(&site, wanted).map_or_else(String::new, |own| own.0);
        for own in ["/", "/tasks?sort=due&q=a%20b#top", "/a//b"] {
            assert_eq!(resolve(own), own);
        }
        assert_eq!(resolve("https://app.example/é\r\n x"), "/%C3%A9%20x");
        for elsewhere in [
            "https://evil.example/x",
            "http://app.example/x",
            "https://app.example:8443/x",
            "https://app.example@evil.example/x",
            "//evil.example",
            "/\\evil.example",
            "/\t/evil.example",
            "/.//evil.example",
            "/x/..//evil.example",
            "https://app.example//evil.example",
            "javascript:alert(1)",
            "blob:https://app.example/x",
            &format!("/{}", "é".repeat(1000)),
        ] {
            assert_eq!(resolve(elsewhere), "", "{elsewhere}");
        }
    }

    #[test]
    fn nothing_leads_out_of_the_public_urls_path() {
        let site = Url::parse("https://app.example/portal/").unwrap();
        for (wanted, resolved) in [
            ("/portal/page?x=1", Some("/portal/page?x=1")),
            ("/portal", Some("/portal")),
            ("/page", Some("/portal/page")),
            ("/portal-two", Some("/portal/portal-two")),
            ("/portal/%2e%2e/other", Some("/portal/other")),
            ("https://app.example/other", None),
            ("../other", None),
            ("//evil.example/portal", None),
        ] {
            let found = ReturnTo::new(&site, wanted);
            assert_eq!(found.as_ref().map(ReturnTo::as_str), resolved, "{wanted}");
        }
    }
}
