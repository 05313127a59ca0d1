//! Reads a JSON file of any supported format, and works out what each object in it is.
//!
//! A file is a sequence of objects and arrays, which covers both a single document and JSON Lines.
//! Nothing declares the format, so it is inferred from the names of the members:
//!
//! ```text
//! written by                     a typical object                          handled by
//! trace_replayBlockTransactions  {"stateDiff": {...}}                      dump::trace
//! prestateTracer in diff mode    {"result": {"pre": {}, "post": {}}}       dump::trace
//! eth_getBlockAccessList         {"address": .., "balanceChanges": [...]}  dump::trace
//! eth_getBlockByNumber           {"number": .., "parentHash": ..}          header
//! a genesis, geth, anvil         {"alloc": {...}}, {"accounts": {...}}     state, dump::state
//! cryo, Xatu, the native dump    {"block": .., "address": .., ...}         dump::table
//! ```
//!
//! Each object is read in two passes. `read_members` streams through its text and stores the useful
//! members in an `Object`. Then `interpret` decides what it is, and passes it on. Arrays of results
//! and the accounts of a state can be larger than memory, so their items are handled one by one
//! during the first pass.
//!
//! A *wrapper* is a member such as `result` or `response` that only encloses the real content. The
//! members of a wrapped object are merged into the object around it. A bare result, a JSON-RPC
//! reply and a saved pair of request and response therefore all look the same to `interpret`.
//!
//! The first three formats have one array for each block, and do not contain the block's number.
//! Their items are collected in a `Trace` until `end_block` finds the number and writes the rows.

mod header;
mod state;

use serde_json::Value;

pub(super) use self::state::{find_block_of_state, read_envelope};
use super::cell::excerpt;
use super::coverage::{FileCoverage, RangeEvidence};
use super::header::{HeaderStager, transaction_hashes};
use super::input::Stream;
use super::input::json::Json;
use super::object::{Member, Nested, Object};
use super::sink::{Position, Role, Sink};
use super::state::StateDump;
use super::table::unknown_names::UnknownNames;
use super::table::{Column, TableReader, ValueType};
use super::trace::{Trace, Transaction};
use super::{Format, ReadError, ReadResult};
use crate::{Field, Fields};

/// The limit on `depth`, which bounds the recursion. No known format nests its content deeper.
const MAX_WRAPPER_DEPTH: usize = 6;
const NO_DIFF_MODE: &str = "this is not prestateTracer output in diff mode; trace again with \
    {\"tracer\":\"prestateTracer\",\"tracerConfig\":{\"diffMode\":true}}";
const BARE_ADDRESSES: &str =
    "it is not in a format that blockseek reads: it lists addresses without a `block`";

/// The parser's state for one JSON file.
///
/// Its methods take a `depth`, which counts the arrays, wrappers and accounts that were entered to
/// reach an object. It is 0 at the top of the file and 1 for an item of a top-level array. So an
/// item with a greater depth is in the array of a wrapper, such as a reply's `result`.
pub(super) struct Document<'j, 'k, 'a, 's> {
    json: Json<'j>,
    sink: &'k mut Sink<'a, 's>,
    /// The reader of table rows. The file's first row decides which kind of table it is.
    table: Option<TableReader>,
    /// The reader of a base state, once the file has turned out to hold one.
    state: Option<StateDump<'a>>,
    /// The unknown keys on lines of the native dump, for one warning at the end.
    unknown_names: UnknownNames,
    headers: HeaderStager,
    /// The changes of the block whose array is being read.
    trace: Trace,
    /// Whether that array has had a transaction's trace, or an access list's account with changes.
    has_transactions: bool,
    /// Whether that array has had an object with only an address. Only the rest of the file can
    /// show whether it is an access list or merely a list of addresses.
    has_bare_addresses: bool,
    /// The number of the current item in a top-level array, counted from 1.
    row: Option<u64>,
    /// Objects that are kept for reuse, to save allocations.
    spare: Vec<Object>,
}

/// Reads a whole JSON file into `sink`. After an error, `sink.position` says where it occurred.
pub(super) fn read_json(stream: Stream<'_>, sink: &mut Sink<'_, '_>) -> ReadResult<()> {
    let mut document = Document {
        json: Json::new(stream),
        sink,
        table: None,
        state: None,
        trace: Trace::default(),
        has_transactions: false,
        has_bare_addresses: false,
        unknown_names: UnknownNames::default(),
        headers: HeaderStager::default(),
        row: None,
        spare: Vec::new(),
    };
    document.read_values().inspect_err(|_| document.locate())?;
    document.sink.position = Position::Whole;
    document.state.map_or(Ok(()), |state| state.finish(document.sink))?;
    document.unknown_names.warn(document.sink);
    document.table.map_or(Ok(()), |table| table.finish(document.sink))
}

