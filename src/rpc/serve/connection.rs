//! Accepts TCP connections, and closes those that stall or stay idle.
//!
//! Each connection has one deadline. A new connection must send the headers of its first request
//! within the timeout. After that, the deadline moves whenever a response is ready or the client
//! accepts more of one. It does not apply while a request is open, since `http.rs` times the body,
//! and a call may take as long as it needs.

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

use super::http::HttpHandler;

/// How long a connection may be idle between requests, or leave its response unread, as a multiple
/// of the timeout.
const IDLE_TIMEOUTS: u32 = 6;
/// The pause after a failure to accept, so that a lasting failure does not become a busy loop.
const ACCEPT_RETRY_WAIT: Duration = Duration::from_millis(50);

/// The timer that decides when to close one connection. hyper's own timer does not cover a client
/// that sends nothing, a client that reads nothing, or HTTP/2.
struct IdleTimer {
    /// The time that the connection gets after each sign of progress.
    idle: Duration,
    state: Mutex<TimerState>,
}

struct TimerState {
    /// HTTP/2 allows several at once.
    open_requests: usize,
    /// Whether the headers of any request have arrived.
    has_asked: bool,
    /// When to close the connection. It applies only while no request is open.
    deadline: Instant,
}

impl IdleTimer {
    fn lock(&self) -> MutexGuard<'_, TimerState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Extends the deadline, because a response is ready or part of one was sent.
    ///
    /// Incoming bytes never extend it, or a client could keep a connection forever by sending its
    /// headers slowly. Nor do bytes that are sent before the first request.
    fn note_response(&self) {
        let mut state = self.lock();
        if state.has_asked {
            state.deadline = Instant::now() + self.idle;
        }
    }

    /// Completes once the deadline has passed with no request open.
    async fn expire(&self) {
        loop {
            let deadline = match &*self.lock() {
                TimerState { open_requests: 0, deadline, .. } => *deadline,
                _ => Instant::now() + self.idle,
            };
            if deadline < Instant::now() {
                return;
            }
            sleep_until(deadline).await;
        }
    }
}

/// A guard that counts a request as open, from the arrival of its headers until its response is
/// ready.
struct OpenRequest(Arc<IdleTimer>);

impl OpenRequest {
    fn on(timer: &Arc<IdleTimer>) -> Self {
        let mut state = timer.lock();
        (state.open_requests, state.has_asked) = (state.open_requests + 1, true);
        Self(Arc::clone(timer))
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        self.0.note_response();
        self.0.lock().open_requests -= 1;
    }
}

/// A socket that extends its connection's deadline whenever a write to it completes.
struct TimedSocket(TcpStream, Arc<IdleTimer>);

impl AsyncRead for TimedSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for TimedSocket {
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

/// Accepts connections until the runtime shuts down, and serves each in a task of its own.
pub(super) async fn accept(listener: TcpListener, handler: HttpHandler, timeout: Duration) {
    let handler = Arc::new(handler);
    loop {
        match listener.accept().await {
            Ok((socket, _)) => drop(tokio::spawn(serve(socket, Arc::clone(&handler), timeout))),
            // The process has most likely run out of file descriptors. Wait for connections to end.
            Err(_) => sleep(ACCEPT_RETRY_WAIT).await,
        }
    }
}

/// Serves one connection, over HTTP/1 or HTTP/2, until it ends or its deadline passes.
async fn serve(socket: TcpStream, handler: Arc<HttpHandler>, timeout: Duration) {
    let _ = socket.set_nodelay(true);
    let state =
        TimerState { open_requests: 0, has_asked: false, deadline: Instant::now() + timeout };
    let timer = Arc::new(IdleTimer { idle: timeout * IDLE_TIMEOUTS, state: Mutex::new(state) });
    let service = hyper::service::service_fn(|request| {
        let (handler, open) = (Arc::clone(&handler), OpenRequest::on(&timer));
        async move {
            let _open = open;
            handler.respond(request).await
        }
    });
    let protocols = auto::Builder::new(TokioExecutor::new());
    let socket = TokioIo::new(TimedSocket(socket, Arc::clone(&timer)));
    let connection = pin!(protocols.serve_connection(socket, service));
    tokio::select! {
        // Poll the connection first, so that a request which has already arrived is read before the
        // deadline is checked.
        biased;
        _ = connection => {}
        () = timer.expire() => {}
    }
}
