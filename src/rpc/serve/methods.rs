//! The table of JSON-RPC methods, and their registration with jsonrpsee.
//!
//! Each method is a plain blocking function of a [`RpcCall`]. This module wraps it so that it runs
//! under the scheduler, gets a new snapshot for each try, stops when its budget is spent or its
//! client disconnects, and is counted in the metrics.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use jsonrpsee::RpcModule;
use jsonrpsee::types::ErrorObjectOwned;

use super::client::Client;
use super::params::RpcCall;
use super::scheduler::{Budget, Cost, Scheduler};
use super::{Answer, account, block, blockseek_methods, call, explorer, fees, forward, modified};
use crate::archive::Archive;
use crate::rpc::Fill;
use crate::rpc::requests::RequestMetrics;
use crate::{Database, Error};

pub(super) type Method = fn(&RpcCall<'_>) -> Answer;

/// The methods that usually take less time than handing them to another thread would, and so are
/// first tried on the connection's own thread. Each row has the name, the most parameters that the
/// method takes, and its function.
const QUICK: [(&str, usize, Method); 16] = [
    ("eth_chainId", 0, account::chain_id),
    ("eth_blockNumber", 0, account::block_number),
    ("net_version", 0, account::net_version),
    ("web3_clientVersion", 0, account::client_version),
    ("eth_getBalance", 2, account::balance),
    ("eth_getTransactionCount", 2, account::nonce),
    ("eth_getCode", 2, account::code),
    ("ots_hasCode", 2, account::has_code),
    ("eth_getAccountInfo", 2, account::info),
    ("eth_getStorageAt", 3, account::storage),
    ("eth_getBlockByNumber", 2, block::by_number),
    ("eth_getBlockByHash", 2, block::by_hash),
    ("eth_gasPrice", 0, fees::gas_price),
    ("eth_maxPriorityFeePerGas", 0, fees::priority_fee),
    ("eth_call", 4, call::call),
    ("blockseek_seek", 3, blockseek_methods::seek),
];
/// The methods that go straight to a blocking thread, in the same form.
const SLOW: [(&str, usize, Method); 8] = [
    ("eth_feeHistory", 3, fees::history),
    ("eth_getStorageValues", 2, account::storage_values),
    ("eth_estimateGas", 4, call::estimate_gas),
    ("erigon_getBalanceChangesInBlock", 1, modified::balance_changes),
    ("debug_getModifiedAccountsByNumber", 2, modified::modified_accounts),
    ("blockseek_history", 2, blockseek_methods::history),
    ("blockseek_callHistory", 2, call::history),
    ("blockseek_find", 2, blockseek_methods::find),
];

/// What all calls share: the index, the node to fill in from, and the request metrics.
#[derive(Clone)]
pub(super) struct ServerState {
    pub db: Database,
    pub fill: Option<Arc<Fill>>,
    pub requests: Arc<RequestMetrics>,
}

impl ServerState {
    /// Runs `read` on a new snapshot, which fills in from the node if there is one. Long work calls
    /// `check_cancelled` from time to time, and ends if that returns an error.
    pub fn read<T, E: From<Error>>(
        &self,
        check_cancelled: &(dyn Fn() -> crate::Result<()> + Sync),
        read: impl FnOnce(Archive<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let snapshot = self.db.snapshot()?;
        let archive = snapshot.archive().only_while(check_cancelled);
        read(self.fill.as_deref().map_or(archive, |fill| archive.fill_from(fill)))
    }

    /// Makes one try at a call, within `budget`.
    fn work(
        &self,
        (most_params, method): (usize, Method),
        params: Option<&str>,
        client: &Client,
        budget: Budget,
    ) -> Answer {
        client.check_connected()?;
        let check_cancelled =
            || if budget.is_spent() { Err(Error::Interrupted) } else { client.check_connected() };
        self.read(&check_cancelled, |mut archive| {
            // A precompile cannot be interrupted, so it must not run on the connection's thread.
            archive.refuses_precompiles = matches!(budget, Budget::Until(_));
            let call = RpcCall::new(archive, client, params, most_params)?;
            method(&RpcCall { fill: self.fill.as_deref(), ..call })
        })
    }
}

/// Builds the jsonrpsee module with every method that this server offers.
pub(super) fn register(
    index: ServerState,
    scheduler: &Scheduler,
) -> io::Result<RpcModule<ServerState>> {
    let waits_for_node = index.fill.is_some();
    let mut module = RpcModule::new(index);
    // With a node to fill in from, any method may wait for the network, so none counts as quick.
    let quick = QUICK.map(|it| (it, if waits_for_node { Cost::Slow } else { Cost::Quick }));
    let slow = SLOW.into_iter().chain(explorer::METHODS).map(|it| (it, Cost::Slow));
    let forwarded = forward::METHODS.map(|it| (it, Cost::Forwarded));
    let all = quick.into_iter().chain(slow).chain(forwarded.into_iter().filter(|_| waits_for_node));
    for ((name, most_params, method), cost) in all {
        let (method, scheduler) = ((most_params, method), scheduler.clone());
        let registered = module.register_async_method(name, move |params, index, request| {
            let scheduler = scheduler.clone();
            async move {
                let client = request.get::<Client>().cloned().unwrap_or_default();
                // Yield now and then, so that a long batch of quick calls lets other connections
                // run.
                tokio::task::consume_budget().await;
                let (started, shared) = (Instant::now(), index.clone());
                let work = move |budget| shared.work(method, params.as_str(), &client, budget);
                let answer = scheduler.run(cost, work).await;
                index.requests.record(name, answer.is_ok(), started);
                answer.map_err(ErrorObjectOwned::from)
            }
        });
        registered.map_err(io::Error::other)?;
    }
    Ok(module)
}
