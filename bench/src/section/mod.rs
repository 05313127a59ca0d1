//! The parts of the benchmark, each a table in the report.

pub mod balances;
pub mod busy;
pub mod calls;
mod cold;
pub mod cold_values;
pub mod dense;
pub mod execute;
pub mod execute_scale;
pub mod explorer;
pub mod format;
pub mod install;
pub mod jobs;
pub mod join;
pub mod mainnet_blocks;
pub mod scale;
pub mod search;
mod seeks;
pub mod serve;
pub mod text;
pub mod whole_chain;
mod writes;
