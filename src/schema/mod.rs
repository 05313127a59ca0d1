//! Each table once: its name, flags and codecs. `docs/format.md` gives the bytes.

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

const FIXED_DUPLICATES: DatabaseFlags = DatabaseFlags::DUP_SORT.union(DatabaseFlags::DUP_FIXED);
const ENTRIES: DatabaseFlags = FIXED_DUPLICATES.union(DatabaseFlags::REVERSE_DUP);

const fn plain(id: usize, name: &'static CStr) -> Table {
    Table { id, name, flags: DatabaseFlags::empty(), is_summed: false }
}

/// For a table that [`sum`] covers.
const fn summed(id: usize, name: &'static CStr) -> Table {
    Table { is_summed: true, ..plain(id, name) }
}

/// `format` → the version; `state` → [`meta::Meta`]; and a few other records, each by name.
pub(crate) const META: Table = summed(0, c"meta");

/// Address → [`account::AccountRecord`], the account at the head.
pub(crate) const ACCOUNT: Table = plain(1, c"account");

/// Address → an [`entry::Entry`] for each block that changed the account.
///
/// With `C 5`, `U 9` and `U 300` under an address, `GET_BOTH_RANGE` for the bytes
/// `00 07 00 00 00` lands on `U 9`: duplicates compare from their last byte, so by block.
pub(crate) const HISTORY: Table = Table { flags: ENTRIES, ..plain(2, c"history") };

/// Format 1. Address ‖ slot → [`slot::SlotRecord`]: the value at the head and, while short, the history.
pub(crate) const STORAGE: Table = plain(3, c"storage");

/// Format 1. Address ‖ slot → entries, for the slots whose history has outgrown their record.
pub(crate) const STORAGE_HISTORY: Table = Table { flags: ENTRIES, ..plain(4, c"storage_history") };

/// The key of either history table → its `C` and `D` entries, save one that began the history.
///
/// A seek for `D` from block 7 is one `GET_BOTH_RANGE` here, however many `U` lie between.
pub(crate) const LIFECYCLE: Table = Table { flags: ENTRIES, ..plain(5, c"lifecycle") };

/// Format 1. Block ‖ last address → a [`changeset::Chunk`] of accounts as they were before that block.
///
/// `SET_RANGE` for block ‖ address lands on the one chunk that can hold the address.
pub(crate) const ACCOUNT_CHANGES: Table = plain(6, c"account_changes");

/// Format 1. Block ‖ last address ‖ last slot → a chunk of slots as they were before that block.
pub(crate) const STORAGE_CHANGES: Table = plain(7, c"storage_changes");

/// Code hash → how many accounts, past accounts and gaps hold it ‖ the code.
pub(crate) const CODE: Table = plain(8, c"code");

/// Block → its hash, timestamp and state root, where known.
pub(crate) const BLOCK: Table = summed(9, c"block");

/// Block hash → block.
pub(crate) const BLOCK_HASH: Table = plain(10, c"block_hash");

/// Address ‖ field ‖ slot ‖ block → a gap; and the address's other [`doubt::Record`]s.
///
/// `SET_RANGE` for block N + 1 lands on the only gap that can make block N uncertain.
pub(crate) const GAP: Table = summed(11, c"gap");

/// Address → the user's JSON document.
pub(crate) const LABEL: Table = summed(12, c"label");

/// Index name → its number and expressions.
pub(crate) const INDEX: Table = summed(13, c"index");

/// Index number ‖ encoded values → the addresses that have them.
pub(crate) const POSTING: Table = Table { flags: FIXED_DUPLICATES, ..plain(14, c"posting") };

/// Block → its whole header, where known.
pub(crate) const HEADER: Table = summed(15, c"header");

/// Packs of address ‖ last block → an [`account_run`].
///
/// A seek for address ‖ N lands on the run that has the account's first event from block N on.
pub(crate) const ACCOUNT_RUNS: Table = plain(16, c"account_runs");

/// Packs of address ‖ slot ‖ last block → a [`slot_run`].
pub(crate) const SLOT_RUNS: Table = plain(17, c"slot_runs");

/// Address ‖ slot → the `C` and `D` entries of all its runs but the newest.
pub(crate) const SLOT_LIFECYCLE: Table = Table { flags: ENTRIES, ..plain(18, c"slot_lifecycle") };

/// Packs of block ‖ number → a piece of the block's list of [`hint`]s.
pub(crate) const CHANGED: Table = plain(19, c"changed");

/// Batch ‖ page → pieces of lists that an unfinished load has yet to merge into `changed`.
pub(crate) const PENDING: Table = plain(20, c"pending");

/// Format 3. Packs of block ‖ number → a piece of what is kept of the block's [`body`].
pub(crate) const BODY: Table = plain(21, c"body");

/// Format 3. Address ‖ block → 1 if that block left the account empty in the state trie, and 0 if
/// it filled or removed an empty account.
pub(crate) const EMPTY_ACCOUNT: Table = summed(22, c"empty_account");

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

/// The tables that blocks fill.
pub(crate) fn chain_tables() -> impl Iterator<Item = Table> {
    TABLES
        .into_iter()
        .filter(|table| ![META.id, LABEL.id, INDEX.id, POSTING.id].contains(&table.id))
}

pub(crate) const LAYOUT: TableSet = TableSet {
    tables: &TABLES,
    older_counts: &[HEADER.id, BODY.id],
    initialise: meta::initialise,
    recognise: meta::recognise,
};
