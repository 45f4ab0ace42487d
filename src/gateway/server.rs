//! Connections: how many there may be, how slow, and how they end.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{Sleep, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::reply::Refusal;
use super::{Gateway, api};
use crate::config;
use crate::problem::{Problem, Result};
use crate::telemetry::events;
use crate::telemetry::logs::Throttle;

const MOST_HEAD_BYTES: usize = 64 << 10;
/// How many clients past the limit are told so. Further ones are only closed.
const MOST_TURNED_AWAY: usize = 256;
const LINGER: Duration = Duration::from_millis(500);

/// Raises this process's soft limit, as far as the hard one allows. The usual one is below our default number of clients.
pub fn allow_open_files(wanted: u64) {
    let limit = getrlimit(Resource::Nofile);
    if limit.current.is_some_and(|current| current < wanted) {
        setrlimit(Resource::Nofile, Rlimit { current: Some(wanted.min(limit.maximum.unwrap_or(wanted))), ..limit })
            .ok();
    }
}

pub fn listen(config: &config::Gateway) -> Result<(TcpListener, SocketAddr)> {
    allow_open_files((config.max_clients + MOST_TURNED_AWAY + 1024) as u64);
    let bind = || {
        let socket = if config.listen.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true).and_then(|()| socket.bind(config.listen))?;
        let listener = socket.listen(4096)?;
        listener.local_addr().map(|address| (listener, address))
    };
    bind().map_err(|error| {
        Problem::setup(format!("cannot listen on {}", config.listen))
            .cause(error)
            .fix("change gateway.listen, or give --listen")
    })
}

/// Ends once `stop` is cancelled and every connection has had its answer.
pub async fn serve(listener: TcpListener, gateway: Arc<Gateway>, stop: &CancellationToken) {
    let (most, complaints) = (gateway.context.config.max_clients, Throttle::default());
    let (places, apologies) = (Arc::new(Semaphore::new(most)), Arc::new(Semaphore::new(MOST_TURNED_AWAY)));
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        match (accepted, places.clone().try_acquire_owned()) {
            (Ok((stream, _)), Ok(place)) => {
                let conversation = converse(stream, gateway.clone(), stop.child_token());
                tokio::spawn(async { (conversation.await, place) });
            }
            (Ok((stream, _)), Err(_)) => {
                let apology = apologies.clone().try_acquire_owned();
                drop(apology.map(|apology| tokio::spawn(async { drop((turn_away(stream).await, apology)) })));
            }
            (Err(error), _) => {
                let problem = Problem::runtime("cannot accept a client").cause(error);
                events::hindered(&problem.fix("raise the limit on open files"), &complaints);
                sleep(Duration::from_millis(50)).await;
            }
        }
    }
    drop(listener);
    places.acquire_many(most as u32).await.ok();
}

async fn converse(stream: TcpStream, gateway: Arc<Gateway>, stop: CancellationToken) {
    let patience = gateway.context.config.client_timeout;
    stream.set_nodelay(true).ok();
    let mut client = Client { stream, patience, stuck: None };
    let service = service_fn(|request| {
        let gateway = gateway.clone();
        async move { Ok::<_, Infallible>(api::answer(&gateway, request).await) }
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(patience).max_buf_size(MOST_HEAD_BYTES);
    // Otherwise hyper copies each answer to a buffer that the connection keeps, at its largest size.
    builder.writev(true);
    // A client's leaving must not end its write halfway: the record holds its room until Kafka has answered.
    builder.half_close(true);
    {
        let mut connection = pin!(builder.serve_connection(TokioIo::new(&mut client), service));
        if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            connection.await.ok();
        }
    }
    close(client.stream).await;
}

async fn turn_away(mut stream: TcpStream) {
    let body = Refusal::unavailable("the gateway has gateway.max_clients connections already; nothing was written")
        .json()
        .to_string();
    let response = format!(
        "HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/problem+json\r\nretry-after: 1\r\n\
         connection: close\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    timeout(LINGER, stream.write_all(response.as_bytes())).await.ok();
    close(stream).await;
}

/// Closing a socket that has unread bytes resets it, and the client could lose its answer.
async fn close(mut stream: TcpStream) {
    stream.shutdown().await.ok();
    timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await.ok();
}

/// Gives up on a client that does not take its answer. hyper times only the reading of heads.
struct Client {
    stream: TcpStream,
    patience: Duration,
    /// From when a write first had to wait, until the answer is out.
    stuck: Option<Pin<Box<Sleep>>>,
}

impl AsyncRead for Client {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Client {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, patience, stuck } = &mut *self;
        let written = Pin::new(stream).poll_write_vectored(context, parts);
        if written.is_ready() {
            return written;
        }
        ready!(stuck.get_or_insert_with(|| Box::pin(sleep(*patience))).as_mut().poll(context));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stuck = None;
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
