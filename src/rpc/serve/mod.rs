//! A read-only server of JSON-RPC and of the explorer. Each call reads the newest commit.

mod account;
mod admission;
mod block;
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
mod own;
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
use self::http::{Front, Rpc};
use self::methods::Index;
pub use self::options::ServeOptions;
use self::pages::Pages;
use self::scheduler::Scheduler;
use super::monitor::Monitor;
use crate::error::IoContext;
use crate::{Database, Result};

const LARGEST_REQUEST: u32 = 1 << 20;
const LARGEST_RESPONSE: u32 = 32 << 20;
const LARGEST_BATCH: u32 = 1000;
/// Whole requests that are being answered, or wait for a thread.
const MOST_REQUESTS: u32 = 512;
/// Calls that read at once; each takes a reader slot.
const MOST_READERS: usize = 64;

type Answer = Result<Box<RawValue>, RpcError>;

/// At least two, and few enough that long calls leave most of the readers to others.
fn cores() -> usize {
    std::thread::available_parallelism().map_or(2, |it| it.get().clamp(2, MOST_READERS / 2))
}

fn answer(value: impl serde::Serialize) -> Answer {
    serde_json::value::to_raw_value(&value).map_err(|error| RpcError::invalid(error.to_string()))
}

/// A running server, on threads of its own. Dropping it stops it.
#[derive(Debug)]
pub struct Server {
    address: SocketAddr,
    runtime: Option<Runtime>,
}

impl Server {
    /// Serves `db` over HTTP at `address`: JSON-RPC, the explorer, `/health` and `/metrics`.
    /// Port 0 takes any free one.
    pub fn start(db: &Database, address: impl ToSocketAddrs) -> Result<Self> {
        Self::start_with(db, address, &ServeOptions::new())
    }

    /// Like [`start`](Self::start), with a say in whom it answers and how long it waits.
    pub fn start_with(
        db: &Database,
        address: impl ToSocketAddrs,
        options: &ServeOptions,
    ) -> Result<Self> {
        let monitor = Arc::new(Monitor::of_server(db));
        let (fill, requests) = (options.fill.clone(), monitor.requests.clone());
        let index = Index { db: db.clone(), fill, requests };
        let methods = methods::register(index.clone(), &Scheduler::new(cores()))
            .context("starting the server")?;
        let config = ServerConfig::builder()
            .http_only()
            .max_request_body_size(LARGEST_REQUEST)
            .max_response_body_size(LARGEST_RESPONSE)
            .max_connections(MOST_REQUESTS)
            .set_batch_request_config(BatchRequestConfig::Limit(LARGEST_BATCH));
        // Only WebSockets heed the signal to stop. These connections end with the runtime.
        let rpc = jsonrpsee::server::Server::builder()
            .set_config(config.build())
            .to_service_builder()
            .build(methods, stop_channel().0);
        let pages = Pages { monitor, downloads: Some(Downloads::new(index)) };
        Self::launch(
            TcpListener::bind(address).context("cannot listen")?,
            Some(rpc),
            pages,
            options,
        )
    }

    /// One that has only `/health` and `/metrics`.
    pub(super) fn for_monitor(monitor: &Arc<Monitor>, address: &str) -> Result<Self> {
        let listener =
            TcpListener::bind(address).context(format_args!("cannot listen on {address}"))?;
        let pages = Pages { monitor: monitor.clone(), downloads: None };
        Self::launch(listener, None, pages, &ServeOptions::new())
    }

    fn launch(
        listener: TcpListener,
        rpc: Option<Rpc>,
        pages: Pages,
        options: &ServeOptions,
    ) -> Result<Self> {
        let address = listener.local_addr().context("cannot listen")?;
        listener.set_nonblocking(true).context("cannot listen")?;
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(cores().min(16))
            .max_blocking_threads(MOST_READERS)
            .enable_all()
            .build()
            .context("starting the server")?;

        let front = Front::new(rpc, pages, address.ip(), options)?;
        let listener = {
            let _inside = runtime.enter();
            tokio::net::TcpListener::from_std(listener).context("cannot listen")?
        };
        runtime.spawn(connection::accept(listener, front, options.timeout));
        Ok(Self { address, runtime: Some(runtime) })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Unlike a plain drop, this is allowed inside the caller's own async runtime.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
