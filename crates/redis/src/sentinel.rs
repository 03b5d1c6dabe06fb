//! Asks Sentinel where the primary is.
//!
//! The Redis client's own support asks one sentinel after another, so one that hangs would use up
//! the whole timeout.

use std::time::Duration;

use futures_util::future::select_ok;
use redis::aio::MultiplexedConnection;
use redis::{ConnectionAddr, ConnectionInfo, RedisConnectionInfo, RedisResult, Value, cmd};

use crate::connection::{connect_to, problem, within};

const CHECK_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct Sentinels {
    /// The name under which they know the primary.
    pub(crate) name: String,
    /// Their addresses, with the credentials and database of the primary. Never empty.
    pub(crate) nodes: Vec<ConnectionInfo>,
    pub(crate) own_login: RedisConnectionInfo,
}

/// An open connection to one sentinel.
struct Sentinel {
    connection: MultiplexedConnection,
    name: String,
    node: ConnectionInfo,
}

impl Sentinels {
    /// The first server that a sentinel names, that answers, and that does not call itself a replica.
    pub(crate) async fn connect(&self) -> RedisResult<(ConnectionInfo, MultiplexedConnection)> {
        let attempts = self.nodes.iter().map(|node| {
            Box::pin(async move {
                let (_, primary) = self.ask(node).await?;
                let mut connection = connect_to(&primary).await?;
                // Our user may not be allowed to run `ROLE`. The first write then reveals a
                // replica.
                let role: RedisResult<Vec<Value>> = cmd("ROLE").query_async(&mut connection).await;
                if role.is_ok_and(|role| role.first() == Some(&Value::BulkString("slave".into()))) {
                    return Err(problem("Sentinel names a replica as the primary"));
                }
                Ok((primary, connection))
            })
        });
        select_ok(attempts).await.map(|(first, _)| first)
    }

    /// Ends when a sentinel names another primary. While none answers, the primary stays.
    ///
    /// After a failover, the old primary takes writes for some seconds more and then loses them.
    /// Its answers do not show that, so we keep asking.
    pub(crate) async fn failover_from(&self, primary: &ConnectionAddr, timeout: Duration) {
        let mut open: Option<Sentinel> = None;
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            let answer = within(timeout, async {
                match open.take() {
                    Some(mut sentinel) => sentinel.primary().await.map(|named| (sentinel, named)),
                    None => {
                        let questions = self.nodes.iter().map(|node| Box::pin(self.ask(node)));
                        select_ok(questions).await.map(|(first, _)| first)
                    }
                }
            });
            match answer.await {
                Ok((sentinel, named)) if named.addr() == primary => open = Some(sentinel),
                Ok(_) => return,
                Err(_) => {}
            }
        }
    }

    /// Sentinels often share the primary's password, but one that has none refuses any.
    async fn ask(&self, node: &ConnectionInfo) -> RedisResult<(Sentinel, ConnectionInfo)> {
        match self.ask_as(node, self.own_login.clone()).await {
            Err(error) if error.code() == Some("NOAUTH") => {
                let login = node.redis_settings().clone().set_db(0);
                self.ask_as(node, login).await
            }
            answer => answer,
        }
    }

    async fn ask_as(
        &self,
        node: &ConnectionInfo,
        login: RedisConnectionInfo,
    ) -> RedisResult<(Sentinel, ConnectionInfo)> {
        let mut sentinel = Sentinel {
            connection: connect_to(&node.clone().set_redis_settings(login)).await?,
            name: self.name.clone(),
            node: node.clone(),
        };
        let primary = sentinel.primary().await?;
        Ok((sentinel, primary))
    }
}

impl Sentinel {
    async fn primary(&mut self) -> RedisResult<ConnectionInfo> {
        let named: Option<(String, u16)> = cmd("SENTINEL")
            .arg("GET-MASTER-ADDR-BY-NAME")
            .arg(&self.name)
            .query_async(&mut self.connection)
            .await?;
        let unknown = || problem(format!("Sentinel knows no primary named {:?}", self.name));
        let named = named.ok_or_else(unknown)?;
        let mut address = self.node.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut address
        {
            (*host, *port) = named;
        }
        Ok(self.node.clone().set_addr(address))
    }
}
