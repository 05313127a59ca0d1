//! The integration tests, in one binary so that they link once.
//!
//! Those marked `#[ignore]` need `../shared` or other programs; `.ci/run` provides both.

mod against_model;
mod audit;
mod calls;
mod cases;
mod command_line;
mod concurrency;
mod crashes;
mod damage;
mod doubts;
mod dumps;
mod execute;
mod export;
mod follow;
mod formats;
mod live_node;
mod manual;
mod only;
mod other_tools;
mod page_edges;
mod readers;
mod real_data;
mod refusals;
mod reports;
#[cfg(feature = "revm")]
mod revm_state;
mod search;
mod serve;
mod support;
mod terminal;
mod typing;
