//! Buffers the members of one JSON object until it is clear what the object is.
//!
//! A JSON dump does not declare its format, and members may come in any order. So `dump::document`
//! classifies each member by its name with `Member::named`, stores the useful ones in an `Object`
//! as raw text, and interprets the object only after its closing brace. One `Object` can thus be a
//! table row, a transaction's trace, a block header, an account, or the top level of a genesis.
//!
//! Members that can be larger than memory, such as the accounts of a state, are never stored here.
//! The submodules add methods to `Object`:
//!
//! - `slots` holds an account's `storage`, and spills it to disk if it is large.
//! - `header` holds the members that may be fields of a block header.
//! - `request` reads the JSON-RPC request that was saved together with a reply.

mod header;
mod request;
mod slots;

use std::collections::HashMap;
use std::ops::Range;

use self::slots::SlotSpool;
use crate::Field;
use crate::dump::cell::Cell;
use crate::dump::header::field_named;
use crate::dump::table::unknown_names::{self, MAX_NAMES_LISTED};
use crate::dump::table::{Column, Columns, Record, given_twice, normalised};
use crate::dump::{MAX_VALUE_SIZE, ReadResult};
use crate::json::Members;
use crate::schema::encoding::Word;

/// The limit on the text that is kept for one object. It leaves room for two values of the largest
/// size, such as a trace's `pre` and `post`.
const MAX_OBJECT_SIZE: usize = 2 * MAX_VALUE_SIZE;

/// A member that is not a table column, and whose raw JSON is kept to be parsed once the kind of
/// the object is known.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Nested {
    /// The `error` of a JSON-RPC reply, or of one transaction's trace.
    Error,
    /// A JSON-RPC request that was saved beside its reply.
    Request,
    /// Either the parameters of a request, or the rules of a chainspec.
    Params,
    /// One transaction's changes, from `trace_replayBlockTransactions`.
    StateDiff,
    /// The state before a transaction, from `prestateTracer`.
    Pre,
    /// The state after a transaction, from `prestateTracer`.
    Post,
    /// One of an account's lists in a block access list, such as `balanceChanges`.
    Changes(Field),
    /// The old values of the slots on a line of the native dump.
    BeforeStorage,
    /// The chain configuration in a genesis.
    Config,
    /// The block number in a header or a genesis.
    Number,
    /// The key at which a partial `geth dump` would continue.
    Next,
    /// `best_block_number`, the block of anvil's state dump.
    BestBlock,
    /// A name under which some genesis files give the state root.
    StateHash,
    /// The header fields of block 0 in a chainspec.
    Genesis,
    /// Marks an account in a chainspec as a precompile.
    Builtin,
    /// Init code that a node would run to build a genesis account.
    Constructor,
    /// The consensus engine of a chainspec.
    Engine,
}

/// What a member's name says about how to read its value.
pub(super) enum Member {
    /// A value that a table could have as a column.
    Column(Column),
    Nested(Nested),
    /// A field of a block header, or a block's size or withdrawals, that is not also a `Column`.
    HeaderField,
    /// An account's slots.
    Storage,
    /// A member such as `result` or `response`, which only wraps the real content.
    Wrapper,
    /// The accounts of a whole state, by address: `alloc` in a genesis, and otherwise `accounts`.
    Accounts {
        is_genesis: bool,
    },
    /// The name is itself an address, so the value is presumably an account.
    Address,
    /// The `blocks` in anvil's state dump.
    PastBlocks,
    /// The hash of the transaction that a trace belongs to.
    TransactionHash,
    /// A block's transactions, of which only the hashes are kept.
    Transactions,
    /// A value that is skipped and may be very large: a call trace, a VM trace, or anvil's
    /// historical states.
    Huge,
    /// An unknown member, which is skipped.
    Other,
}

