//! As much of a browser as a login takes: cookies and redirects. Like a real one, it shares
//! cookies among the ports of a host.

use std::collections::BTreeMap;

use reqwest::Url;

use crate::{Answer, Call, Realm, Tokens};

// RFC 7636, appendix B.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

/// The authorization code flow with PKCE, as an application in the browser runs it.
pub struct PkceLogin<'a> {
    pub issuer: &'a str,
    pub client: &'a str,
    pub redirect_uri: &'a str,
}

impl PkceLogin<'_> {
    /// The URL of Keycloak's login page.
    pub fn page(&self) -> String {
        let page = format!("{}/protocol/openid-connect/auth", self.issuer);
        let query = [
            ("client_id", self.client),
            ("response_type", "code"),
            ("redirect_uri", self.redirect_uri),
            ("code_challenge", CHALLENGE),
            ("code_challenge_method", "S256"),
        ];
        Url::parse_with_params(&page, query).unwrap().into()
    }

    /// Logs the user in, and returns the call that redeems the code.
    pub async fn redemption(&self, user: &str, secret: Option<&str>) -> Call {
        let callback = Browser::default().log_in(&self.page(), user).await;
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("client_id", self.client),
            ("code", callback.rsplit_once("code=").unwrap().1),
            ("redirect_uri", self.redirect_uri),
            ("code_verifier", VERIFIER),
        ];
        form.extend(secret.map(|secret| ("client_secret", secret)));
        Call::post(format!("{}/protocol/openid-connect/token", self.issuer)).form(&form)
    }
}

impl Realm {
    /// Returns the tokens that a web example at `url` would get for this user's browser login.
    pub async fn browser_login(&self, client: &str, url: &str, user: &str) -> Tokens {
        let login = PkceLogin {
            issuer: &self.issuer,
            client,
            redirect_uri: &format!("{url}/auth/callback"),
        };
        let secret = format!("{client}-secret");
        let redemption = login.redemption(user, Some(&secret)).await;
        redemption.send().await.expect(200).parse()
    }
}

#[derive(Debug, Clone, Default)]
pub struct Browser {
    pub cookies: BTreeMap<String, String>,
}

impl Browser {
    pub fn with_cookies(&self, call: Call) -> Call {
        let pairs: Vec<_> = self
            .cookies
            .iter()
            .map(|(name, value)| format!("{name}={value}"))
            .collect();
        if pairs.is_empty() {
            call
        } else {
            call.header("cookie", pairs.join("; "))
        }
    }

    pub async fn send(&mut self, call: Call) -> Answer {
        let answer = self.with_cookies(call).send().await;
        for line in answer.headers.get_all("set-cookie") {
            let line = line.to_str().unwrap();
            let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
            if line.contains("Max-Age=0") {
                self.cookies.remove(name);
            } else {
                self.cookies.insert(name.into(), value.into());
            }
        }
        answer
    }

    /// One page navigation, without following its redirect.
    pub async fn navigate(&mut self, url: &str) -> Answer {
        self.send(
            Call::get(url)
                .header("accept", "text/html")
                .header("sec-fetch-mode", "navigate"),
        )
        .await
    }

    /// Follows redirects, and gives the last address with its answer.
    pub async fn follow(&mut self, url: &str) -> (String, Answer) {
        let mut url = Url::parse(url).unwrap();
        for _ in 0..10 {
            let answer = self.navigate(url.as_str()).await;
            if !(300..400).contains(&answer.status) {
                return (url.into(), answer);
            }
            url = url.join(answer.header("location")).unwrap();
        }
        panic!("a redirect loop through {url}");
    }

    /// Goes through an application's whole login, and gives its callback's answer.
    pub async fn log_in_to(&mut self, login_route: &str, user: &str) -> Answer {
        let to_keycloak = self.navigate(login_route).await.expect(303);
        let callback = self.log_in(to_keycloak.header("location"), user).await;
        self.navigate(&callback).await
    }

    /// Logs in at Keycloak's page, unless already logged in, and gives the address it sends us to.
    pub async fn log_in(&mut self, login_url: &str, user: &str) -> String {
        let mut answer = self.navigate(login_url).await;
        if answer.status == 200 {
            let action = answer
                .text
                .split(" action=\"")
                .nth(1)
                .and_then(|rest| rest.split('"').next());
            let action = action.map_or(login_url.into(), |action| action.replace("&amp;", "&"));
            let form = [
                ("username", user),
                ("password", &format!("{user}-password")),
            ];
            answer = self.send(Call::post(action).form(&form)).await;
        }
        assert!((300..400).contains(&answer.status), "{answer:?}");
        answer.header("location").into()
    }
}
