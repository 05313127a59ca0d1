//! A read-only HTTP server for an index: JSON-RPC, the explorer, `/health` and `/metrics`.
//!
//! Each call reads its own snapshot of the newest commit, so the server can run while this or
//! another process writes. A value that is unknown or uncertain is a JSON-RPC error, and never a
//! zero. The server owns a Tokio runtime. Reading the index blocks, so all but the shortest calls
//! run on that runtime's blocking threads.
//!
//! A request passes through these files:
//!
//! 1. `connection.rs` accepts its connection, and closes that if it stalls.
//! 2. `http.rs` applies the browser rules of `admission.rs`. It hands a `GET` to `pages.rs`, and
//!    otherwise reads the whole body and hands it to jsonrpsee.
//! 3. `methods.rs` has the table of methods, and `scheduler.rs` picks the thread for each call.
//!    `client.rs` lets the call notice that its client has disconnected.
//! 4. The method reads its parameters with `params.rs`, and reports failures with `error.rs`.
//!
//! The methods are in `account.rs`, `block.rs`, `call.rs`, `fees.rs` and `modified.rs`.
//! `blockseek_methods.rs` has the `blockseek_` methods, `explorer/` those of the web page, and
//! `forward.rs` those that are passed on to a node.
//!
//! In this folder, a *request* is an HTTP request, and a *call* is one invocation of a JSON-RPC
//! method, of which a batch holds many. The EVM call that `eth_call` runs is a *message*.

mod account;
mod admission;
mod block;
mod blockseek_methods;
mod call;
mod client;
mod connection;
mod error;
mod explorer;
mod fees;
mod forward;
mod http;
mod methods;
mod modified;
mod options;
mod pages;
mod params;
mod scheduler;

use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::Arc;

use jsonrpsee::server::{BatchRequestConfig, ServerConfig, stop_channel};
use serde_json::value::RawValue;
use tokio::runtime::Runtime;

use self::error::RpcError;
use self::explorer::Downloads;
use self::http::{HttpHandler, Rpc};
use self::methods::ServerState;
pub use self::options::ServeOptions;
use self::pages::GetHandler;
use self::scheduler::Scheduler;
use super::monitor::Monitor;
use crate::error::IoContext;
use crate::{Database, Result};

/// The most bytes in a request's body. With the next three limits, it bounds the memory that
/// clients can make the server use.
const MAX_REQUEST: u32 = 1 << 20;
/// The most bytes in a JSON-RPC response.
const MAX_RESPONSE: u32 = 32 << 20;
/// The most calls in one batch.
const MAX_BATCH: u32 = 1000;
/// The most requests that have arrived whole and are being answered or wait for a thread. Any more
/// get HTTP 429.
const MAX_REQUESTS: u32 = 512;
/// The most blocking threads. Each takes a slot in LMDB's reader table while it works on a call.
const MAX_READERS: usize = 64;
/// The most threads for connections. They also run quick calls, so each may take a reader slot too.
const MAX_ASYNC_THREADS: usize = 16;

/// What a method returns: its result as JSON text, or an error.
type Answer = Result<Box<RawValue>, RpcError>;

/// Returns the number of cores, which is how many long calls may run at once. It is at least two,
/// and at most half of [`MAX_READERS`], so that long calls leave threads for the others.
fn cores() -> usize {
    std::thread::available_parallelism().map_or(2, |it| it.get().clamp(2, MAX_READERS / 2))
}

/// Serializes a method's result.
fn answer(value: impl serde::Serialize) -> Answer {
    serde_json::value::to_raw_value(&value).map_err(|error| RpcError::invalid(error.to_string()))
}

