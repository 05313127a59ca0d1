//! Each table once: its name, flags and codecs. `docs/format.md` gives the bytes.

pub(crate) mod account;
pub(crate) mod changeset;
pub mod codec;
pub(crate) mod doubt;
pub(crate) mod entry;
pub(crate) mod gap;
pub(crate) mod header;
pub(crate) mod meta;
pub(crate) mod selection;
pub(crate) mod slot;
pub(crate) mod wire;

use std::ffi::CStr;

use heed::DatabaseFlags;

use crate::kv::{Layout, Table};

const FIXED_DUPLICATES: DatabaseFlags = DatabaseFlags::DUP_SORT.union(DatabaseFlags::DUP_FIXED);
const ENTRIES: DatabaseFlags = FIXED_DUPLICATES.union(DatabaseFlags::REVERSE_DUP);

const fn plain(id: usize, name: &'static CStr) -> Table {
    Table { id, name, flags: DatabaseFlags::empty() }
}

/// `format` → the version; `state` → [`meta::Meta`]; `only` → a [`selection::Selection`].
pub(crate) const META: Table = plain(0, c"meta");

/// Address → [`account::AccountRecord`], the account at the head.
pub(crate) const ACCOUNT: Table = plain(1, c"account");

/// Address → an [`entry::Entry`] for each block that changed the account.
///
/// With `C 5`, `U 9` and `U 300` under an address, `GET_BOTH_RANGE` for the bytes
/// `00 07 00 00 00` lands on `U 9`: duplicates compare from their last byte, so by block.
pub(crate) const HISTORY: Table = Table { id: 2, name: c"history", flags: ENTRIES };

/// Address ‖ slot → [`slot::SlotRecord`]: the value at the head and, while short, the history.
pub(crate) const STORAGE: Table = plain(3, c"storage");

/// Address ‖ slot → entries, for the slots whose history has outgrown their record.
pub(crate) const STORAGE_HISTORY: Table = Table { id: 4, name: c"storage_history", flags: ENTRIES };

/// The key of either history table → its `C` and `D` entries, save one that began the history.
///
/// A seek for `D` from block 7 is one `GET_BOTH_RANGE` here, however many `U` lie between.
pub(crate) const LIFECYCLE: Table = Table { id: 5, name: c"lifecycle", flags: ENTRIES };

/// Block ‖ last address → a [`changeset::Chunk`] of accounts as they were before that block.
///
/// `SET_RANGE` for block ‖ address lands on the one chunk that can hold the address.
pub(crate) const ACCOUNT_CHANGES: Table = plain(6, c"account_changes");

/// Block ‖ last address ‖ last slot → a chunk of slots as they were before that block.
pub(crate) const STORAGE_CHANGES: Table = plain(7, c"storage_changes");

/// Code hash → how many accounts, past accounts and gaps hold it ‖ the code.
pub(crate) const CODE: Table = plain(8, c"code");

/// Block → its hash, timestamp and state root, where known.
pub(crate) const BLOCK: Table = plain(9, c"block");

/// Block hash → block.
pub(crate) const BLOCK_HASH: Table = plain(10, c"block_hash");

/// Address ‖ field ‖ slot ‖ block → a gap; and the address's other [`doubt::Record`]s.
///
/// `SET_RANGE` for block N + 1 lands on the only gap that can make block N uncertain.
pub(crate) const GAP: Table = plain(11, c"gap");

/// Address → the user's JSON document.
pub(crate) const LABEL: Table = plain(12, c"label");

/// Index name → its number and expressions.
pub(crate) const INDEX: Table = plain(13, c"index");

/// Index number ‖ encoded values → the addresses that have them.
pub(crate) const POSTING: Table = Table { id: 14, name: c"posting", flags: FIXED_DUPLICATES };

/// Block → its whole header, where known. Format 1 lacks this table.
pub(crate) const HEADER: Table = plain(15, c"header");

pub(crate) const TABLES: [Table; 16] = [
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
];

/// The tables that blocks fill.
pub(crate) fn chain_tables() -> impl Iterator<Item = Table> {
    TABLES
        .into_iter()
        .filter(|table| ![META.id, LABEL.id, INDEX.id, POSTING.id].contains(&table.id))
}

pub(crate) const LAYOUT: Layout = Layout {
    tables: &TABLES,
    required: POSTING.id + 1,
    initialise: meta::initialise,
    recognise: meta::recognise,
};
