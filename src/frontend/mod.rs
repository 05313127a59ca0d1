//! What the command line, the explorer and the Python package share, so that they take the same
//! spellings and give the same warnings. It is no part of the stable API.
#![allow(missing_docs)]

mod block;
mod cells;
mod changes;
mod diff;
mod index_start;
mod labels;
mod number;
#[cfg(feature = "dump")]
mod report;
mod time;
mod transactions;

pub use block::{BlockArg, changed_blocks, query, resolve_range};
pub use cells::{ACCOUNT_CELLS, ether, no_balance, time};
pub use changes::{account_changes, slot_changes};
pub use diff::{DiffRow, VariableDiff, diff};
pub use index_start::{IndexStart, open_doubt, selection};
#[cfg(feature = "rpc")]
pub(crate) use labels::search_labels;
pub use labels::{label_lines, label_name};
pub use number::{checked_address, location, number, numbered_slot, slot};
#[cfg(feature = "dump")]
pub use report::{Report, ReportRow};
pub use time::{Time, Zone};
pub use transactions::{MadeBy, Transactions};

#[cfg(feature = "dump")]
pub use crate::dump::address_list::AddressList;
pub use crate::storage::proxy::slot_name;
pub use crate::types::defused;