impl Document<'_, '_, '_, '_> {
    /// Records the current position in the sink, for error messages. That is the line, except in an
    /// array that is all on the first line, where the item's number is more useful.
    #[inline]
    fn locate(&mut self) {
        self.sink.position = self
            .row
            .filter(|_| self.json.line == 1)
            .map_or(Position::Line(self.json.line), Position::Row);
    }

    /// Reads every top-level value of the file.
    fn read_values(&mut self) -> ReadResult<()> {
        while let Some(first) = self.json.peek()? {
            match first {
                b'{' => self.read_object(0, false)?,
                b'[' => {
                    let items = self.read_list(0)?;
                    self.row = None;
                    if self.has_transactions {
                        self.end_block(None)?;
                    } else if items == 0 {
                        self.empty_list();
                    } else if self.has_bare_addresses {
                        return Err(ReadError::Unrecognised(BARE_ADDRESSES.into()));
                    }
                }
                _ => return Err(self.json.unexpected("an object or a list")),
            }
        }
        Ok(())
    }

    /// Handles a top-level `[]`. It is either a diff table without rows or the trace of a block
    /// without transactions, and only the file's name can say which.
    fn empty_list(&mut self) {
        match (self.sink.name.cryo.clone(), self.sink.name.field) {
            // The name is cryo's, and gives both the dataset and the range of blocks.
            (Some((_, blocks)), Some(field)) => {
                self.sink.findings.add_traces(&blocks);
                self.sink.cover(Fields::from_iter([field]), Some(blocks), RangeEvidence::Stated)
            }
            // The name gives a dataset but no range.
            (None, Some(field)) => self.sink.cover(Fields::from_iter([field]), None, RangeEvidence::Rows),
            (None, None)
                if self.sink.role == Role::Any
                    && let Some(block) = self.take_block_from_name() =>
            {
                // The name gives a number, so this is probably an empty block. It could also be a
                // renamed file of cryo's, so it is listed apart until all files have been read.
                let cover = FileCoverage {
                    file: self.sink.file,
                    fields: Fields::ALL,
                    blocks: Some(block..=block),
                    extent: RangeEvidence::Traced,
                };
                self.sink.findings.add_traces(&(block..=block));
                self.sink.findings.empty_lists.push(cover);
            }
            _ => {
                self.sink.warn("it is an empty list, and blockseek cannot tell which diffs or which block it stands for, so it was skipped")
            }
        }
    }

    /// Takes the block number that the file's name implies. It is returned only once, so that a
    /// second trace in the same file is not given the same block.
    fn take_block_from_name(&mut self) -> Option<u32> {
        self.sink.name.block.take()
    }

    /// Reads and interprets each object of an array. Returns how many there were.
    fn read_list(&mut self, depth: usize) -> ReadResult<u64> {
        let (mut is_first, mut items) = (true, 0);
        while self.json.has_item(b"[]", &mut is_first)? {
            items += 1;
            if depth == 0 {
                self.row = Some(items);
            }
            match self.json.peek()? {
                Some(b'{') => self.read_object(depth + 1, true)?,
                // The value is skipped first, so that runaway nesting gets its own, clearer error.
                _ => {
                    return self
                        .json
                        .skip_value(false)
                        .and(Err("the list holds something other than objects".into()));
                }
            }
        }
        Ok(items)
    }

    fn read_object(&mut self, depth: usize, is_in_list: bool) -> ReadResult<()> {
        let mut object = self.spare.pop().unwrap_or_default();
        object.clear();
        self.read_members(&mut object, depth)?;
        self.locate();
        self.interpret(&mut object, depth, is_in_list)?;
        self.spare.push(object);
        Ok(())
    }

