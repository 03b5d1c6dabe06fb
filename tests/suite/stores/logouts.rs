//! A logout is in the store before it is answered.

use axum::Router;
use tower_keycloak::accounts::{Accounts, LegacyTokens, SqlUserStore, UserStore, Written};
use tower_keycloak::login::{BrowserLogin, Sessions, TokenBackend};
use tower_keycloak::oauth::OAuthClient;
use tower_keycloak::revocation::{
    BackchannelLogout, FeedHandle, FeedStatus, Revocation, RevocationList, RevocationSharing,
};
use tower_keycloak::{Cause, Config, Validator};
use tower_keycloak_core::internal::SourceView;
use tower_keycloak_testkit::{FakeRealm, Outage, Token};
use tower_keycloak_tests::{
    Browser, Call, Keycloak, Logs, OLD_PASSWORD, TestDatabase, legacy_account, settle,
};

use super::{Replica, Servers, on_every_store};
use crate::browser_app::routes;

const KEY: &str = "a key of at least thirty-two characters";

on_every_store!(
    a_copied_cookie_stays_refused_after_a_restart,
    a_legacy_refresh_token_stays_refused_after_a_restart,
);

/// Dropping the handle right after an answer leaves the list no time to write, as a kill would.
async fn start(servers: &Servers, config: Config) -> (Config, FeedHandle) {
    let list = RevocationList::new();
    let sharing = RevocationSharing::new(servers.connect(), &list).spawn();
    assert_eq!(sharing.started().await, FeedStatus::Working);
    (config.revocations(list), sharing)
}

async fn a_copied_cookie_stays_refused_after_a_restart(servers: Servers) {
    let keycloak = Keycloak::mock().await;
    let realm = keycloak.realm_with(|realm| {
        realm["clients"][0]["standardFlowEnabled"] = true.into();
        realm["clients"][0]["redirectUris"] = ["http://127.0.0.1/auth/callback"].into();
    });
    let realm = realm.await;
    let start = async || {
        let (config, sharing) = start(&servers, realm.config("api")).await;
        let login = BrowserLogin::builder(&Validator::new(&config).unwrap(), "http://127.0.0.1");
        let login = login.sessions(Sessions::in_cookies([KEY]));
        (routes(&login.build().unwrap()), sharing)
    };
    let (app, sharing) = start().await;
    let (url, mut browser) = (
        tower_keycloak_tests::serve(app.clone()).await,
        Browser::default(),
    );
    let page = browser.navigate(&format!("{url}/auth/login")).await;
    let callback = browser.log_in(page.header("location"), "alice").await;
    browser
        .navigate(&callback.replace("http://127.0.0.1", &url))
        .await;
    let session = async |app| {
        browser
            .with_cookies(Call::get("/auth/session"))
            .to(app)
            .await
    };
    let csrf_token = session(&app).await.expect(200).string("csrf_token");

    // Keycloak is not told, so only the store can remember.
    let fake = keycloak.mock.as_ref().unwrap();
    fake.set_outage(Some(Outage::Html));
    let logout = Call::post("/auth/logout").header("x-csrftoken", csrf_token);
    let answer = browser.with_cookies(logout).to(&app).await;
    drop(sharing);
    assert!(answer.text.contains("logged out here"), "{}", answer.text);
    fake.set_outage(None);

    let (restarted, _sharing) = start().await;
    session(&restarted).await.expect(401);
}

