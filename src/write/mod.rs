//! The write path: adding blocks to the index, and removing them by unwinding or pruning.
//!
//! The input arrives ordered by block, but the index is ordered by address. So every write first
//! breaks its blocks into small *rows*, sorts those by address, and then works through one address
//! at a time. A single block from a node and a dump of millions take this same path. `apply.rs`
//! runs it in memory and in one transaction. `crate::bulk` runs it with an external sort, several
//! threads and many commits.
//!
//! # From a block to its pages
//!
//! ```text
//!  a `Block`, or a dump file
//!     │ 1. RowWriter
//!     ├──────────────────────────────────► code, sorted by hash ───────────► `code`
//!     ▼
//!   rows
//!     │ 2. sort by address
//!     ▼
//!  SortedRows
//!     │ 3. Fold ◄── reads the index as it was, and the source's Dialect
//!     ▼
//!  Effects
//!     │ 4. Writer::perform ───────────────► `account`, `history`, `lifecycle`, `gap`
//!     ▼
//!   events
//!     │ 5. RunRecorder
//!     ├──► runs ─────────────────────────────► packs ──► `account_runs`, `slot_runs`
//!     └──► key prefixes, sorted by block ────► packs ──► `changed`
//! ```
//!
//! Say that transaction 2 of block 7 takes a balance from 10 to 4.
//!
//! 1. **Rows** (`block.rs`, `row.rs`). The change becomes a row with the address, block 7, a step
//!    within the block, the kind `Balance`, and the values before and after. Rows refer to code by
//!    its hash, and the bytes are sorted separately (`code.rs`).
//! 2. **Sort** (`crate::sort`). All rows of the address come together: first its marks, then each
//!    slot's rows, and then the rows of its balance, nonce and code.
//! 3. **Fold** (`fold/`). The fold replays these rows on top of the stored account. If the last
//!    known balance is not 10, it records a gap. At the end of block 7 it compares the account with
//!    what it was at the start, and finds an update. The fold only reads the index. It returns the
//!    writes that it wants as *effects*.
//! 4. **Write** (`effects.rs`). The effects append the entry `U 7` to the address's history, and
//!    replace its record in `account`. They come in address order, so a first load can append to
//!    those tables.
//! 5. **Record** (`by_key/`). The account as it was before block 7 is an *event*, which is appended
//!    to the account's newest *run*. Runs are stored many to a *pack*, and a pack fills one LMDB
//!    page, so the packs that are touched are rewritten. The first bytes of the address also go
//!    into block 7's *change list*.
//! 6. **Commit** (`Database::commit`). The secondary indexes are updated, and `meta` gets the new
//!    head.
//!
//! Removing a block goes the other way. Its change list names the accounts and slots that have an
//! event in it. Those events are cut from their runs, and all that was written with them is erased.
//!
//! # Terms
//!
//! - **Row**: one fact about one address at one moment, such as a new balance. A row has a *value
//!   after*, and perhaps a *value before*.
//! - **Step**: a row's place within its block. It is a transaction's index or any other rising
//!   number. A block and a step together are a **moment**.
//! - **Mark**: a row that is about the whole account instead of one value, such as "destroyed".
//! - **Source**: the kind of input that rows came from. Its **dialect** says what its rows imply
//!   beyond their values.
//! - **Base state**: a complete state, such as a genesis, that the index begins with. With one,
//!   whatever the index has not seen is zero. Without one, it is *unknown*.
//! - **Tracked fields**: those of balance, nonce, code and storage that the input supplies.
//! - **Op**: whether a block created, updated or deleted an account or a slot (`C`, `U` or `D`). An
//!   **entry** is an op with its block, and a **history** is a list of entries.
//! - **Gap**: a value before that differs from the last known value, which shows that the input
//!   left out a change. A **doubt** is any other recorded reason to mark values uncertain.
//! - **Subject**: an account or a slot.
//! - **Event**: what one block recorded of a subject, with the value before the block. Most events
//!   are changes. An event without an op recorded something else, such as a gap, that an unwind
//!   must undo.
//! - **Run**: consecutive events of one subject, stored as one record. The newest run is **open**,
//!   since later blocks extend it.
//! - **Pack**: a page-sized LMDB value that holds many records in key order.
//! - **Change list**: a block's list of the subjects that have an event in it. It names each by a
//!   **key prefix**, the first few bytes of the address or slot.
//!
//! # Files
//!
//! | file | job |
//! |---|---|
//! | `block.rs` | the public `Block`, and its conversion to rows |
//! | `row.rs`, `row_origin.rs` | rows, their sort order, and where each came from |
//! | `code.rs` | contract code and its reference counts |
//! | `apply.rs` | checks that blocks follow the head, and runs the path in memory |
//! | `prefetch.rs` | reads the pages that a write will need, on a second thread |
//! | `dialect.rs` | the fold's interface to a source's peculiarities |
//! | `fold/` | turns sorted rows into net changes, gaps and doubts |
//! | `effects.rs` | buffers the fold's writes, and performs them |
//! | `by_key/` | runs, packs, change lists and block bodies |
//! | `headers.rs` | block headers and the fork schedule |
//! | `payments.rs` | doubts about rewards and withdrawals that traces omit |
//! | `unwind.rs`, `prune.rs`, `erase.rs` | remove the newest or the oldest blocks |
//! | `unfinished.rs` | tracks work that takes several commits, and rolls it back |
//!
//! `docs/meaning.md` specifies what must come out, and `docs/format.md` gives the stored bytes.

