//! What nodes reply about one block, turned into a [`Block`].

mod access_list;
mod prestate;
mod state_diff;

use std::collections::HashMap;

use alloy_primitives::{Address, Bytes};
use serde_json::value::RawValue;

use super::Reading;
use super::cell::Cell;
use crate::Block;
use crate::json::Text;

/// A block of a billion gas writes fewer values than this.
const MOST_STATEMENTS: usize = 1 << 20;
const MOST_CODE_BYTES: usize = 256 << 20;

/// Gathers the transactions of one block, in order.
pub(crate) struct Trace {
    pub block: Block,
    transactions: u32,
    code_bytes: usize,
    /// The code last stated for each address. prestateTracer repeats it for every call.
    codes: HashMap<Address, Bytes>,
}

fn cell(raw: &RawValue) -> Cell<'_> {
    Cell::of_json(raw.get().as_bytes())
}

fn key<'a>(name: &'a Text<'_>) -> Cell<'a> {
    Cell::Text(name.0.as_bytes())
}

impl Default for Trace {
    fn default() -> Self {
        Self { block: Block::new(0), transactions: 0, code_bytes: 0, codes: HashMap::new() }
    }
}

impl Trace {
    /// Takes the step for the next transaction, or for something between two.
    pub fn next_step(&mut self) -> Reading<u32> {
        if self.block.len() > MOST_STATEMENTS
            || self.code_bytes > MOST_CODE_BYTES
            || self.transactions as usize > MOST_STATEMENTS
        {
            return Err(format!(
                "the block is over the limit of {MOST_STATEMENTS} values or {} MiB of code",
                MOST_CODE_BYTES >> 20
            )
            .into());
        }
        self.transactions += 1;
        Ok(self.transactions - 1)
    }

    fn code(&mut self, address: Address, step: u32, from: Bytes, to: Bytes) {
        if from == to && self.codes.get(&address) == Some(&to) {
            return;
        }
        self.code_bytes += from.len().max(to.len());
        self.codes.insert(address, to.clone());
        self.block.account_at(address, step).code_from(from, to);
    }
}
