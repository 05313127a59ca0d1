//! Following a node over JSON-RPC, filling in from one, and answering it.

mod fill;
mod follow;
pub(crate) mod node;
mod serve;

pub use fill::Fill;
pub use follow::{Event, Follow};
pub use serve::{ServeOptions, Server};
