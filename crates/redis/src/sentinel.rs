//! Asks Sentinel where the primary is.
//!
//! The Redis client's own support asks one sentinel after another, so one that hangs would use up
//! the whole timeout.

use futures_util::future::select_ok;
use redis::aio::MultiplexedConnection;
use redis::{ConnectionAddr, ConnectionInfo, RedisConnectionInfo, RedisResult, cmd};

use crate::connection::{connect_to, problem};

pub(crate) struct Sentinels {
    /// The name under which they know the primary.
    pub(crate) name: String,
    /// Their addresses, with the credentials and database of the primary. Never empty.
    pub(crate) nodes: Vec<ConnectionInfo>,
    pub(crate) own_login: RedisConnectionInfo,
}

/// An open connection to one sentinel.
pub(crate) struct Sentinel {
    connection: MultiplexedConnection,
    name: String,
    node: ConnectionInfo,
}

impl Sentinels {
    /// The first primary that a sentinel names and that answers, with that sentinel.
    pub(crate) async fn connect(
        &self,
    ) -> RedisResult<(Sentinel, ConnectionInfo, MultiplexedConnection)> {
        let attempts = self.nodes.iter().map(|node| {
            Box::pin(async move {
                let (sentinel, primary) = self.ask(node).await?;
                let connection = connect_to(&primary).await?;
                Ok((sentinel, primary, connection))
            })
        });
        select_ok(attempts).await.map(|(first, _)| first)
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
    pub(crate) async fn primary(&mut self) -> RedisResult<ConnectionInfo> {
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
