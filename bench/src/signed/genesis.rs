//! The signed chain's genesis, as a header and as a file in geth's form.
//!
//! The file is written account by account, because at the largest size it has gigabytes, and in
//! sorted order, so that its bytes do not depend on a hash map's seed.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use alloy_consensus::{EMPTY_ROOT_HASH, Header};
use alloy_primitives::{Address, B256};
use anyhow::Result;
use serde_json::json;

use super::CHAIN_ID;
use crate::evm::root::state_root;
use crate::evm::state::State;

pub const TIMESTAMP: u64 = 1_720_000_000;
pub const BASE_FEE: u64 = 1_000_000_000;

/// Writes the file, and returns the header of block 0.
pub fn write(path: &Path, state: &State) -> Result<Header> {
    let header = Header {
        state_root: state_root(state),
        gas_limit: 30_000_000,
        timestamp: TIMESTAMP,
        base_fee_per_gas: Some(BASE_FEE),
        withdrawals_root: Some(EMPTY_ROOT_HASH),
        blob_gas_used: Some(0),
        excess_blob_gas: Some(0),
        parent_beacon_block_root: Some(B256::ZERO),
        ..Header::default()
    };
    let fields = json!({
        "config": {
            "chainId": CHAIN_ID,
            "homesteadBlock": 0, "eip150Block": 0, "eip155Block": 0, "eip158Block": 0,
            "byzantiumBlock": 0, "constantinopleBlock": 0, "petersburgBlock": 0,
            "istanbulBlock": 0, "berlinBlock": 0, "londonBlock": 0, "mergeNetsplitBlock": 0,
            "terminalTotalDifficulty": 0, "terminalTotalDifficultyPassed": true,
            "shanghaiTime": 0, "cancunTime": 0,
            "blobSchedule": {"cancun": {"target": 3, "max": 6, "baseFeeUpdateFraction": 3_338_477}},
            "depositContractAddress": Address::ZERO,
        },
        "coinbase": header.beneficiary,
        "difficulty": header.difficulty,
        "extraData": header.extra_data,
        "gasLimit": format!("{:#x}", header.gas_limit),
        "nonce": "0x0",
        "mixHash": header.mix_hash,
        "timestamp": format!("{TIMESTAMP:#x}"),
        "baseFeePerGas": format!("{BASE_FEE:#x}"),
        "blobGasUsed": "0x0",
        "excessBlobGas": "0x0",
    });

    let mut out = BufWriter::new(File::create(path)?);
    write!(out, "{{")?;
    for (key, value) in fields.as_object().into_iter().flatten() {
        writeln!(out, "\"{key}\":{value},")?;
    }
    write!(out, "\"alloc\":{{")?;
    write_accounts(&mut out, state)?;
    writeln!(out, "\n}}}}")?;
    out.flush()?;
    Ok(header)
}

fn write_accounts(out: &mut impl Write, state: &State) -> Result<()> {
    let separator = |place| if place == 0 { "\n" } else { ",\n" };
    let mut accounts: Vec<_> = state.accounts.iter().collect();
    accounts.sort_unstable_by_key(|(address, _)| *address);
    for (place, (address, account)) in accounts.into_iter().enumerate() {
        write!(out, r#"{}"{address:#x}":{{"balance":"{:#x}""#, separator(place), account.balance)?;
        if let Some(code) = state.codes.get(&account.code_hash) {
            let (nonce, code) = (account.nonce, code.original_bytes());
            write!(out, r#","nonce":"{nonce:#x}","code":"{code}","storage":{{"#)?;
            let mut slots: Vec<_> = account.storage.iter().collect();
            slots.sort_unstable();
            for (place, (slot, value)) in slots.into_iter().enumerate() {
                let (slot, value) = (B256::from(*slot), B256::from(*value));
                write!(out, r#"{}"{slot}":"{value}""#, separator(place))?;
            }
            write!(out, "}}")?;
        }
        write!(out, "}}")?;
    }
    Ok(())
}