mod apply;
mod block;
pub(crate) mod by_block;
pub(crate) mod by_key;
mod code;
pub(crate) mod dialect;
pub(crate) mod effects;
mod erase;
pub(crate) mod fold;
mod headers;
pub(crate) mod payments;
mod prefetch;
mod prune;
pub(crate) mod row;
mod row_origin;
mod unfinished;
mod unwind;

use alloy_primitives::Address;

pub(crate) use apply::{BlockSequence, Extension};
pub use block::{AccountDiff, Block};
pub(crate) use unfinished::Unfinished;

use crate::Result;
use crate::kv::{Env, WriteTxn};
use crate::schema::meta::{Format, Meta};
use crate::schema::{BODY, HEADER, INDEX, LAYOUT};

/// With more touched accounts than this, the secondary indexes are rebuilt instead of updated
/// account by account. It also bounds the memory that the list takes.
const MAX_TOUCHED: usize = 1 << 20;

/// The accounts that a write has touched, whose postings in the secondary indexes must be updated
/// before the commit.
pub(crate) enum TouchedAccounts {
    /// No list is kept, because there is no secondary index to update.
    NotNeeded,
    /// These accounts. The list may have duplicates.
    Some(Vec<Address>),
    /// Any account may have changed, so the secondary indexes must be rebuilt.
    All,
}

impl TouchedAccounts {
    pub fn add(&mut self, address: Address) {
        match self {
            Self::Some(addresses) if addresses.last() == Some(&address) => {}
            Self::Some(addresses) if addresses.len() < MAX_TOUCHED => addresses.push(address),
            Self::Some(_) => *self = Self::All,
            Self::NotNeeded | Self::All => {}
        }
    }

    pub fn add_all(&mut self) {
        if let Self::Some(_) = self {
            *self = Self::All;
        }
    }
}

/// A write transaction, with the `meta` record as it is to be stored.
///
/// The files of this module each add their own methods to it. `Database::commit` ends it.
pub(crate) struct Writer<'e> {
    pub txn: WriteTxn<'e>,
    pub meta: Meta,
    pub touched: TouchedAccounts,
}

impl<'e> Writer<'e> {
    /// Begins a write transaction, after opening or creating any tables that it will need.
    pub fn begin(env: &'e Env) -> Result<Self> {
        let txn = WriteTxn::begin(env)?;
        let meta = Meta::load(&txn)?;
        // Another process has upgraded the index, or has begun to, since this one opened it. The
        // tables that the upgrade added must be opened first.
        if !txn.has(HEADER) && (meta.format == Format::Two || Unfinished::load(&txn)?.is_some()) {
            drop(txn);
            return LAYOUT.open_remaining(env, false).and_then(|()| Self::begin(env));
        }
        // Format 2 becomes format 3 by gaining two empty tables. The stored version number rises
        // when this write commits.
        if meta.format == Format::Two && !txn.has(BODY) {
            drop(txn);
            return LAYOUT.open_remaining(env, true).and_then(|()| Self::begin(env));
        }
        let touched = if txn.entries(INDEX)? > 0 {
            TouchedAccounts::Some(Vec::new())
        } else {
            TouchedAccounts::NotNeeded
        };
        Ok(Self { meta, txn, touched })
    }
}
