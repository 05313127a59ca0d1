//! `balances`, `diff`, and the transaction of each change. `live_node/reports.rs` compares them with
//! anvil's answers.

mod balances;
mod diff;
mod transactions;

use serde_json::Value;

/// Each line, cut down to a list of the values of `keys`.
pub fn columns(lines: &[Value], keys: &[&str]) -> Value {
    lines.iter().map(|line| Value::from_iter(keys.iter().map(|key| line[key].clone()))).collect()
}
