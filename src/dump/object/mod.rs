//! The members of one JSON object that mean something.

mod header;
mod request;
mod slots;

use std::collections::HashMap;
use std::ops::Range;

use self::slots::SlotSpool;
use crate::Field;
use crate::dump::cell::Cell;
use crate::dump::header::field_named;
use crate::dump::table::unread::{self, MOST_NAMED};
use crate::dump::table::{Column, Columns, Record, given_twice, normalised};
use crate::dump::{MAX_VALUE_SIZE, ReadResult};
use crate::json::Members;
use crate::schema::encoding::Word;

/// A member that is kept whole, to be parsed once the object's kind is known.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Nested {
    Error,
    Request,
    Params,
    StateDiff,
    Pre,
    Post,
    Changes(Field),
    BeforeStorage,
    Config,
    Number,
    Next,
    BestBlock,
    StateHash,
    Genesis,
    Builtin,
    Constructor,
    Engine,
}

pub(super) enum Member {
    Column(Column),
    Nested(Nested),
    /// One that is no column.
    HeaderField,
    Storage,
    Wrapper,
    Accounts {
        is_genesis: bool,
    },
    /// The name is an address.
    Address,
    PastBlocks,
    TransactionHash,
    /// A block's, of which the hashes are kept.
    Transactions,
    /// Another trace, or anvil's past, which is passed over.
    Huge,
    Other,
}

impl Member {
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

    /// Whether a line of the native dump may have it.
    #[inline]
    pub fn is_native(&self) -> bool {
        match self {
            Self::Column(column) => unread::is_native(*column),
            other => matches!(other, Self::Storage | Self::Nested(Nested::BeforeStorage)),
        }
    }
}

#[derive(Default)]
pub(super) struct Object {
    text: Vec<u8>,
    cells: Vec<(Column, Range<usize>)>,
    nested: Vec<(Nested, Range<usize>)>,
    /// The names that a native line would not have.
    unread: Vec<Range<usize>>,
    /// The name and the value of each [`Member::HeaderField`].
    header_fields: Vec<[Range<usize>; 2]>,
    pub transaction_hashes: Option<Vec<Word>>,
    pub columns: Columns,
    slots: SlotSpool,
    /// Slots without `0x` are hex, as in a genesis or a geth dump, and not decimal.
    pub has_hex_slots: bool,
    /// It had a `result` or `response` that was an object.
    pub is_wrapped: bool,
    /// It had one that was a list.
    pub has_list: bool,
    /// It had one that was neither.
    pub lacks_result: bool,
    pub has_accounts: bool,
    /// It had a transaction's hash, and not one of zeros.
    pub names_transaction: bool,
    /// A buffer for member names.
    pub key: Vec<u8>,
}

impl Object {
    #[inline]
    pub fn clear(&mut self) {
        self.text.clear();
        self.cells.clear();
        self.nested.clear();
        self.unread.clear();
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

    #[inline]
    fn keep(&mut self, value: &[u8]) -> ReadResult<Range<usize>> {
        if self.text.len() + value.len() > 2 * MAX_VALUE_SIZE {
            return Err(
                format!("a JSON object is over the limit of {} bytes", 2 * MAX_VALUE_SIZE).into()
            );
        }
        self.text.extend_from_slice(value);
        Ok(self.text.len() - value.len()..self.text.len())
    }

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

    #[inline]
    pub fn keep_unread_key(&mut self, name: &[u8]) {
        // Some will turn out to be harmless, so more are kept than a warning names.
        if self.unread.len() < 4 * MOST_NAMED {
            self.text.extend_from_slice(name);
            self.unread.push(self.text.len() - name.len()..self.text.len());
        }
    }

    pub fn unread_keys(&self) -> impl Iterator<Item = &[u8]> {
        self.unread.iter().map(|place| &self.text[place.clone()])
    }

    /// Whether it has an address, and besides at most the slots that were read.
    pub fn is_bare_address(&self) -> bool {
        matches!(self.cells[..], [(Column::Address, _)])
            && !self.has_slots()
            && self.unread_keys().all(|name| normalised(name, &mut [0; 32]) == b"storagereads")
    }

    pub fn nested(&self, wanted: Nested) -> Option<&[u8]> {
        self.nested
            .iter()
            .find(|(nested, _)| *nested == wanted)
            .map(|(_, place)| &self.text[place.clone()])
    }

    pub fn nested_count(&self) -> usize {
        self.nested.len()
    }

    #[inline]
    pub fn record(&self) -> Record<'_> {
        let mut record = Record::default();
        for (column, place) in &self.cells {
            record[*column] = Cell::of_json(&self.text[place.clone()]);
        }
        record
    }

    /// The values in a native line's `before_storage`.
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