impl Member {
    /// Classifies a member by its name, ignoring letter case and punctuation.
    #[inline]
    pub fn named(name: &[u8]) -> Self {
        if matches!(name.len(), 40 | 42) && Cell::Text(name).address().is_ok() {
            return Self::Address;
        }
        match normalised(name, &mut [0; 32]) {
            b"result" | b"response" | b"blockaccesslist" | b"accountchanges" => Self::Wrapper,
            b"alloc" => Self::Accounts { is_genesis: true },
            b"accounts" => Self::Accounts { is_genesis: false },
            b"storage" => Self::Storage,
            b"transactionhash" | b"txhash" => Self::TransactionHash,
            b"blocks" => Self::PastBlocks,
            b"transactions" => Self::Transactions,
            b"trace" | b"vmtrace" | b"historicalstates" => Self::Huge,
            b"error" => Self::Nested(Nested::Error),
            b"request" => Self::Nested(Nested::Request),
            b"params" => Self::Nested(Nested::Params),
            b"statediff" => Self::Nested(Nested::StateDiff),
            b"pre" => Self::Nested(Nested::Pre),
            b"post" => Self::Nested(Nested::Post),
            b"balancechanges" => Self::Nested(Nested::Changes(Field::Balance)),
            b"noncechanges" => Self::Nested(Nested::Changes(Field::Nonce)),
            b"codechanges" => Self::Nested(Nested::Changes(Field::Code)),
            b"storagechanges" => Self::Nested(Nested::Changes(Field::Storage)),
            b"beforestorage" => Self::Nested(Nested::BeforeStorage),
            b"config" => Self::Nested(Nested::Config),
            b"number" => Self::Nested(Nested::Number),
            b"next" => Self::Nested(Nested::Next),
            b"bestblocknumber" => Self::Nested(Nested::BestBlock),
            b"statehash" => Self::Nested(Nested::StateHash),
            b"genesis" => Self::Nested(Nested::Genesis),
            b"builtin" => Self::Nested(Nested::Builtin),
            b"constructor" => Self::Nested(Nested::Constructor),
            b"engine" => Self::Nested(Nested::Engine),
            other if let Some(column) = Column::of_normalised(other) => Self::Column(column),
            b"size" | b"withdrawals" => Self::HeaderField,
            other if field_named(other).is_some() => Self::HeaderField,
            _ => Self::Other,
        }
    }

    /// Whether a line of the native dump may have this member.
    #[inline]
    pub fn is_native(&self) -> bool {
        match self {
            Self::Column(column) => unknown_names::is_native(*column),
            other => matches!(other, Self::Storage | Self::Nested(Nested::BeforeStorage)),
        }
    }
}

/// The useful members of one JSON object, including those of any wrapper objects inside it.
///
/// An `Object` is cleared and reused, so that reading a line does not normally allocate for it.
#[derive(Default)]
pub(super) struct Object {
    /// The raw text of everything that is kept. The ranges in the other fields point into it.
    text: Vec<u8>,
    cells: Vec<(Column, Range<usize>)>,
    nested: Vec<(Nested, Range<usize>)>,
    /// The names of members that a line of the native dump would not have. They lead to a warning
    /// if the object turns out to be such a line, or an account of a base state.
    unknown_names: Vec<Range<usize>>,
    /// The name and the value of each [`Member::HeaderField`].
    header_fields: Vec<[Range<usize>; 2]>,
    /// The hashes from a block's `transactions`, if it had that member and all could be read.
    pub transaction_hashes: Option<Vec<Word>>,
    /// The columns that the object has, including those whose value is `null`.
    pub columns: Columns,
    slots: SlotSpool,
    /// Whether slots and their values without `0x` are hex, as in a genesis or a geth dump.
    /// Otherwise they are decimal, unless they have exactly 64 digits.
    pub has_hex_slots: bool,
    /// Whether it had a wrapper member, such as `result`, whose value was an object.
    pub is_wrapped: bool,
    /// Whether it had a wrapper member whose value was an array.
    pub has_list: bool,
    /// Whether it had a wrapper member with any other value, such as `null`.
    pub lacks_result: bool,
    /// Whether it had the accounts of a whole state. They were streamed, and are not kept here.
    pub has_accounts: bool,
    /// Whether it had a transaction hash that was neither `null` nor all zeros.
    pub names_transaction: bool,
    /// Scratch space for the name of the member that is being read.
    pub key: Vec<u8>,
}

