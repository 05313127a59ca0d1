//! A read-only JSON-RPC server. Each call reads the index as it is at that moment.

mod account;
mod admission;
mod client;
mod connection;
mod error;
mod http;
mod modified;
mod options;
mod own;
mod params;

use std::net::{SocketAddr, TcpListener, ToSocketAddrs};

use jsonrpsee::RpcModule;
use jsonrpsee::server::{BatchRequestConfig, ServerConfig, stop_channel};
use jsonrpsee::types::ErrorObjectOwned;
use serde_json::value::RawValue;
use tokio::runtime::Runtime;

use self::client::Client;
use self::error::Refusal;
use self::http::Front;
pub use self::options::ServeOptions;
use self::params::Call;
use crate::error::IoContext;
use crate::{Database, Result};

const LARGEST_REQUEST: u32 = 1 << 20;
const LARGEST_RESPONSE: u32 = 32 << 20;
const LARGEST_BATCH: u32 = 1000;
/// Whole requests that are being answered, or wait for a thread.
const MOST_REQUESTS: u32 = 512;
/// Calls that read at once; each takes a reader slot.
const MOST_READERS: usize = 64;

type Answer = Result<Box<RawValue>, Refusal>;
type Method = fn(&Call<'_>) -> Answer;

/// Each with the number of parameters that it takes at most.
const METHODS: [(&str, usize, Method); 15] = [
    ("eth_chainId", 0, account::chain_id),
    ("eth_blockNumber", 0, account::block_number),
    ("net_version", 0, account::net_version),
    ("web3_clientVersion", 0, account::client_version),
    ("eth_getBalance", 2, account::balance),
    ("eth_getTransactionCount", 2, account::nonce),
    ("eth_getCode", 2, account::code),
    ("ots_hasCode", 2, account::has_code),
    ("eth_getStorageAt", 3, account::storage),
    ("eth_getStorageValues", 2, account::storage_values),
    ("erigon_getBalanceChangesInBlock", 1, modified::balance_changes),
    ("debug_getModifiedAccountsByNumber", 2, modified::modified_accounts),
    ("blockseek_seek", 3, own::seek),
    ("blockseek_history", 2, own::history),
    ("blockseek_find", 2, own::find),
];

fn answer(value: impl serde::Serialize) -> Answer {
    serde_json::value::to_raw_value(&value).map_err(|error| Refusal::invalid(error.to_string()))
}

/// A running server, on threads of its own. Dropping it stops it.
#[derive(Debug)]
pub struct Server {
    address: SocketAddr,
    runtime: Option<Runtime>,
}

impl Server {
    /// Serves `db` over HTTP at `address`. Port 0 takes any free one.
    pub fn start(db: &Database, address: impl ToSocketAddrs) -> Result<Self> {
        Self::start_with(db, address, &ServeOptions::new())
    }

    /// Like [`start`](Self::start), with a say in whom it answers and how long it waits.
    pub fn start_with(
        db: &Database,
        address: impl ToSocketAddrs,
        options: &ServeOptions,
    ) -> Result<Self> {
        let listener = TcpListener::bind(address).context("cannot listen")?;
        let address = listener.local_addr().context("cannot listen")?;
        listener.set_nonblocking(true).context("cannot listen")?;
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .max_blocking_threads(MOST_READERS)
            .enable_all()
            .build()
            .context("starting the server")?;

        let mut methods = RpcModule::new(db.clone());
        for (name, most_params, method) in METHODS {
            let registered = methods.register_blocking_method(name, move |params, db, request| {
                let client = request.get::<Client>().cloned().unwrap_or_default();
                let call = || {
                    client.still_waits()?;
                    method(&Call::new(&db.snapshot()?, &client, params.as_str(), most_params)?)
                };
                call().map_err(ErrorObjectOwned::from)
            });
            registered.map_err(std::io::Error::other).context("starting the server")?;
        }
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
        let front = Front::new(rpc, address.ip(), options)?;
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
