//! A resolver's list of tenants, and the edits that are made while it is being read.

use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tower_keycloak::extend::{TenantResolver, async_trait};
use tower_keycloak::{Cause, Config, Refusal, TaskHandle, Tenants};
use tower_keycloak_testkit::{FakeRealm, Token};

use crate::tenants::verify;

type Answer = oneshot::Sender<Vec<(String, Config)>>;

/// Hands each call to the test, which answers when it likes.
struct Remote(mpsc::UnboundedSender<Answer>);

#[async_trait]
impl TenantResolver for Remote {
    async fn tenants(&self) -> Result<Vec<(String, Config)>, Refusal> {
        let (answer, list) = oneshot::channel();
        let _ = self.0.send(answer);
        list.await.map_err(|_| Refusal::new(Cause::Unavailable))
    }
}

/// `Tenants` that follow a resolver, which is always in the middle of a call.
struct Following {
    tenants: Tenants,
    realms: [FakeRealm; 3],
    calls: mpsc::UnboundedReceiver<Answer>,
    call: Option<Answer>,
    _task: tokio::task::JoinHandle<Result<TaskHandle, Refusal>>,
}

impl Following {
    async fn start() -> Self {
        let own = Config::new("http://127.0.0.1:1/realms/own").audience(["api"]);
        let tenants = Tenants::new(&own.timeout(Duration::from_secs(600))).unwrap();
        let (sender, mut calls) = mpsc::unbounded_channel();
        let follower = tenants.clone();
        let task =
            tokio::spawn(async move { follower.follow(Remote(sender), Duration::ZERO).await });
        Self {
            tenants,
            realms: tokio::join!(FakeRealm::start(), FakeRealm::start(), FakeRealm::start()).into(),
            call: calls.recv().await,
            calls,
            _task: task,
        }
    }

    /// Answers with these ids and realms, and waits for the next call.
    async fn answer(&mut self, list: &[(&str, usize)]) {
        let list = list
            .iter()
            .map(|(id, realm)| (id.to_string(), self.realms[*realm].config()));
        self.call.take().unwrap().send(list.collect()).unwrap();
        self.call = self.calls.recv().await;
    }

    fn insert(&self, id: &str, realm: usize) {
        self.tenants
            .insert(id, self.realms[realm].config())
            .unwrap();
    }

    /// The tenant that each realm's tokens count as, or `-`.
    async fn owners(&self) -> Vec<String> {
        let mut owners = Vec::new();
        for realm in &self.realms {
            owners.push(
                match verify(&self.tenants, &realm.sign(Token::user("alice"))).await {
                    Ok(user) => user.origin().tenant_id().unwrap().into(),
                    Err(Cause::WrongIssuer) => "-".into(),
                    Err(cause) => panic!("{cause}"),
                },
            );
        }
        owners
    }
}

#[tokio::test]
async fn an_edit_holds_up_no_other_tenant() {
    let mut app = Following::start().await;
    app.answer(&[("a", 0)]).await;
    app.tenants.remove("unknown");
    app.insert("c", 2);
    app.answer(&[("b", 1)]).await;
    assert_eq!(app.owners().await, ["-", "b", "c"]);
}

#[tokio::test]
async fn an_edit_outlasts_the_answer_that_was_under_way_and_no_other() {
    let mut app = Following::start().await;
    app.answer(&[("a", 0), ("b", 1)]).await;
    app.tenants.remove("a");
    app.insert("b", 2);
    app.answer(&[("a", 0), ("b", 1)]).await;
    assert_eq!(app.owners().await, ["-", "-", "b"]);
    app.answer(&[("a", 0), ("b", 1)]).await;
    assert_eq!(app.owners().await, ["a", "b", "-"]);
}

#[tokio::test]
async fn the_first_answer_undoes_no_edit_either() {
    let mut app = Following::start().await;
    app.tenants.remove("a");
    app.insert("c", 2);
    app.answer(&[("a", 0), ("b", 1)]).await;
    assert_eq!(app.owners().await, ["-", "b", "c"]);
}

#[tokio::test]
async fn an_insert_that_changes_nothing_is_an_edit_and_a_refused_one_is_not() {
    let mut app = Following::start().await;
    app.answer(&[("a", 0), ("b", 1)]).await;
    app.insert("a", 0);
    app.tenants.insert("b", app.realms[0].config()).unwrap_err();
    app.answer(&[]).await;
    assert_eq!(app.owners().await, ["a", "-", "-"]);
}

#[tokio::test]
async fn tenants_trade_realms_in_one_answer() {
    let mut app = Following::start().await;
    app.answer(&[("a", 0), ("b", 1)]).await;
    app.answer(&[("a", 1), ("b", 0)]).await;
    assert_eq!(app.owners().await, ["b", "a", "-"]);
}
