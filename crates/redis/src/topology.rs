//! Reads the URL.

use std::fmt;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo};
use tower_keycloak_core::ConfigError;

use crate::sentinel::Sentinels;

const SENTINEL_PORT: u16 = 26379;

/// Where the data is.
pub(crate) enum Topology {
    Single(ConnectionInfo),
    /// The nodes that are asked for the others. Never empty.
    Cluster(Vec<ConnectionInfo>),
    Sentinel(Sentinels),
}

/// The message must never quote the URL, which may hold a password.
fn wrong(problem: &str) -> ConfigError {
    ConfigError::new("Redis::new", problem)
}

/// A URL in parts. A URL parser would refuse a list of hosts.
struct Url<'a> {
    scheme: &'a str,
    /// Empty, or with its `@`.
    credentials: &'a str,
    hosts: &'a str,
    path: &'a str,
    query: &'a str,
}

impl<'a> Url<'a> {
    fn split(url: &'a str) -> Self {
        let (url, query) = url.split_once('?').unwrap_or((url, ""));
        let (scheme, rest) = url.split_once("://").unwrap_or(("", url));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (credentials, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
        Self {
            scheme,
            credentials,
            hosts,
            path: path.trim_end_matches('/'),
            query,
        }
    }

    fn parameter(&self, wanted: &str) -> Option<String> {
        form_urlencoded::parse(self.query.as_bytes())
            .find_map(|(name, value)| (name == wanted).then(|| value.into()))
    }

    /// Each host as a server of its own.
    fn nodes(&self, scheme: &str, port: u16, database: &str) -> Option<Vec<ConnectionInfo>> {
        let node = |host: &str| {
            let has_port = host.rsplit(']').next()?.contains(':');
            let port = if has_port { "" } else { &format!(":{port}") };
            format!("{scheme}://{}{host}{port}/{database}", self.credentials)
                .into_connection_info()
                .ok()
        };
        self.hosts.split(',').map(str::trim).map(node).collect()
    }

    fn cluster(&self, scheme: &str) -> Option<Topology> {
        let nodes = self.nodes(scheme, 6379, "");
        // A cluster has database 0 only.
        nodes
            .filter(|_| matches!(self.path, "" | "0"))
            .map(Topology::Cluster)
    }

    fn sentinel(&self, scheme: &str) -> Option<Topology> {
        let (name, database) = self.path.split_once('/').unwrap_or((self.path, ""));
        let nodes = self.nodes(scheme, SENTINEL_PORT, database)?;
        let mut own_login = RedisConnectionInfo::default();
        if let Some(username) = self.parameter("sentinel_username") {
            own_login = own_login.set_username(username);
        }
        if let Some(password) = self.parameter("sentinel_password") {
            own_login = own_login.set_password(password);
        }
        let name = percent_decode_str(name).decode_utf8().ok()?;
        (!name.is_empty()).then(|| {
            Topology::Sentinel(Sentinels {
                name: name.into(),
                nodes,
                own_login,
            })
        })
    }
}

/// The topology, and the timeout if the URL sets one.
pub(crate) fn parse(text: &str) -> Result<(Topology, Option<Duration>), ConfigError> {
    let url = Url::split(text);
    let topology = match url.scheme.split_once('+') {
        Some((scheme, "cluster")) => url
            .cluster(scheme)
            .ok_or("the URL must look like redis+cluster://host:6379,host:6379"),
        Some((scheme, "sentinel")) => url
            .sentinel(scheme)
            .ok_or("the URL must look like redis+sentinel://host:26379,host:26379/NAME"),
        _ => text.into_connection_info().map(Topology::Single).or(Err(
            "the URL must look like redis://host:6379 or rediss://host:6380; \
             for several hosts, use redis+cluster:// or redis+sentinel://",
        )),
    };
    let timeout = url.parameter("timeout_ms").map(|text| match text.parse() {
        Ok(milliseconds @ 1..) => Ok(Duration::from_millis(milliseconds)),
        _ => Err(wrong("timeout_ms must be a whole number above zero")),
    });
    Ok((topology.map_err(wrong)?, timeout.transpose()?))
}

impl Topology {
    fn nodes(&self) -> &[ConnectionInfo] {
        match self {
            Self::Single(node) => std::slice::from_ref(node),
            Self::Cluster(nodes) | Self::Sentinel(Sentinels { nodes, .. }) => nodes,
        }
    }

    pub(crate) fn uses_tls(&self) -> bool {
        let is_tls = |node: &ConnectionInfo| matches!(node.addr(), ConnectionAddr::TcpTls { .. });
        self.nodes().iter().any(is_tls)
    }
}

/// The hosts, without credentials.
impl fmt::Debug for Topology {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts = self.nodes().iter().map(|node| node.addr().to_string());
        f.debug_list().entries(hosts).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_host_gets_the_credentials_and_a_port() {
        let (cluster, timeout) =
            parse("rediss+cluster://app:p%40ss,word@a,b:7001,[::1]?timeout_ms=250").unwrap();
        assert_eq!(
            format!("{cluster:?}"),
            r#"["a:6379", "b:7001", "::1:6379"]"#
        );
        assert_eq!(timeout, Some(Duration::from_millis(250)));
        assert!(cluster.uses_tls());
        for node in cluster.nodes() {
            assert_eq!(node.redis_settings().password(), Some("p@ss,word"));
        }

        let url = "redis+sentinel://:data@a,b:5000/my%20primary/3?sentinel_password=own";
        let Ok((Topology::Sentinel(sentinels), None)) = parse(url) else {
            panic!("not read as Sentinel")
        };
        assert_eq!(sentinels.name, "my primary");
        assert_eq!(sentinels.nodes[0].addr().to_string(), "a:26379");
        assert_eq!(sentinels.nodes[1].redis_settings().db(), 3);
        assert_eq!(sentinels.own_login.password(), Some("own"));
    }

    #[test]
    fn a_wrong_url_is_explained_and_not_quoted() {
        for (url, advice) in [
            ("redis://:secret@a:1,b:2", "redis+cluster://"),
            ("redis+cluster://:secret@", "redis+cluster://"),
            ("redis+cluster://:secret@a:1,", "redis+cluster://"),
            ("redis+cluster://:secret@a:port", "redis+cluster://"),
            ("redis+cluster://:secret@a:1/2", "redis+cluster://"),
            ("http+cluster://:secret@a:1", "redis+cluster://"),
            ("redis+sentinel://:secret@a:1", "/NAME"),
            ("redis+sentinel://:secret@a:1/name/x", "/NAME"),
            ("redis://:secret@a?timeout_ms=2s", "timeout_ms"),
            ("redis://:secret@a?timeout_ms=0", "timeout_ms"),
            ("", "redis://"),
        ] {
            let problem = parse(url).unwrap_err().to_string();
            assert!(
                problem.contains(advice) && !problem.contains("secret"),
                "{url}: {problem}"
            );
        }
    }
}
