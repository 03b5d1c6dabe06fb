//! One connection to the data, whatever the topology.

use std::io;
use std::time::Duration;

use futures_util::future::select_ok;
use redis::aio::{MultiplexedConnection, PubSub};
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionInfo, FromRedisValue, RedisError, RedisResult,
};
use tower_keycloak_core::TaskHandle;
use tower_keycloak_core::internal::spawn_owned;

use crate::sentinel::Sentinel;
use crate::topology::Topology;

const SENTINEL_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct Connection {
    commands: Commands,
    /// Where a subscriber can listen. A cluster passes each message to all of its nodes.
    nodes: Vec<ConnectionInfo>,
    /// A task that ends once Sentinel no longer names this server.
    confirmation: Option<(TaskHandle, tokio::sync::watch::Sender<()>)>,
}

enum Commands {
    Server(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    pub(crate) async fn open(topology: &Topology, timeout: Duration) -> RedisResult<Self> {
        let mut confirmation = None;
        let (commands, nodes) = match topology {
            Topology::Single(node) => {
                let connection = within(timeout, connect_to(node)).await?;
                (Commands::Server(connection), vec![node.clone()])
            }
            Topology::Cluster(nodes) => {
                let connection = connect_to_cluster(nodes, timeout).await?;
                (Commands::Cluster(connection), nodes.clone())
            }
            Topology::Sentinel(sentinels) => {
                let (sentinel, primary, connection) = within(timeout, sentinels.connect()).await?;
                let (is_named, until_dropped) = tokio::sync::watch::channel(());
                let watched = primary.clone();
                let task = spawn_owned(async move {
                    while_named(sentinel, &watched, timeout).await;
                    drop(until_dropped);
                });
                confirmation = Some((task, is_named));
                (Commands::Server(connection), vec![primary])
            }
        };
        Ok(Self {
            commands,
            nodes,
            confirmation,
        })
    }

    pub(crate) fn is_current(&self) -> bool {
        let confirmation = self.confirmation.as_ref();
        confirmation.is_none_or(|(_, is_named)| !is_named.is_closed())
    }

    pub(crate) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match &self.commands {
            Commands::Server(server) => command.query_async(&mut server.clone()).await,
            Commands::Cluster(cluster) => command.query_async(&mut cluster.clone()).await,
        }
    }

    /// A connection of its own, to the first node that answers.
    pub(crate) async fn subscribe(&self, channels: &[String]) -> RedisResult<PubSub> {
        let attempts = self.nodes.iter().map(|node| {
            Box::pin(async move {
                let mut listener = Client::open(node.clone())?.get_async_pubsub().await?;
                for channel in channels {
                    listener.subscribe(channel).await?;
                }
                Ok(listener)
            })
        });
        select_ok(attempts).await.map(|(first, _)| first)
    }
}

/// After a failover, the old primary takes writes for some seconds more and then loses them. Its
/// answers do not show that, so we keep asking.
async fn while_named(mut sentinel: Sentinel, primary: &ConnectionInfo, timeout: Duration) {
    loop {
        tokio::time::sleep(SENTINEL_INTERVAL).await;
        let named = within(timeout, sentinel.primary()).await;
        if !named.is_ok_and(|named| named.addr() == primary.addr()) {
            return;
        }
    }
}

/// The caller sets the time limit.
pub(crate) async fn connect_to(node: &ConnectionInfo) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(None)
        .set_response_timeout(None);
    Client::open(node.clone())?
        .get_multiplexed_async_connection_with_config(&config)
        .await
}

async fn connect_to_cluster(
    nodes: &[ConnectionInfo],
    timeout: Duration,
) -> RedisResult<ClusterConnection> {
    // The client waits for every node, and one that hangs must leave time for the command.
    let client = ClusterClient::builder(nodes.to_vec())
        .connection_timeout(timeout / 4)
        .response_timeout(timeout)
        .retries(4)
        .min_retry_wait(10)
        .max_retry_wait(100)
        .build()?;
    within(timeout.saturating_mul(2), client.get_async_connection()).await
}

pub(crate) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = RedisResult<T>>,
) -> RedisResult<T> {
    let late = |_| {
        io::Error::new(
            io::ErrorKind::TimedOut,
            format!("no answer within {limit:?}"),
        )
    };
    tokio::time::timeout(limit, work).await.map_err(late)?
}

pub(crate) fn problem(text: impl Into<String>) -> RedisError {
    io::Error::other(text.into()).into()
}
