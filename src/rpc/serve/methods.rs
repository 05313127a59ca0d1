//! The methods, and which thread works on each.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jsonrpsee::RpcModule;
use jsonrpsee::types::ErrorObjectOwned;

use super::client::Client;
use super::error::Refusal;
use super::params::Call;
use super::{Answer, account, block, call, explorer, fees, modified, own};
use crate::archive::Archive;
use crate::rpc::Fill;
use crate::rpc::requests::Requests;
use crate::{Database, Error};

pub(super) type Method = fn(&Call<'_>) -> Answer;

/// Each with the number of parameters that it takes at most. These mostly take less time than
/// handing them to another thread would, so the connection's own has a try first.
const QUICK: [(&str, usize, Method); 15] = [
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
    ("eth_call", 3, call::call),
    ("blockseek_seek", 3, own::seek),
];
const SLOW: [(&str, usize, Method); 8] = [
    ("eth_feeHistory", 3, fees::history),
    ("eth_getStorageValues", 2, account::storage_values),
    ("eth_estimateGas", 3, call::estimate_gas),
    ("erigon_getBalanceChangesInBlock", 1, modified::balance_changes),
    ("debug_getModifiedAccountsByNumber", 2, modified::modified_accounts),
    ("blockseek_history", 2, own::history),
    ("blockseek_callHistory", 2, call::history),
    ("blockseek_find", 2, own::find),
];
/// After this, a quick method starts again on a thread that may block.
const LONGEST_TRY: Duration = Duration::from_millis(1);

#[derive(Clone)]
pub(super) struct Index {
    pub db: Database,
    pub fill: Option<Arc<Fill>>,
    pub requests: Arc<Requests>,
}

impl Index {
    /// Runs `read` on the index as it is now.
    pub fn read<T, E: From<Error>>(
        &self,
        goes_on: &(dyn Fn() -> crate::Result<()> + Sync),
        read: impl FnOnce(Archive<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let snapshot = self.db.snapshot()?;
        let archive = snapshot.archive().only_while(goes_on);
        read(self.fill.as_deref().map_or(archive, |fill| archive.fill_from(fill)))
    }

    fn work(
        &self,
        (most_params, method): (usize, Method),
        params: Option<&str>,
        client: &Client,
        deadline: Option<Instant>,
    ) -> Answer {
        client.still_waits()?;
        let goes_on = || match deadline {
            Some(deadline) if Instant::now() > deadline => Err(Error::Interrupted),
            _ => client.still_waits(),
        };
        self.read(&goes_on, |mut archive| {
            archive.is_hurried = deadline.is_some();
            method(&Call::new(archive, client, params, most_params)?)
        })
    }
}

pub(super) fn register(index: Index) -> io::Result<RpcModule<Index>> {
    let waits_for_node = index.fill.is_some();
    let mut module = RpcModule::new(index);
    let slow = SLOW.into_iter().chain(explorer::METHODS).map(|it| (it, false));
    let all = QUICK.map(|it| (it, !waits_for_node)).into_iter().chain(slow);
    for ((name, most_params, method), is_quick) in all {
        let method = (most_params, method);
        let registered =
            module.register_async_method(name, move |params, index, request| async move {
                let client = request.get::<Client>().cloned().unwrap_or_default();
                // A long batch lets other connections have a turn.
                tokio::task::consume_budget().await;
                let started = Instant::now();
                let deadline = is_quick.then(|| started + LONGEST_TRY);
                let tried =
                    deadline.map(|_| index.work(method, params.as_str(), &client, deadline));
                let answer = match tried {
                    Some(answer) if !answer.as_ref().is_err_and(Refusal::is_interruption) => answer,
                    _ => {
                        let index = index.clone();
                        let work = move || index.work(method, params.as_str(), &client, None);
                        let worked = tokio::task::spawn_blocking(work).await;
                        worked.unwrap_or_else(|_| Err(Error::Interrupted.into()))
                    }
                };
                index.requests.record(name, answer.is_ok(), started);
                answer.map_err(ErrorObjectOwned::from)
            });
        registered.map_err(io::Error::other)?;
    }
    Ok(module)
}
