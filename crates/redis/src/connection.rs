//! One connection to the data, whatever the topology.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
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

use crate::topology::Topology;

pub(crate) struct Connection {
    commands: Commands,
    /// Where a subscriber can listen. A cluster passes each message to all of its nodes.
    nodes: Vec<ConnectionInfo>,
    /// Set by the watcher, once Sentinel names another server.
    has_failed_over: Arc<AtomicBool>,
    _watcher: Option<TaskHandle>,
}

enum Commands {
    Server(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    pub(crate) async fn open(topology: &Topology, timeout: Duration) -> RedisResult<Self> {
        let (has_failed_over, mut _watcher) = (Arc::<AtomicBool>::default(), None);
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
                let (primary, connection) = within(timeout, sentinels.connect()).await?;
                let (sentinels, address) = (sentinels.clone(), primary.addr().clone());
                let has_failed_over = has_failed_over.clone();
                _watcher = Some(spawn_owned(async move {
                    sentinels.failover_from(&address, timeout).await;
                    has_failed_over.store(true, Relaxed);
                }));
                (Commands::Server(connection), vec![primary])
            }
        };
        Ok(Self {
            commands,
            nodes,
            has_failed_over,
            _watcher,
        })
    }

    pub(crate) fn is_current(&self) -> bool {
        !self.has_failed_over.load(Relaxed)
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
