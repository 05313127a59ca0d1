//! `balanceOf` at a past block, run by revm on the MDBX peer's state.

use alloy_primitives::{Address, B256, U256};
use anyhow::{Context as _, Result, anyhow};
use libmdbx::{Cursor, RO};
use revm::context::TxEnv;
use revm::database_interface::DBErrorMarker;
use revm::state::{AccountInfo, Bytecode};
use revm::{Context, Database, ExecuteEvm, MainBuilder, MainContext};

use super::reads::{Accounts, Slots, decode_account};
use super::{Bytes, CODE, Mdbx, cursor};
use crate::chain::tokens::BalanceQuery;
use crate::peer::checksum;

#[derive(Debug)]
struct Failure(anyhow::Error);

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Failure {}
impl DBErrorMarker for Failure {}

struct StateAt<'t> {
    accounts: Accounts<'t>,
    slots: Slots<'t>,
    codes: Cursor<'t, RO>,
    block: u32,
}

impl Database for StateAt<'_> {
    type Error = Failure;

    fn basic(&mut self, address: Address) -> Result<Option<AccountInfo>, Failure> {
        let stored = self.accounts.at(address.as_slice(), self.block).map_err(Failure)?;
        let (balance, nonce, code_hash) = decode_account(&stored);
        let info = AccountInfo { balance, nonce, code_hash, account_id: None, code: None };
        Ok((!stored.is_empty()).then_some(info))
    }

    fn code_by_hash(&mut self, hash: B256) -> Result<Bytecode, Failure> {
        let code = self.codes.set::<Bytes<'_>>(&hash.0).map_err(|error| Failure(error.into()))?;
        Ok(Bytecode::new_raw(code.unwrap_or_default().into_owned().into()))
    }

    fn storage(&mut self, address: Address, slot: U256) -> Result<U256, Failure> {
        self.slots.at(address, slot.into(), self.block).map_err(Failure)
    }

    fn block_hash(&mut self, _: u64) -> Result<B256, Failure> {
        Err(Failure(anyhow!("the peer keeps no block hashes")))
    }
}

impl Mdbx {
    pub fn token_balances(&self, queries: &[BalanceQuery]) -> Result<u64> {
        let txn = self.0.begin_ro_txn()?;
        let (accounts, slots) = (Accounts::open(&txn)?, Slots::open(&txn)?);
        let mut state = StateAt { accounts, slots, codes: cursor(&txn, CODE)?, block: 0 };
        let balance = |(token, holder, block): &BalanceQuery| {
            state.block = *block;
            let data = [&[0x70, 0xa0, 0x82, 0x31], holder.into_word().as_slice()].concat();
            let call = TxEnv::builder().call(*token).data(data.into()).gas_limit(1_000_000);
            let mut evm = Context::mainnet().with_db(&mut state).build_mainnet();
            let output = evm.transact_one(call.build_fill())?.into_output().context("no output")?;
            Ok(U256::try_from_be_slice(&output).context("no number")?.as_limbs()[0])
        };
        Ok(checksum(queries.iter().map(balance).collect::<Result<Vec<_>>>()?))
    }
}
