//! Files that leave something out, or spell it their own way.

mod base_states;

use blockseek::Database;

use crate::support::address;

fn balance(db: &Database, byte: u8, block: u64) -> Option<u64> {
    db.snapshot().unwrap().account(address(byte), block).unwrap().balance.map(|wei| wei.to())
}
