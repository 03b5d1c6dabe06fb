//! What the tower layers would do: find the token, validate it, and render a refusal.

use std::fmt;
use std::pin::Pin;

use actix_web::dev::Payload;
use actix_web::http::StatusCode;
use actix_web::http::header::AUTHORIZATION;
use actix_web::web::Data;
use actix_web::{FromRequest, HttpRequest, HttpResponse, ResponseError};
use tower_keycloak::{Cause, Principal, Refusal, Validator};

/// A handler that takes this runs only for a valid token.
pub struct User(pub Principal);

impl FromRequest for User {
    type Error = Refused;
    type Future = Pin<Box<dyn Future<Output = Result<Self, Refused>>>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let request = request.clone();
        Box::pin(async move {
            let validator = request.app_data::<Data<Validator>>();
            let validator = validator.ok_or_else(|| Refusal::new(Cause::MissingAuthLayer))?;
            Ok(Self(validator.validate(bearer_token(&request)?).await?))
        })
    }
}

fn bearer_token(request: &HttpRequest) -> Result<&[u8], Refusal> {
    let mut headers = request.headers().get_all(AUTHORIZATION);
    let first = headers.next().map(|header| header.as_bytes());
    if headers.next().is_some() {
        return Err(Refusal::new(Cause::SeveralCredentials));
    }
    match first.and_then(|header| header.split_at_checked("Bearer ".len())) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"Bearer ") => Ok(token.trim_ascii()),
        _ => Err(Refusal::new(Cause::MissingCredential)),
    }
}

/// A refusal as an error of actix-web, so that handlers can use `?` on the library's checks.
#[derive(Debug)]
pub struct Refused(Refusal);

impl From<Refusal> for Refused {
    fn from(refusal: Refusal) -> Self {
        Self(refusal)
    }
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.message())
    }
}

// actix-web has its own version of the `http` crate, so the response is copied part by part.
impl ResponseError for Refused {
    fn status_code(&self) -> StatusCode {
        StatusCode::from_u16(self.0.status().as_u16()).unwrap_or(StatusCode::UNAUTHORIZED)
    }

    fn error_response(&self) -> HttpResponse {
        let (parts, body) = self.0.clone().into_http_response().into_parts();
        let mut response = HttpResponse::build(self.status_code());
        for (name, value) in &parts.headers {
            response.append_header((name.as_str(), value.as_bytes()));
        }
        response.body(body)
    }
}
