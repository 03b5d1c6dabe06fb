//! Counts the round trips between a client and a server on loopback.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// A port in front of a server. It runs until the test's runtime ends.
pub struct RoundTrips {
    pub port: u16,
    count: Arc<AtomicUsize>,
}

impl RoundTrips {
    pub async fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let this = Self {
            port: listener.local_addr().unwrap().port(),
            count: Arc::default(),
        };
        let count = this.count.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(forward(client, port, count.clone()));
            }
        });
        this
    }

    /// Returns how often a client has begun to send since the last call: at first, or after a reply.
    pub fn take(&self) -> usize {
        self.count.swap(0, SeqCst)
    }
}

async fn forward(mut client: TcpStream, port: u16, count: Arc<AtomicUsize>) -> io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut request, mut reply, mut awaits_reply) = (vec![0; 65_536], vec![0; 65_536], false);
    loop {
        let (to, bytes) = tokio::select! {
            length = client.read(&mut request) => {
                let bytes = &request[..length?];
                count.fetch_add(usize::from(!awaits_reply && !bytes.is_empty()), SeqCst);
                awaits_reply = true;
                (&mut server, bytes)
            }
            length = server.read(&mut reply) => {
                awaits_reply = false;
                (&mut client, &reply[..length?])
            }
        };
        if bytes.is_empty() {
            return Ok(());
        }
        to.write_all(bytes).await?;
    }
}
