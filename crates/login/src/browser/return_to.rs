use url::{Position, Url};

const MAX_BYTES: usize = 2048;

/// A path, with its query and fragment, that a browser resolves to this site.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct ReturnTo(String);

impl ReturnTo {
    /// Resolves `wanted` as a browser would. Whatever leads elsewhere becomes `/`.
    pub(crate) fn new(site: &Url, wanted: &str) -> Self {
        let url = Some(wanted)
            .filter(|wanted| wanted.len() <= MAX_BYTES)
            .and_then(|wanted| site.join(wanted).ok());
        // A `blob:` address has the origin of what it wraps.
        let own = url.filter(|url| url.origin() == site.origin() && url.scheme() == site.scheme());
        // `/.//host` resolves to a path that starts with `//`, which in turn means another host.
        let path = own
            .as_ref()
            .map(|url| &url[Position::BeforePath..])
            .filter(|path| !path.starts_with("//"));
        Self(
            path.filter(|path| path.len() <= MAX_BYTES)
                .unwrap_or("/")
                .into(),
        )
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_site_is_returned_to() {
        let site = Url::parse("https://app.example").unwrap();
        let resolve = |wanted: &str| ReturnTo::new(&site, wanted).0;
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
            assert_eq!(resolve(elsewhere), "/", "{elsewhere}");
        }
    }
}
