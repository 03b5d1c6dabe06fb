use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

/// One address in front of servers on loopback, as a load balancer or a DNS name is. It runs until
/// the test's runtime ends.
pub struct Relay {
    pub port: u16,
    target: Arc<AtomicU16>,
    silence: watch::Sender<()>,
}

impl Relay {
    pub async fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Self {
            port: listener.local_addr().unwrap().port(),
            target: Arc::new(port.into()),
            silence: watch::Sender::default(),
        };
        let (target, silence) = (relay.target.clone(), relay.silence.clone());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(forward(client, target.load(SeqCst), silence.subscribe()));
            }
        });
        relay
    }

    /// Leads new connections to another server. Open ones stay where they are.
    pub fn switch_to(&self, port: u16) {
        self.target.store(port, SeqCst);
    }

    /// Open connections stay open, and carry nothing more.
    pub fn silence_open_connections(&self) {
        self.silence.send_replace(());
    }
}

async fn forward(mut client: TcpStream, port: u16, mut silence: watch::Receiver<()>) {
    let Ok(mut server) = TcpStream::connect(("127.0.0.1", port)).await else {
        return;
    };
    let _ = (client.set_nodelay(true), server.set_nodelay(true));
    tokio::select! {
        biased;
        _ = silence.changed() => {}
        _ = tokio::io::copy_bidirectional(&mut client, &mut server) => return,
    }
    drop(server);
    std::future::pending().await
}