    /// Reads the object at the cursor into `object`, merging in the members of any wrapped object.
    /// Arrays in wrappers, and the accounts of a state, are processed at once and not stored.
    fn read_members(&mut self, object: &mut Object, depth: usize) -> ReadResult<()> {
        if depth > MAX_WRAPPER_DEPTH {
            return Err(
                format!("results are nested deeper than the limit of {MAX_WRAPPER_DEPTH}").into()
            );
        }
        let (mut is_first, mut key) = (true, std::mem::take(&mut object.key));
        while self.json.has_item(b"{}", &mut is_first)? {
            self.json.key(&mut key)?;
            let member = Member::named(&key);
            if !member.is_native() {
                object.keep_unknown_key(&key);
            }
            match member {
                Member::Column(column) => object.keep_cell(column, &key, self.json.value()?)?,
                Member::Nested(nested) => object.keep_nested(nested, &key, self.json.value()?)?,
                Member::HeaderField => object.keep_header_field(&key, self.json.value()?)?,
                Member::Storage => object.read_slots(&mut self.json, self.sink.spill_dir)?,
                Member::Wrapper => {
                    match self.json.peek()? {
                        Some(b'{') => {
                            object.is_wrapped = true;
                            self.read_members(object, depth + 1)?;
                        }
                        Some(b'[') if self.has_transactions => return Err(
                            "a transaction's result holds a list: this is another tracer's output"
                                .into(),
                        ),
                        Some(b'[') => object.has_list = self.read_list(depth + 1).map(|_| true)?,
                        _ => object.lacks_result = self.json.skip_value(false).map(|()| true)?,
                    }
                }
                Member::Accounts { is_genesis } if self.json.peek()? == Some(b'{') => {
                    self.begin_state(is_genesis, object)?;
                    self.read_accounts(depth)?;
                    object.has_accounts = true;
                }
                // The user said that this file is a state, so it may be a bare map of accounts.
                Member::Address if self.sink.role != Role::Any => {
                    self.begin_state(self.sink.role == Role::Genesis, object)?;
                    object.has_accounts = self.read_account(&key, depth).map(|()| true)?;
                }
                // Without diff mode, `prestateTracer` returns a map of accounts as its result.
                Member::Address if object.is_wrapped => return Err(NO_DIFF_MODE.into()),
                Member::Address => {
                    return Err(ReadError::Unrecognised(format!(
                        "it is an object keyed by address; if it is a state, give it with --genesis, or with --state and --state-block; if it holds labels, load it with `label`; if it is a trace, {NO_DIFF_MODE}"
                    )));
                }
                Member::PastBlocks => self.read_past_blocks()?,
                Member::TransactionHash => {
                    let hash = self.json.value()?;
                    object.names_transaction =
                        hash != b"null" && hash.iter().any(|letter| !b"\"0x".contains(letter));
                }
                Member::Transactions => {
                    object.transaction_hashes = transaction_hashes(&mut self.json)?
                }
                Member::Huge => self.json.skip_value(true)?,
                Member::Accounts { .. } | Member::Other => self.json.skip_value(false)?,
            }
        }
        object.key = key;
        Ok(())
    }

    /// Decides what a complete object is, and passes it to the reader of that format.
    ///
    /// The order of the tests matters, because formats share member names. A table row has no
    /// distinctive member, so it is what remains when nothing else fits.
    fn interpret(&mut self, object: &mut Object, depth: usize, is_in_list: bool) -> ReadResult<()> {
        if let Some(error) = object.nested(Nested::Error).filter(|error| *error != b"null") {
            let what = if depth > 1 || self.has_transactions {
                "a transaction's trace failed"
            } else {
                "the node answered with an error"
            };
            return Err(format!(
                "{what}: {}",
                excerpt(&serde_json::from_slice::<Value>(error)?.to_string().into_bytes(), 200)
            )
            .into());
        }
        if object.lacks_result {
            return Err(
                "the result is null, or is neither an object nor a list; the node may not have had the block".into()
            );
        }
        // The items of the array have been read already. This object is the reply around them.
        if object.has_list {
            if self.has_transactions {
                object.refuse_disabled_fields()?;
            }
            return self.end_block(object.stated_block()?);
        }
        if let Some(format) = self.add_to_trace(object)? {
            self.has_transactions = true;
            return match is_in_list {
                true => self.sink.recognised(format),
                false => Err("this is the trace of one transaction, and blockseek needs a whole block's, as a list".into()),
            };
        }
        if is_in_list && self.table.is_none() && object.is_bare_address() {
            // An access list may name an account that was only accessed, and say no more. The
            // address is still validated.
            object.record()[Column::Address].address()?;
            self.has_bare_addresses = true;
            return if depth > 1 { self.sink.recognised(Format::AccessList) } else { Ok(()) };
        }
        // The accounts have been read already. This object is the rest of the state's file.
        if object.has_accounts {
            return self.state.as_mut().map_or(Ok(()), |state| state.envelope(object, self.sink));
        }
        if self.is_header(object) {
            return self.header(object);
        }
        if object.is_wrapped || depth > 1 || self.has_transactions {
            return Err(format!(
                "this is neither a stateDiff nor a block access list, and {NO_DIFF_MODE}"
            )
            .into());
        }
        let is_geth_line = object.columns.has(Column::Root) && !object.columns.has(Column::Block);
        if is_geth_line || self.state.is_some() {
            return self.state_line(object);
        }
        if self.has_bare_addresses {
            return Err(ReadError::Unrecognised(BARE_ADDRESSES.into()));
        }
        self.table_row(object)
    }

