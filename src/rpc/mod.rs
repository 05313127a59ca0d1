//! Everything that speaks JSON-RPC: following a node, filling in values from a node, and serving
//! the index to clients.
//!
//! - [`Follow`] configures [`Database::follow`](crate::Database::follow), which adds a node's
//!   blocks to an index as they appear, and undoes them in a reorg.
//! - [`Fill`] is a node that queries can ask for the values that the index does not know. Its
//!   answers are never written to the index.
//! - [`Server`] answers JSON-RPC requests from an index, and serves the explorer, which is a web
//!   page for browsing it. [`ServeOptions`] configures it.
//!
//! All of these have a blocking API, so the caller needs no async runtime.

// `node` is the JSON-RPC client that `follow`, `fill` and the auditor share. `follow` and `serve`
// both publish `/health` and `/metrics` through `monitor`, which takes its request counts from
// `requests`.
mod fill;
mod follow;
mod monitor;
pub(crate) mod node;
mod requests;
mod serve;

pub use fill::Fill;
pub use follow::{BlockSource, Event, Follow};
pub use serve::{ServeOptions, Server};
