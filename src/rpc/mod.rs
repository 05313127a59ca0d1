//! Following a node over JSON-RPC, and answering it.

mod follow;
pub(crate) mod node;
mod serve;

pub use follow::{Event, Follow};
pub use serve::{ServeOptions, Server};
