//! The parts of the benchmark, each a table in the report.

pub mod busy;
pub mod format;
pub mod index;
mod reads;
pub mod scale;
pub mod search;
pub mod text;
mod writes;
