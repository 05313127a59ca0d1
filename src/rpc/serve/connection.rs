//! Accepting connections, and closing those that stall or lie idle.

use std::io;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep, sleep_until};

use super::http::Front;

/// How many timeouts a connection may spend between requests, or not taking its response.
const IDLE_TIMEOUTS: u32 = 6;

/// When to give up on one connection. hyper's own timer misses a client that sends nothing,
/// one that reads nothing, and HTTP/2.
struct Watch {
    idle: Duration,
    state: Mutex<State>,
}

struct State {
    open_requests: usize,
    has_asked: bool,
    /// It holds only while no request is open.
    deadline: Instant,
}

impl Watch {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Bytes that arrive earn no time, or headers could trickle in for ever.
    fn note_response(&self) {
        let mut state = self.lock();
        if state.has_asked {
            state.deadline = Instant::now() + self.idle;
        }
    }

    async fn expire(&self) {
        loop {
            let deadline = match &*self.lock() {
                State { open_requests: 0, deadline, .. } => *deadline,
                _ => Instant::now() + self.idle,
            };
            if deadline < Instant::now() {
                return;
            }
            sleep_until(deadline).await;
        }
    }
}

/// A request between its headers and its response.
struct OpenRequest(Arc<Watch>);

impl OpenRequest {
    fn on(watch: &Arc<Watch>) -> Self {
        let mut state = watch.lock();
        (state.open_requests, state.has_asked) = (state.open_requests + 1, true);
        Self(Arc::clone(watch))
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        self.0.note_response();
        self.0.lock().open_requests -= 1;
    }
}

/// A socket that tells its watch when the client has taken more of a response.
struct Watched(TcpStream, Arc<Watch>);

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.0).poll_write(context, bytes));
        self.1.note_response();
        Poll::Ready(written)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}

pub(super) async fn accept(listener: TcpListener, front: Front, timeout: Duration) {
    let front = Arc::new(front);
    loop {
        match listener.accept().await {
            Ok((socket, _)) => drop(tokio::spawn(serve(socket, Arc::clone(&front), timeout))),
            // Out of descriptors, most likely, until other connections end.
            Err(_) => sleep(Duration::from_millis(50)).await,
        }
    }
}

async fn serve(socket: TcpStream, front: Arc<Front>, timeout: Duration) {
    let _ = socket.set_nodelay(true);
    let state = State { open_requests: 0, has_asked: false, deadline: Instant::now() + timeout };
    let watch = Arc::new(Watch { idle: timeout * IDLE_TIMEOUTS, state: Mutex::new(state) });
    let service = hyper::service::service_fn(|request| {
        let (front, open) = (Arc::clone(&front), OpenRequest::on(&watch));
        async move {
            let _open = open;
            front.respond(request).await
        }
    });
    let protocols = auto::Builder::new(TokioExecutor::new());
    let socket = TokioIo::new(Watched(socket, Arc::clone(&watch)));
    let connection = pin!(protocols.serve_connection(socket, service));
    tokio::select! {
        // A request that has arrived is read before the time is looked at.
        biased;
        _ = connection => {}
        () = watch.expire() => {}
    }
}
