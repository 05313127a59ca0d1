//! Logic that the command line, the explorer and the Python package share.
//!
//! It makes the three accept the same input and give the same warnings. It is public only because
//! they are separate crates, and it is not part of the stable API.
//!
//! - `number`, `time` and `block` parse what a person types: addresses, slots, dates and blocks.
//! - `changes`, `diff`, `report` and `transactions` build the rows of listings.
//! - `cells` and `labels` turn values into text.
//! - `index_start` words the notes about what an answer leaves out.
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
pub use index_start::{IndexStart, address_filter_note, open_doubt_note};
#[cfg(feature = "rpc")]
pub(crate) use labels::search_labels;
pub use labels::{label_lines, label_name};
pub use number::{checked_address, location, number, numbered_slot, slot};
#[cfg(feature = "dump")]
pub use report::{Report, ReportRow};
pub use time::{Time, Zone};
pub use transactions::{TransactionRef, Transactions};

#[cfg(feature = "dump")]
pub use crate::dump::address_list::AddressList;
pub use crate::storage::proxy::slot_name;
pub use crate::types::escape_formula;