impl Object {
    #[inline]
    pub fn clear(&mut self) {
        self.text.clear();
        self.cells.clear();
        self.nested.clear();
        self.unknown_names.clear();
        self.header_fields.clear();
        self.slots.clear();
        self.transaction_hashes = None;
        self.columns = Columns::default();
        (
            self.has_hex_slots,
            self.is_wrapped,
            self.has_list,
            self.lacks_result,
            self.has_accounts,
            self.names_transaction,
        ) = Default::default();
    }

    /// Appends `value` to `text`, and returns its range there.
    #[inline]
    fn keep(&mut self, value: &[u8]) -> ReadResult<Range<usize>> {
        if self.text.len() + value.len() > MAX_OBJECT_SIZE {
            return Err(
                format!("a JSON object is over the limit of {MAX_OBJECT_SIZE} bytes").into()
            );
        }
        self.text.extend_from_slice(value);
        Ok(self.text.len() - value.len()..self.text.len())
    }

    /// Stores the value of a column. For a lossy column, only its presence is recorded.
    #[inline]
    pub fn keep_cell(&mut self, column: Column, name: &[u8], value: &[u8]) -> ReadResult<()> {
        self.columns.add(column, name)?;
        if column != Column::Lossy {
            let place = self.keep(value)?;
            self.cells.push((column, place));
        }
        Ok(())
    }

    pub fn keep_nested(&mut self, nested: Nested, name: &[u8], value: &[u8]) -> ReadResult<()> {
        if self.nested(nested).is_some() {
            return Err(given_twice(name));
        }
        let place = self.keep(value)?;
        self.nested.push((nested, place));
        Ok(())
    }

    /// Remembers the name of a member that the native dump does not have.
    #[inline]
    pub fn keep_unknown_key(&mut self, name: &[u8]) {
        // Some of these names will turn out to be harmless, so more are kept than a warning lists.
        if self.unknown_names.len() < 4 * MAX_NAMES_LISTED {
            self.text.extend_from_slice(name);
            self.unknown_names.push(self.text.len() - name.len()..self.text.len());
        }
    }

    pub fn unknown_keys(&self) -> impl Iterator<Item = &[u8]> {
        self.unknown_names.iter().map(|place| &self.text[place.clone()])
    }

    /// Whether the object has an `address` and nothing else, except perhaps `storageReads`. A block
    /// access list describes an account that was accessed but not changed in this way.
    pub fn is_bare_address(&self) -> bool {
        matches!(self.cells[..], [(Column::Address, _)])
            && !self.has_slots()
            && self.unknown_keys().all(|name| normalised(name, &mut [0; 32]) == b"storagereads")
    }

    /// The raw JSON of a member, if the object had it.
    pub fn nested(&self, wanted: Nested) -> Option<&[u8]> {
        self.nested
            .iter()
            .find(|(nested, _)| *nested == wanted)
            .map(|(_, place)| &self.text[place.clone()])
    }

    pub fn nested_count(&self) -> usize {
        self.nested.len()
    }

    /// The object's columns as a table row.
    #[inline]
    pub fn record(&self) -> Record<'_> {
        let mut record = Record::default();
        for (column, place) in &self.cells {
            record[*column] = Cell::of_json(&self.text[place.clone()]);
        }
        record
    }

    /// Parses the `before_storage` of a native line into the old value of each slot.
    pub fn slots_before(&self) -> ReadResult<HashMap<Word, Word>> {
        let Some(json) = self.nested(Nested::BeforeStorage) else { return Ok(HashMap::new()) };
        let slots = serde_json::from_slice::<Members<'_>>(json)?.0.into_iter();
        slots
            .map(|(slot, value)| {
                Ok((
                    Cell::Text(slot.0.as_bytes()).word("slot")?,
                    Cell::of_json(value.get().as_bytes()).word("slot's value")?,
                ))
            })
            .collect()
    }
}
