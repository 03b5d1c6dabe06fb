//! The checks that need no token.

use serde::Deserialize;
use tower_keycloak::admin::Method;
use tower_keycloak_core::internal::{Reply, parse_url};

use super::Doctor;
use super::report::{Problem, problem};

#[derive(Deserialize)]
struct Discovery {
    issuer: String,
}

impl Doctor {
    async fn discover(&self, realm_url: &str) -> Result<Reply, Problem> {
        let failed = |found, fix: &str| problem(format!("a realm at {realm_url}"), found, fix);
        let mut url = parse_url(realm_url).map_err(|error| failed(error, "correct the URL"))?;
        url.set_path(&format!("{}/.well-known/openid-configuration", url.path()));
        let transport = &self.realm.transport;
        let reply = transport.send(transport.request(Method::GET, url)).await;
        reply.map_err(|error| match (error.to_string(), error.advice()) {
            (words, Some(advice)) => failed(words.replace(&format!("; {advice}"), ""), advice),
            (words, None) => failed(
                words,
                "start Keycloak, or correct its URL; KEYCLOAK_INTERNAL_URL is for one that only this service uses",
            ),
        })
    }

    async fn has_realm(&self, server: &str, name: &str) -> bool {
        let reply = self.discover(&format!("{server}/realms/{name}")).await;
        reply.is_ok_and(|reply| serde_json::from_slice::<Discovery>(&reply.body).is_ok())
    }

    /// Whether there is a realm to ask more of.
    pub(super) async fn check_server(&mut self) -> bool {
        let realm_url = self.realm.backend.to_string();
        let expected = format!("a realm at {realm_url}");
        let discovery = match self.discover(&realm_url).await {
            Err(problem) => Err(problem),
            Ok(reply) => match serde_json::from_slice::<Discovery>(&reply.body) {
                Ok(discovery) => Ok(discovery),
                Err(_) => Err(self.explain_missing_realm(expected, &reply).await),
            },
        };
        let announced = match discovery {
            Ok(discovery) => discovery.issuer,
            Err(problem) => {
                self.report.fail("reachability", problem);
                return false;
            }
        };
        self.report.ok("reachability", &realm_url);

        let is_internal = self.realm.backend != self.realm.public;
        let (issuer, found) = (
            self.realm.issuer.clone(),
            format!("asked at this host name, Keycloak calls itself {announced}"),
        );
        if self.realm.is_issuer(&announced) {
            let all: Vec<_> = self.realm.issuers().collect();
            self.report.ok("issuer", all.join(", also known as "));
        } else if is_internal {
            let found =
                format!("{found}, so introspection and refresh fail for every public token");
            let fix = "start Keycloak with --hostname set to its full public URL, or set Realm settings > General > Frontend URL";
            self.report.fail_if(
                self.asks_about_tokens(),
                "issuer",
                problem(issuer, found, fix),
            );
        } else {
            let fix = format!(
                "set KEYCLOAK_ISSUER={announced}, and put the URL that this service uses in KEYCLOAK_INTERNAL_URL"
            );
            self.report.fail("issuer", problem(issuer, found, fix));
            return false;
        }

        self.check_aliases().await;

        match tokio::time::timeout(self.realm.transport.timeout(), self.validator.ready()).await {
            Ok(()) => self
                .report
                .ok("keys", "the realm publishes a signing key that we can use"),
            Err(_) => self.report.fail(
                "keys",
                problem(
                    "an RSA, EC or Ed25519 signing key",
                    "none in time",
                    "Realm settings > Keys",
                ),
            ),
        }
        true
    }

    fn asks_about_tokens(&self) -> bool {
        self.introspects() || self.parts.revocation || self.parts.browser_login.is_some()
    }

    /// The service asks about each token at that token's own host name.
    async fn check_aliases(&mut self) {
        let others = self
            .realm
            .issuers()
            .map(|issuer| &self.realm.for_issuer(issuer).backend);
        let mut others: Vec<_> = others
            .filter(|url| **url != self.realm.backend)
            .cloned()
            .collect();
        others.dedup();
        for url in others {
            let problem = match self.discover(url.as_str()).await {
                Ok(reply) if serde_json::from_slice::<Discovery>(&reply.body).is_ok() => continue,
                Ok(reply) => problem(
                    format!("a realm at {url}"),
                    format!("{}, and no discovery document", reply.status),
                    "correct KEYCLOAK_ISSUER_ALIASES",
                ),
                Err(problem) => problem,
            };
            self.report
                .fail_if(self.asks_about_tokens(), "issuer aliases", problem);
        }
    }

    async fn explain_missing_realm(&self, expected: String, reply: &Reply) -> Problem {
        let realm_url = self.realm.backend.as_str();
        let (server, name) = realm_url.rsplit_once("/realms/").unwrap_or((realm_url, ""));
        let (other, advice) = match server.strip_suffix("/auth") {
            Some(bare) => (bare.to_owned(), "this Keycloak has no /auth prefix"),
            None => (
                format!("{server}/auth"),
                "this Keycloak has an /auth prefix",
            ),
        };
        if self.has_realm(server, "master").await {
            let found = format!(
                "Keycloak is there, but has no realm {:?}",
                self.realm.name()
            );
            problem(
                expected,
                found,
                "use a name from the console's Manage realms; letter case counts",
            )
        } else if self.has_realm(&other, name).await || self.has_realm(&other, "master").await {
            problem(expected, advice, format!("use {other}/realms/{name}"))
        } else {
            problem(
                expected,
                format!("{}, and no discovery document", reply.status),
                "correct the URL; a proxy may be answering for Keycloak",
            )
        }
    }
}
