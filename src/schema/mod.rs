//! The tables of an index, and the encoding of their keys and values.
//!
//! This file declares each LMDB table once, with its name and flags. The modules below it turn
//! records into bytes and back, for `read` and `write` to use. Stored bytes may be damaged, so a
//! decoder returns `Error::Corrupt` rather than panicking. `docs/format.md` gives the exact bytes.
//!
//! # How the tables answer questions
//!
//! "When did this account change?" is answered by `history`. It has a five-byte entry,
//! `op ‖ block`, for each change of an address, sorted by block. So the first change at or after
//! any block is a single LMDB seek. The `entry` module explains how.
//!
//! "What was it at block N?" is answered from the values that blocks replaced. Whenever a block
//! changes an account or a slot, the index keeps the value from before that block. The value at N
//! is therefore the one kept by the first change after N, or the value at the head if there is
//! none.
//!
//! # Terms
//!
//! - A *subject* is an account or a storage slot.
//! - An *op* is the kind of a change: `C` (create), `U` (update) or `D` (delete).
//! - An *event* is what one block recorded of one subject, with the value before that block. Most
//!   events are changes. An event without an op changed nothing, but revealed something, such as a
//!   gap or a value that was unknown. It is stored so that an unwind can undo that too.
//! - A *run* holds consecutive events of one subject. The newest run is *open*, because later
//!   blocks extend it, and the others are *closed*.
//! - A *pack* is one page-sized LMDB value that holds many small records, such as runs.
//! - A *change list* names the subjects that have an event in one block.
//! - A *base state* is a complete state, such as a genesis, that an index starts from. With one, a
//!   value that was never seen is zero. Without one, it is *unknown*.
//! - A *gap* is a place where the input gave an old value that differs from the last known one, so
//!   a change is missing. A *doubt* is any other recorded reason to distrust a value. Both make
//!   values *uncertain*.
//!
//! Format 1 keeps events by block, in *changesets*. Formats 2 and 3 keep them by subject, in runs.
//! The code reads and writes both layouts, and "format 2" in comments includes format 3, which only
//! adds tables and records.
//!
//! # Files
//!
//! - `encoding` has the numbers and words that records are made of, and `entry` the history entry.
//! - `account` is an account at the head. `account_run` and `slot_run` are runs, `pack` is their
//!   container, and `key_prefix` is an item of a change list.
//! - `changeset` and `slot` have format 1's records, and the event types and slot key that both
//!   layouts share.
//! - `gap` and `doubt` are the records of the `gap` table, and `header` and `body` those about
//!   blocks.
//! - `meta` has the format version, the range of blocks and the totals. `address_filter`,
//!   `execution`, `finality` and `traced` are further records of that table.
//! - `checksum` protects one page-sized value, and `sum` the tables that no other table repeats.
//! - `codec` is public, for programs that read the tables with heed.

pub(crate) mod account;
pub(crate) mod account_run;
pub(crate) mod address_filter;
pub(crate) mod body;
pub(crate) mod changeset;
pub(crate) mod checksum;
pub mod codec;
pub(crate) mod doubt;
pub(crate) mod encoding;
pub(crate) mod entry;
pub(crate) mod execution;
pub(crate) mod finality;
pub(crate) mod gap;
pub(crate) mod header;
pub(crate) mod key_prefix;
pub(crate) mod meta;
pub(crate) mod pack;
pub(crate) mod slot;
pub(crate) mod slot_run;
pub(crate) mod sum;
pub(crate) mod traced;

use std::ffi::CStr;

use heed::DatabaseFlags;

use crate::kv::{Table, TableSet};

/// A key has many sorted values of one size, which LMDB stores back to back without headers.
const FIXED_DUPLICATES: DatabaseFlags = DatabaseFlags::DUP_SORT.union(DatabaseFlags::DUP_FIXED);
/// The flags of a table of history entries. Values compare from their last byte, so by block.
const ENTRIES: DatabaseFlags = FIXED_DUPLICATES.union(DatabaseFlags::REVERSE_DUP);

/// A table with one value for each key. `id` is its position in [`TABLES`].
const fn plain(id: usize, name: &'static CStr) -> Table {
    Table { id, name, flags: DatabaseFlags::empty(), is_summed: false }
}

/// A table with one value for each key, which the checksum in [`sum`] covers.
const fn summed(id: usize, name: &'static CStr) -> Table {
    Table { is_summed: true, ..plain(id, name) }
}

/// `format` → the version; `state` → [`meta::Meta`]; and a few other records, each by name.
pub(crate) const META: Table = summed(0, c"meta");

/// Address → [`account::AccountRecord`], the account at the head.
pub(crate) const ACCOUNT: Table = plain(1, c"account");

/// Address → an [`entry::Entry`] for each block that changed the account.
///
/// Suppose that an address has `C 5`, `U 9` and `U 300`. Its first change from block 7 on is found
/// with one `GET_BOTH_RANGE` for the bytes `00 07 00 00 00`. That lands on `U 9`, because
/// duplicates compare from their last byte, and so by block.
pub(crate) const HISTORY: Table = Table { flags: ENTRIES, ..plain(2, c"history") };