async fn a_legacy_refresh_token_stays_refused_after_a_restart(servers: Servers) {
    let database = TestDatabase::sqlite();
    let users = SqlUserStore::open(&database.connect()).await.unwrap();
    let written = users.insert(&legacy_account("ada@x.test")).await;
    assert_eq!(written.unwrap(), Written::Done);
    let start = async || {
        let (config, sharing) = start(&servers, Config::new("http://127.0.0.1:1/realms/x")).await;
        let accounts = Accounts::builder(&config, users.clone()).use_keycloak(false);
        let accounts = accounts.legacy_tokens(LegacyTokens::new(KEY));
        (accounts.build().unwrap(), sharing)
    };
    let (accounts, sharing) = start().await;
    let log_in = async || accounts.login("ada@x.test", OLD_PASSWORD).await.unwrap();
    let (ended, kept) = (log_in().await, log_in().await);
    let [ended, kept] = [&ended, &kept].map(|tokens| tokens.refresh_token().unwrap());
    accounts.logout(ended).await.unwrap();
    drop(sharing);

    let (restarted, _sharing) = start().await;
    let refusal = restarted.refresh(ended).await.unwrap_err();
    assert_eq!(refusal.cause(), Cause::Revoked);
    restarted.refresh(kept).await.unwrap();
}

#[tokio::test]
async fn logouts_through_keycloak_are_stored_before_they_are_answered() {
    let servers = Servers::Sql(TestDatabase::sqlite());
    let realm = Keycloak::mock().await.realm().await;
    for ends_the_session in [true, false] {
        let (config, sharing) = start(&servers, realm.config("api")).await;
        let (client, tokens) = (
            OAuthClient::new(&config).unwrap(),
            realm.login("api", "alice").await,
        );
        match ends_the_session {
            true => client.logout(&tokens.refresh_token).await.unwrap(),
            false => client.revoke(&tokens.refresh_token).await.unwrap(),
        }
        drop(sharing);
        let (config, _sharing) = start(&servers, realm.config("api")).await;
        let restarted = Validator::new(&config).unwrap();
        let refusal = restarted.validate(&tokens.access_token).await.unwrap_err();
        assert_eq!(refusal.status(), 401);
    }

    let servers = Servers::Sql(TestDatabase::sqlite());
    let realm = FakeRealm::start().await;
    let replica = Replica::start(&realm, servers.connect()).await;
    let app = Router::new().route(
        "/",
        BackchannelLogout::new(&replica.validator)
            .unwrap()
            .clients(["spa"])
            .route(),
    );
    let events = serde_json::json!({"http://schemas.openid.net/event/backchannel-logout": {}});
    let logout = Token::user("alice")
        .claim("typ", "Logout")
        .claim("aud", "spa");
    let logout = realm.sign(logout.claim("sid", "s1").claim("events", events));
    Call::post("/")
        .form(&[("logout_token", &logout)])
        .to(&app)
        .await
        .expect(200);
    let noted = SourceView(replica.list.clone()).records();
    drop(replica);
    let restarted = SourceView(Replica::start(&realm, servers.connect()).await.list).records();
    assert!(!noted.is_empty() && noted.iter().all(|record| restarted.contains(record)));
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/test"]
async fn a_logout_waits_for_a_slow_store_and_not_for_a_failing_one() {
    let (realm, mut servers) = (Keycloak::mock().await.realm().await, Servers::redis().await);
    let list = RevocationList::new();
    let _sharing = RevocationSharing::new(servers.connect(), &list).spawn();
    let Servers::Redis(server) = &mut servers else {
        unreachable!()
    };
    server.set_frozen(true);
    list.revoke(Revocation::session("issuer", "session"));
    tokio::select! {
        outcome = list.flush() => panic!("it did not wait: {outcome:?}"),
        () = settle() => server.set_frozen(false),
    }
    list.flush().await.unwrap();
    assert_eq!(
        server.command(&["ZCARD", "tower-keycloak:v1:revocations"]),
        "1"
    );

    server.kill();
    let (logs, tokens) = (Logs::capture(), realm.login("api", "alice").await);
    let client = OAuthClient::new(&realm.config("api").revocations(list.clone())).unwrap();
    client.logout(&tokens.refresh_token).await.unwrap();
    assert!(logs.lines_with("would forget this logout")[0].contains("WARN"));
    assert_eq!(list.flush().await.unwrap_err().status(), 503);
}
