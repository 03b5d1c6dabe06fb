use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

/// An SMTP server on loopback that keeps what it is sent. It ends with its test's runtime.
pub struct SmtpSink {
    port: u16,
    messages: Arc<Mutex<Vec<String>>>,
}

impl SmtpSink {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let sink = Self {
            port: listener.local_addr().unwrap().port(),
            messages: Arc::default(),
        };
        let messages = sink.messages.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(converse(stream, messages.clone()));
            }
        });
        sink
    }

    /// A realm's `smtpServer`.
    pub fn settings(&self) -> Value {
        json!({"host": "127.0.0.1", "port": self.port.to_string(), "from": "keycloak@example.test"})
    }

    pub fn messages_to(&self, address: &str) -> Vec<String> {
        let messages = self.messages.lock().unwrap();
        messages
            .iter()
            .filter(|message| message.contains(&format!("To: {address}")))
            .cloned()
            .collect()
    }
}

async fn converse(mut stream: TcpStream, messages: Arc<Mutex<Vec<String>>>) -> std::io::Result<()> {
    let (reader, mut writer) = stream.split();
    let mut lines = BufReader::new(reader).lines();
    writer.write_all(b"220 sink\r\n").await?;
    while let Some(command) = lines.next_line().await? {
        if command == "DATA" {
            writer.write_all(b"354 go on\r\n").await?;
            let mut message = String::new();
            while let Some(line) = lines.next_line().await?.filter(|line| line != ".") {
                message += &(line + "\n");
            }
            messages.lock().unwrap().push(message);
        }
        writer
            .write_all(if command == "QUIT" {
                b"221 bye\r\n"
            } else {
                b"250 ok\r\n"
            })
            .await?;
    }
    Ok(())
}