/// Format 1. Address ‖ slot → [`slot::SlotRecord`]: the value at the head, and the history if it is
/// short.
pub(crate) const STORAGE: Table = plain(3, c"storage");

/// Format 1. Address ‖ slot → entries, for the slots whose history has outgrown their record.
pub(crate) const STORAGE_HISTORY: Table = Table { flags: ENTRIES, ..plain(4, c"storage_history") };

/// A key of `history` or `storage_history` → its `C` and `D` entries again.
///
/// A seek for `D` from block 7 is one `GET_BOTH_RANGE` here, however many `U` lie between. The
/// entry that began a history is left out, so an account that was only created and updated has no
/// record here. Readers look at the history's first entry as well.
pub(crate) const LIFECYCLE: Table = Table { flags: ENTRIES, ..plain(5, c"lifecycle") };

/// Format 1. Block ‖ last address → a [`changeset::ChangesetChunk`] of the block's account events.
///
/// `SET_RANGE` for block ‖ address lands on the one chunk that can hold the address.
pub(crate) const ACCOUNT_CHANGES: Table = plain(6, c"account_changes");

/// Format 1. Block ‖ last address ‖ last slot → a chunk of the block's slot events.
pub(crate) const STORAGE_CHANGES: Table = plain(7, c"storage_changes");

/// Code hash → a 4-byte reference count ‖ the code. Accounts at the head, events that replaced the
/// code, and gaps in code each hold a reference.
pub(crate) const CODE: Table = plain(8, c"code");

/// Block → its hash, timestamp and state root, where known.
pub(crate) const BLOCK: Table = summed(9, c"block");

/// Block hash → block.
pub(crate) const BLOCK_HASH: Table = plain(10, c"block_hash");

/// Address ‖ field ‖ slot ‖ block → a gap. The table also has the records of [`doubt`].
///
/// `SET_RANGE` for block N + 1 lands on the only gap that can make block N uncertain.
pub(crate) const GAP: Table = summed(11, c"gap");

/// Address → the user's JSON document.
pub(crate) const LABEL: Table = summed(12, c"label");

/// The name of a secondary index → its number and expressions.
pub(crate) const INDEX: Table = summed(13, c"index");

/// Index number ‖ encoded values → the addresses that have them.
pub(crate) const POSTING: Table = Table { flags: FIXED_DUPLICATES, ..plain(14, c"posting") };

/// Block → the fields of its header that `block` does not have, where known.
pub(crate) const HEADER: Table = summed(15, c"header");

/// Packs of address ‖ last block → an [`account_run`].
///
/// A seek for address ‖ N lands on the run that has the account's first event from block N on.
pub(crate) const ACCOUNT_RUNS: Table = plain(16, c"account_runs");

/// Packs of address ‖ slot ‖ last block → a [`slot_run`].
pub(crate) const SLOT_RUNS: Table = plain(17, c"slot_runs");

/// Address ‖ slot → the `C` and `D` entries of all its runs but the newest.
pub(crate) const SLOT_LIFECYCLE: Table = Table { flags: ENTRIES, ..plain(18, c"slot_lifecycle") };

/// Packs of block ‖ number → a piece of the block's change list, made of [`key_prefix`] items.
pub(crate) const CHANGED: Table = plain(19, c"changed");

/// Batch ‖ page → pieces of change lists that an unfinished load has yet to merge into `changed`.
pub(crate) const PENDING: Table = plain(20, c"pending");

/// Format 3. Packs of block ‖ number → a piece of what is kept of the block's [`body`].
pub(crate) const BODY: Table = plain(21, c"body");

/// Format 3. Address ‖ block → 1 if that block left the account empty in the state trie, and 0 if
/// it filled or removed an empty account.
pub(crate) const EMPTY_ACCOUNT: Table = summed(22, c"empty_account");

/// Every table, in the order of the ids. Each older format has a prefix of this list. An id seeds
/// the checksum in [`sum`], so it must not change.
pub(crate) const TABLES: [Table; 23] = [
    META,
    ACCOUNT,
    HISTORY,
    STORAGE,
    STORAGE_HISTORY,
    LIFECYCLE,
    ACCOUNT_CHANGES,
    STORAGE_CHANGES,
    CODE,
    BLOCK,
    BLOCK_HASH,
    GAP,
    LABEL,
    INDEX,
    POSTING,
    HEADER,
    ACCOUNT_RUNS,
    SLOT_RUNS,
    SLOT_LIFECYCLE,
    CHANGED,
    PENDING,
    BODY,
    EMPTY_ACCOUNT,
];

/// The tables that a file of format 1 lacks.
pub(crate) const ADDED_TABLES: &[Table] = TABLES.split_at(HEADER.id).1;

/// The tables that are filled from blocks, as opposed to metadata, labels and secondary indexes.
pub(crate) fn chain_tables() -> impl Iterator<Item = Table> {
    TABLES
        .into_iter()
        .filter(|table| ![META.id, LABEL.id, INDEX.id, POSTING.id].contains(&table.id))
}

/// What `kv` needs to create an index, or to recognise and open one of any format.
pub(crate) const LAYOUT: TableSet = TableSet {
    tables: &TABLES,
    older_counts: &[HEADER.id, BODY.id],
    initialise: meta::initialise,
    recognise: meta::recognise,
};
