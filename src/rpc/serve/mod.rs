//! A read-only JSON-RPC server. Each call reads the index as it is at that moment.

mod account;
mod error;
mod modified;
mod own;
mod params;

use std::net::{SocketAddr, TcpListener, ToSocketAddrs};

use jsonrpsee::RpcModule;
use jsonrpsee::server::{BatchRequestConfig, ServerConfig, ServerHandle};
use jsonrpsee::types::ErrorObjectOwned;
use serde_json::value::RawValue;
use tokio::runtime::Runtime;

use self::error::Refusal;
use self::params::Call;
use crate::error::IoContext;
use crate::{Database, Result};

const LARGEST_REQUEST: u32 = 1 << 20;
const LARGEST_RESPONSE: u32 = 32 << 20;
const LARGEST_BATCH: u32 = 1000;
const MOST_CONNECTIONS: u32 = 512;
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
    handle: ServerHandle,
    runtime: Option<Runtime>,
}

impl Server {
    /// Serves `db` over HTTP at `address`. Port 0 takes any free one.
    pub fn start(db: &Database, address: impl ToSocketAddrs) -> Result<Self> {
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
            let registered = methods.register_blocking_method(name, move |params, db, _| {
                let call = || method(&Call::new(&db.snapshot()?, params.as_str(), most_params)?);
                call().map_err(ErrorObjectOwned::from)
            });
            registered.map_err(std::io::Error::other).context("starting the server")?;
        }
        let config = ServerConfig::builder()
            .http_only()
            .max_request_body_size(LARGEST_REQUEST)
            .max_response_body_size(LARGEST_RESPONSE)
            .max_connections(MOST_CONNECTIONS)
            .set_batch_request_config(BatchRequestConfig::Limit(LARGEST_BATCH));
        let handle = {
            let _inside = runtime.enter();
            jsonrpsee::server::Server::builder()
                .set_config(config.build())
                .build_from_tcp(listener)
                .context("starting the server")?
                .start(methods)
        };
        Ok(Self { address, handle, runtime: Some(runtime) })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.handle.stop();
        // Unlike a plain drop, this is allowed inside the caller's own async runtime.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
