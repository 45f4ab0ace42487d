//! An HTTP client that costs little beside the server that it measures, and can send a request in parts.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::problem::{Problem, Result};

const PATIENCE: Duration = Duration::from_secs(600);

/// One connection, which is kept alive.
pub struct Http(pub TcpStream);

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Http {
    pub async fn connect(address: &str) -> Result<Self> {
        let stream = TcpStream::connect(address).await.map_err(failed)?;
        stream.set_nodelay(true).map_err(failed)?;
        Ok(Self(stream))
    }

    pub async fn ask(&mut self, method: &str, path: &str, headers: &[(&str, &str)], body: &str) -> Result<Answer> {
        let headers = String::from_iter(headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")));
        let length = body.len();
        self.send(&format!(
            "{method} {path} HTTP/1.1\r\n{headers}host: localhost\r\ncontent-length: {length}\r\n\r\n{body}"
        ))
        .await?;
        self.answer().await
    }

    pub async fn send(&mut self, text: &str) -> Result<()> {
        self.0.write_all(text.as_bytes()).await.map_err(failed)
    }

    /// One that has a body must give its length.
    pub async fn answer(&mut self) -> Result<Answer> {
        let read = async {
            let mut bytes = Vec::with_capacity(1024);
            while self.0.read_buf(&mut bytes).await? > 0 {
                if let Some(answer) = Answer::parse(&bytes)? {
                    return Ok(answer);
                }
            }
            Err(io::Error::other("the connection was closed"))
        };
        tokio::time::timeout(PATIENCE, read).await.map_err(failed)?.map_err(failed)
    }
}

impl Answer {
    /// `None` until it is whole.
    fn parse(bytes: &[u8]) -> io::Result<Option<Self>> {
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut response = httparse::Response::new(&mut headers);
        let httparse::Status::Complete(end) = response.parse(bytes).map_err(io::Error::other)? else { return Ok(None) };
        let length = response.headers.iter().find(|header| header.name == "content-length");
        let length = length.and_then(|header| str::from_utf8(header.value).ok()?.parse().ok()).unwrap_or(0);
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let status = response.code.unwrap_or_default();
        Ok(bytes.get(end..end + length).map(|body| Self { status, head: text(&bytes[..end]), body: text(body) }))
    }

    /// By its name in lower case.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }
}

/// The status and the body of a GET.
pub async fn http(address: &str, path: &str) -> Result<(u16, String)> {
    let answer = Http::connect(address).await?.ask("GET", path, &[], "").await?;
    Ok((answer.status, answer.body))
}

fn failed(cause: impl std::fmt::Display) -> Problem {
    Problem::runtime("an HTTP request got no answer").cause(cause)
}
