//! As much of a browser as a login takes: cookies and redirects. Like a real one, it shares
//! cookies among the ports of a host.

use std::collections::BTreeMap;

use reqwest::Url;

use crate::{Answer, Call};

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
