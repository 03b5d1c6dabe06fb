//! One way to make a request, whether to a router or over a socket.

use std::cell::RefCell;

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderMap, Request, request};
use reqwest::ClientBuilder;
use serde_json::Value;
use tower::ServiceExt;

thread_local! {
    // Each test has its own thread and runtime, and connections die with their runtime.
    static CLIENT: RefCell<reqwest::Client> = RefCell::new(builder().build().unwrap());
}

fn builder() -> ClientBuilder {
    reqwest::Client::builder()
        .redirect(reqwest::redirect::Policy::none())
        .tls_certs_only([])
        .no_proxy()
}

pub fn client() -> reqwest::Client {
    CLIENT.with_borrow(Clone::clone)
}

/// Changes the client of this test's calls, so that it trusts a certificate, say.
pub fn use_client(change: impl FnOnce(ClientBuilder) -> ClientBuilder) {
    CLIENT.set(change(builder()).build().unwrap());
}

pub struct Call {
    head: request::Builder,
    body: String,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Call {
    pub fn new(method: &str, uri: impl AsRef<str>) -> Self {
        Self {
            head: Request::builder().method(method).uri(uri.as_ref()),
            body: String::new(),
        }
    }

    pub fn get(uri: impl AsRef<str>) -> Self {
        Self::new("GET", uri)
    }

    pub fn post(uri: impl AsRef<str>) -> Self {
        Self::new("POST", uri)
    }

    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.head = self.head.header(name, value.as_ref());
        self
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("authorization", format!("Bearer {token}"))
    }

    pub fn body(mut self, content_type: &str, body: impl Into<String>) -> Self {
        self.body = body.into();
        self.header("content-type", content_type)
    }

    pub fn json(self, body: Value) -> Self {
        self.body("application/json", body.to_string())
    }

    pub fn form(self, fields: &[(&str, &str)]) -> Self {
        let url = reqwest::Url::parse_with_params("http://localhost", fields).unwrap();
        self.body(
            "application/x-www-form-urlencoded",
            url.query().unwrap_or_default(),
        )
    }

    pub fn into_request(self) -> Request<String> {
        self.head.body(self.body).unwrap()
    }

    pub async fn to(self, router: &Router) -> Answer {
        Answer::read(router.clone().oneshot(self.into_request()).await.unwrap()).await
    }

    pub async fn send(self) -> Answer {
        let response = client()
            .execute(self.into_request().try_into().unwrap())
            .await
            .unwrap();
        Answer::read(axum::http::Response::from(response).map(Body::new)).await
    }
}

impl Answer {
    pub async fn read(response: axum::response::Response) -> Self {
        let (head, body) = response.into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
        Self {
            status: head.status.as_u16(),
            headers: head.headers,
            text: String::from_utf8_lossy(&body).into(),
        }
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text);
        self
    }

    #[track_caller]
    pub fn expect_error(self, status: u16, error: &str) -> Self {
        assert_eq!(
            (self.status, self.json()["error"].as_str()),
            (status, Some(error))
        );
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    pub fn parse<T: serde::de::DeserializeOwned>(&self) -> T {
        serde_json::from_value(self.json()).unwrap()
    }

    #[track_caller]
    pub fn string(&self, field: &str) -> String {
        self.json()[field]
            .as_str()
            .unwrap_or_else(|| panic!("no {field}: {self:?}"))
            .into()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }
}
