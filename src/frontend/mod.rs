//! What the command line, the explorer and the Python package share, so that they take the same
//! spellings and give the same warnings. It is no part of the stable API.
#![allow(missing_docs)]

mod block;
mod cells;
mod horizon;
mod number;
mod time;

pub use block::{BlockArg, changed_blocks, query, resolve_range};
pub use cells::{ACCOUNT_CELLS, ether, no_balance, time};
pub use horizon::{Horizon, open_doubt, selection};
pub use number::{checked_address, location, number, numbered_slot, slot};
pub use time::{Time, Zone};

#[cfg(feature = "dump")]
pub use crate::dump::address_list::AddressList;
pub use crate::types::defused;
