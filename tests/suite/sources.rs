//! An application's own source of credentials.

use axum::http::StatusCode;
use axum::http::request::Parts;
use tower_keycloak::extend::{Amendments, CredentialSource, Lookup, async_trait};
use tower_keycloak::{AuthLayer, Refusal, SecretString, Validator};
use tower_keycloak_testkit::{Outage, Token};
use tower_keycloak_tests::Call;

use crate::layers::{behind, routes};

#[tokio::test]
async fn a_source_may_wait_and_amend_the_response() {
    struct Stored;

    #[async_trait]
    impl CredentialSource for Stored {
        fn find<'r>(&self, _: &'r Parts) -> Lookup<'r> {
            Lookup::Later
        }

        async fn fetch(
            &self,
            request: &mut Parts,
            response: &mut Amendments,
        ) -> Result<Option<SecretString>, Refusal> {
            tokio::task::yield_now().await;
            response.push(|head| {
                let refused = head.extensions.get::<Refusal>().is_some();
                head.status = if refused {
                    StatusCode::SEE_OTHER
                } else {
                    StatusCode::ACCEPTED
                };
            });
            Ok(request.uri.query().map(Into::into))
        }
    }

    let (realm, app) = behind(|layer| layer.source(Stored)).await;
    let token = realm.sign(Token::user("alice"));
    assert_eq!(
        Call::get(format!("/me?{token}"))
            .to(&app)
            .await
            .expect(202)
            .text,
        "alice"
    );
    Call::get("/me").to(&app).await.expect(303);
}

#[tokio::test]
async fn a_source_is_asked_again_after_a_401_alone() {
    /// With one token, it leaves `fetch_again` to the trait.
    struct One(String);
    struct Two(String, String);

    #[async_trait]
    impl CredentialSource for One {
        fn find<'r>(&self, _: &'r Parts) -> Lookup<'r> {
            Lookup::Later
        }

        async fn fetch(
            &self,
            _: &mut Parts,
            _: &mut Amendments,
        ) -> Result<Option<SecretString>, Refusal> {
            Ok(Some(self.0.as_str().into()))
        }
    }

    #[async_trait]
    impl CredentialSource for Two {
        fn find<'r>(&self, _: &'r Parts) -> Lookup<'r> {
            Lookup::Later
        }

        async fn fetch(
            &self,
            _: &mut Parts,
            _: &mut Amendments,
        ) -> Result<Option<SecretString>, Refusal> {
            Ok(Some(self.0.as_str().into()))
        }

        async fn fetch_again(
            &self,
            _: &mut Parts,
            _: &mut Amendments,
            _: Refusal,
        ) -> Result<Option<SecretString>, Refusal> {
            Ok(Some(self.1.as_str().into()))
        }
    }

    let realm = crate::keys::quick_realm().await;
    let auth = AuthLayer::new(Validator::new(&realm.config()).unwrap()).optional();
    let status = async |auth| Call::get("/maybe").to(&routes().layer(auth)).await.status;
    let good = realm.sign(Token::user("alice"));
    assert_eq!(status(auth.clone().source(One("junk".into()))).await, 401);
    assert_eq!(
        status(auth.clone().source(Two("junk".into(), good.clone()))).await,
        200
    );
    assert_eq!(
        status(auth.clone().source(tower_keycloak::TokenSources::new())).await,
        200
    );

    realm.keycloak().set_outage(Some(Outage::Down));
    let undecided = realm.sign(Token::user("alice").header("kid", "new"));
    assert_eq!(status(auth.source(Two(undecided, good))).await, 503);
}
