//! The HTTP client for each URL.
//!
//! Plain HTTP is allowed to loopback because it never leaves the machine. A proxy or a DNS server
//! would undo that, and reqwest sets both for a whole client, so each way has a client of its own.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::sync::{Arc, OnceLock};

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::{Certificate, Client};
use url::Url;

use super::error::explain;
use crate::config::file;
use crate::config::urls::is_loopback;

pub(super) const USER_AGENT: &str = concat!("tower-keycloak/", env!("CARGO_PKG_VERSION"));

#[derive(Debug, Clone)]
pub(crate) enum Clients {
    /// The application's, for every URL.
    Given {
        client: Client,
        has_user_agent: bool,
    },
    Own(Arc<OwnClients>),
}

/// Each client is made at its first use, since that reads the system's certificates.
#[derive(Debug, Default)]
pub(crate) struct OwnClients {
    extra_roots: Vec<Certificate>,
    by_route: [OnceLock<Result<Client, String>>; 3],
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    /// Through the environment's proxy, if it has one.
    Remote,
    /// No proxy. A container network may still give `*.localhost` an IP address of its own.
    Local,
    /// No proxy and no DNS.
    Loopback,
}

impl Clients {
    pub(crate) fn given(client: Client) -> Self {
        Self::Given {
            // reqwest shows a client's default headers in no other way.
            has_user_agent: format!("{client:?}").contains("\"user-agent\""),
            client,
        }
    }

    /// Clients that trust the system's authorities, and those in this PEM file.
    pub(crate) fn own(ca_file: Option<&Path>) -> Result<Self, String> {
        Ok(Self::Own(Arc::new(OwnClients {
            extra_roots: ca_file.map(read_roots).transpose()?.unwrap_or_default(),
            ..OwnClients::default()
        })))
    }

    pub(super) fn send_a_user_agent(&self) -> bool {
        match self {
            Self::Given { has_user_agent, .. } => *has_user_agent,
            Self::Own(_) => true,
        }
    }

    pub(super) fn for_url(&self, url: &Url, allow_http: bool) -> Result<&Client, String> {
        let own = match self {
            Self::Given { client, .. } => return Ok(client),
            Self::Own(own) => own,
        };
        let route = match is_loopback(url) {
            false => Route::Remote,
            true if allow_http || url.scheme() == "https" => Route::Local,
            true => Route::Loopback,
        };
        let client = own.by_route[route as usize].get_or_init(|| own.build(route));
        client.as_ref().map_err(Clone::clone)
    }
}

impl OwnClients {
    fn build(&self, route: Route) -> Result<Client, String> {
        let builder = || {
            let builder = Client::builder()
                .user_agent(USER_AGENT)
                .redirect(reqwest::redirect::Policy::none());
            match route {
                Route::Remote => builder,
                Route::Local | Route::Loopback => {
                    builder.no_proxy().dns_resolver(LocalNames(route))
                }
            }
        };
        let roots = || self.extra_roots.clone();
        // Only TLS needs the system's certificates, which a bare container image lacks.
        let with_system_roots = match route {
            Route::Loopback => None,
            Route::Remote | Route::Local => builder().tls_certs_merge(roots()).build().ok(),
        };
        with_system_roots
            .map_or_else(|| builder().tls_certs_only(roots()).build(), Ok)
            .map_err(|error| explain(&error))
    }
}

fn read_roots(path: &Path) -> Result<Vec<Certificate>, String> {
    let roots = Certificate::from_pem_bundle(file::read_text(path)?.as_bytes()).unwrap_or_default();
    let usable = Client::builder().tls_certs_only(roots.clone()).build();
    if roots.is_empty() || usable.is_err() {
        return Err(format!(
            "{} must hold certificates in PEM, each from a line -----BEGIN CERTIFICATE-----",
            path.display()
        ));
    }
    Ok(roots)
}

/// Many systems do not resolve `*.localhost`, though RFC 6761 makes it loopback.
struct LocalNames(Route);

impl Resolve for LocalNames {
    fn resolve(&self, name: Name) -> Resolving {
        let asks_the_system = self.0 == Route::Local || name.as_str() == "localhost";
        Box::pin(async move {
            let mut found = Vec::new();
            if asks_the_system && let Ok(all) = tokio::net::lookup_host((name.as_str(), 0)).await {
                found.extend(all);
            }
            if found.is_empty() {
                let loopback: [IpAddr; 2] =
                    [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
                found.extend(loopback.map(|address| SocketAddr::new(address, 0)));
            }
            Ok(Box::new(found.into_iter()) as Addrs)
        })
    }
}
