//! Following a node over JSON-RPC, filling in from one, and answering it.

mod fill;
mod follow;
mod monitor;
pub(crate) mod node;
mod requests;
mod serve;

pub use fill::Fill;
pub use follow::{BlockSource, Event, Follow};
pub use serve::{ServeOptions, Server};
