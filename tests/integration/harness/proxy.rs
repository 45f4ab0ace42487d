//! Stands between pgflush and Postgres, and scripts the awkward failures.

use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    None,
    /// Connections that carry anything in this time never carry anything again, and are not closed.
    Silence,
    /// The next flush commits, and its connection closes in place of the reply. Then the trouble ends.
    LoseCommitReply,
    /// The next row that a gateway reads is read, and the trouble becomes `HoldingRow`.
    HoldRow,
    /// That read ends only when this does.
    HoldingRow,
}

pub struct Proxy {
    pub port: u16,
    pub trouble: Arc<watch::Sender<Trouble>>,
}

impl Proxy {
    pub async fn to(port: u16) -> Self {
        let (listener, trouble) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(watch::Sender::new(Trouble::None)));
        let proxy = Self { port: listener.local_addr().unwrap().port(), trouble: trouble.clone() };
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(carry(client, port, trouble.clone()));
            }
        });
        proxy
    }
}

async fn carry(mut client: TcpStream, port: u16, trouble: Arc<watch::Sender<Trouble>>) -> std::io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let (mut request, mut reply, mut loses_reply) = (vec![0; 1 << 16], vec![0; 1 << 16], false);
    let mut has_read_row = false;
    loop {
        let (bytes, to_server) = tokio::select! {
            read = client.read(&mut request) => (&request[..read?], true),
            read = server.read(&mut reply) => (&reply[..read?], false),
        };
        if bytes.is_empty() || (loses_reply && !to_server) {
            return Ok(());
        }
        if *trouble.borrow() == Trouble::Silence {
            return std::future::pending().await;
        }
        let holds = |text: &str| memchr::memmem::find(bytes, text.as_bytes()).is_some();
        if to_server && holds("UPDATE pgflush.offsets") && holds("COMMIT") {
            loses_reply =
                *trouble.borrow() == Trouble::LoseCommitReply && trouble.send_replace(Trouble::None) != Trouble::None;
        }
        has_read_row |= to_server && holds("SELECT (SELECT ARRAY[");
        if to_server && holds("COMMIT") && std::mem::take(&mut has_read_row) && *trouble.borrow() == Trouble::HoldRow {
            trouble.send_replace(Trouble::HoldingRow);
            trouble.subscribe().wait_for(|trouble| *trouble != Trouble::HoldingRow).await.ok();
        }
        if to_server { &mut server } else { &mut client }.write_all(bytes).await?;
    }
}