/// A running server, on threads of its own. Dropping it stops it.
///
/// It only reads, and each call sees the index's newest commit. It has no authentication and no
/// TLS.
///
/// # Examples
///
/// ```
/// use blockseek::Database;
/// use blockseek::rpc::Server;
///
/// # let dir = tempfile::tempdir()?;
/// let db = Database::create(dir.path())?;
/// let server = Server::start(&db, "127.0.0.1:0")?;
/// println!("listening on http://{}", server.address());
/// // It serves in the background until it is dropped.
/// drop(server);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Server {
    address: SocketAddr,
    /// It is `None` only while the server is being dropped.
    runtime: Option<Runtime>,
}

impl Server {
    /// Serves `db` over HTTP at `address`: JSON-RPC, the explorer, `/health` and `/metrics`. It
    /// returns as soon as it is listening. With port 0, the system chooses a free port.
    ///
    /// # Errors
    ///
    /// [`Error::Io`](crate::Error::Io) if the address cannot be bound, as when it is in use.
    pub fn start(db: &Database, address: impl ToSocketAddrs) -> Result<Self> {
        Self::start_with(db, address, &ServeOptions::new())
    }

    /// Like [`start`](Self::start), but with [`ServeOptions`].
    ///
    /// # Errors
    ///
    /// - [`Error::Io`](crate::Error::Io) if the address cannot be bound, as when it is in use.
    /// - [`Error::Invalid`](crate::Error::Invalid) if an allowed host or origin is malformed.
    pub fn start_with(
        db: &Database,
        address: impl ToSocketAddrs,
        options: &ServeOptions,
    ) -> Result<Self> {
        let monitor = Arc::new(Monitor::of_server(db));
        let (fill, requests) = (options.fill.clone(), monitor.requests.clone());
        let index = ServerState { db: db.clone(), fill, requests };
        let methods = methods::register(index.clone(), &Scheduler::new(cores()))
            .context("starting the server")?;
        let config = ServerConfig::builder()
            .http_only()
            .max_request_body_size(MAX_REQUEST)
            .max_response_body_size(MAX_RESPONSE)
            .max_connections(MAX_REQUESTS)
            .set_batch_request_config(BatchRequestConfig::Limit(MAX_BATCH));
        // The handle for stopping is dropped, because only WebSockets use it. HTTP connections end
        // when the runtime shuts down.
        let rpc = jsonrpsee::server::Server::builder()
            .set_config(config.build())
            .to_service_builder()
            .build(methods, stop_channel().0);
        let pages = GetHandler { monitor, downloads: Some(Downloads::new(index)) };
        Self::launch(
            TcpListener::bind(address).context("cannot listen")?,
            Some(rpc),
            pages,
            options,
        )
    }

    /// Starts a server that has only `/health` and `/metrics`, for a follower.
    pub(super) fn for_monitor(monitor: &Arc<Monitor>, address: &str) -> Result<Self> {
        let listener =
            TcpListener::bind(address).context(format_args!("cannot listen on {address}"))?;
        let pages = GetHandler { monitor: monitor.clone(), downloads: None };
        Self::launch(listener, None, pages, &ServeOptions::new())
    }

    /// Starts the runtime, and accepts connections on it. `rpc` is `None` for a server without
    /// JSON-RPC.
    fn launch(
        listener: TcpListener,
        rpc: Option<Rpc>,
        pages: GetHandler,
        options: &ServeOptions,
    ) -> Result<Self> {
        let address = listener.local_addr().context("cannot listen")?;
        listener.set_nonblocking(true).context("cannot listen")?;
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(cores().min(MAX_ASYNC_THREADS))
            .max_blocking_threads(MAX_READERS)
            .enable_all()
            .build()
            .context("starting the server")?;

        let handler = HttpHandler::new(rpc, pages, address.ip(), options)?;
        let listener = {
            let _inside = runtime.enter();
            tokio::net::TcpListener::from_std(listener).context("cannot listen")?
        };
        runtime.spawn(connection::accept(listener, handler, options.timeout));
        Ok(Self { address, runtime: Some(runtime) })
    }

    /// The address that it listens on, with the port that the system chose if port 0 was given.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Dropping a runtime panics inside the caller's own async runtime, but shutting it down in
        // the background does not.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