    /// If the object is a transaction's trace or an account of an access list, adds it to the
    /// current block and returns its format. Otherwise returns `None`.
    fn add_to_trace(&mut self, object: &Object) -> ReadResult<Option<Format>> {
        if object.nested_count() == 0 {
            return Ok(None);
        }
        if let Some(diff) = object.nested(Nested::StateDiff) {
            self.trace.add(Transaction::of_state_diff(diff)?)?;
            if !object.names_transaction {
                self.trace.exclude_last_from_transactions();
            }
            return Ok(Some(Format::StateDiff));
        }
        match (object.nested(Nested::Pre), object.nested(Nested::Post)) {
            (Some(pre), Some(post)) => {
                return self
                    .trace
                    .add(Transaction::of_prestate(pre, post)?)
                    .map(|()| Some(Format::Prestate));
            }
            (None, None) => {}
            _ => return Err("the trace has only one of `pre` and `post`".into()),
        }
        let mut found = None;
        for field in Field::ALL {
            if let Some(changes) = object.nested(Nested::Changes(field)) {
                self.trace.add_access_list(
                    object.record()[Column::Address].address()?,
                    field,
                    changes,
                )?;
                found = Some(Format::AccessList);
            }
        }
        Ok(found)
    }

    /// Reads the object as a row of a table. Unlike a row of CSV or Parquet, a native line in JSON
    /// can also carry many slots, in `storage` and `before_storage`.
    fn table_row(&mut self, object: &mut Object) -> ReadResult<()> {
        let table = match &mut self.table {
            Some(table) => table,
            none => {
                none.insert(TableReader::recognise(object.columns, ValueType::Unknown, self.sink)?)
            }
        };
        if let TableReader::Blocks(blocks) = table {
            return blocks.row(&object.record(), object.header_fields(), self.sink);
        }
        let TableReader::Native(native) = table else {
            return table.row(&object.record(), self.sink);
        };
        object.unknown_keys().try_for_each(|name| self.unknown_names.note(name, self.sink))?;
        let record = object.record();
        if let Some(chain_id) = record[Column::ChainId].optional(|cell| cell.number("chain id"))? {
            self.sink.chain(chain_id);
        }
        if object.has_slots() {
            record[Column::Address].address()?;
        }
        let at = native.row(&record, self.sink)?;
        let before = object.slots_before()?;
        object.for_each_slot(|slot, value| {
            native.slot(at.as_ref(), slot, before.get(slot), value, self.sink)
        })
    }

    /// Writes the rows of the block whose array has just ended, and reports the block as covered.
    /// `stated` is its number if the file's content gives one. Otherwise the file's name must.
    fn end_block(&mut self, stated: Option<u32>) -> ReadResult<()> {
        let block = stated.or_else(|| self.take_block_from_name()).ok_or(
            "blockseek cannot tell which block this trace is from; name the file or its folder after the block, add a `block` key beside `result`, save the request with it, or give --blocks N..N",
        )?;
        if self.sink.role != Role::Any {
            return Err("this is a trace, not a whole state".into());
        }
        let mut trace = std::mem::take(&mut self.trace);
        trace.block.number = block.into();
        (self.has_transactions, self.has_bare_addresses) = (false, false);
        self.locate();
        if self.sink.is_new(block) {
            let source = self.sink.source();
            trace.block.write_rows(&mut self.sink.stage.rows, source)?;
            self.sink.findings.traced.extend(trace.is_traced.then_some(block..=block));
        }
        // Record that the block came from a tracer. An access list is never empty, so an array
        // without changes counts as the trace of an empty block.
        if trace.is_traced || trace.block.len() == 0 {
            self.sink.findings.add_traces(&(block..=block));
        }
        self.sink.cover(Fields::ALL, Some(block..=block), RangeEvidence::Traced);
        Ok(())
    }
}
