//! Reads the native dump, which is blockseek's own format.
//!
//! `blockseek export` writes it, and so can any program. It is normally JSON Lines or CSV:
//!
//! ```text
//! {"block":7,"address":"0x11..","balance":"15","nonce":1,"storage":{"0x1":"0x2"}}
//! {"block":9,"address":"0x11..","deleted":true}
//! ```
//!
//! Values are those after the block. A field that is left out is unchanged, and a block without
//! lines is empty, so the format cannot show that its writer omitted something. A table of only
//! `address`, `block` and `op` is read here too, and gives a history without values.
//! `docs/dumps.md` lists all the keys.
//!
//! There are three kinds of line:
//!
//! - A line with an address changes that account. `values` writes its rows.
//! - A line with a block and no address gives that block's header. `header` reads it.
//! - A line with the key `blockseek` begins or ends an export. The first is the *preamble*, which
//!   states the range of blocks, the tracked fields and the chain. The last proves that the file is
//!   complete.
//!
//! An export is *spliced* when it continues an index that has older blocks, which the exporting
//! index lacked. What that index inferred without those blocks may be wrong, so its ops are ignored
//! and its values are checked against the older blocks, much as a tracer's are.

mod header;
mod values;

use std::ops::RangeInclusive;

use super::{Column, Record};
use crate::chain::schedule::MAX_FORKS;
use crate::dump::cell::Cell;
use crate::dump::coverage::{RangeEvidence, widen};
use crate::dump::header::HeaderStager;
use crate::dump::sink::{BaseState, Role, Sink};
use crate::dump::{Format, ReadError, ReadResult};
use crate::export::terms::{END_MARK, Preamble, StatedDoubt};
use crate::schema::address_filter::AddressFilter;
use crate::schema::encoding::Word;
use crate::write::row::{LAST_STEP, Provenance, RowContext};
use crate::{Field, Fields};

/// The reader of one native dump.
pub(in crate::dump) struct Native {
    /// The first line of an export. It is `None` for a file that another program wrote.
    preamble: Option<Preamble>,
    /// Whether this is an export with values but without a base state, whose first block comes
    /// after the head of the index.
    is_spliced: bool,
    /// Whether the last line of an export has been read.
    has_ended: bool,
    /// The block whose lines are a base state, if the user or the preamble says that there is one.
    base: Option<u32>,
    /// The range from the lowest to the highest block of the lines so far.
    seen: Option<RangeInclusive<u32>>,
    /// Whether any line had a balance, a nonce, code, a slot or `deleted`.
    has_values: bool,
    /// Whether any line had an `op`.
    has_ops: bool,
    /// Whether any line had an address.
    has_accounts: bool,
    /// Whether the warning about an unreadable `transaction` has been given.
    has_warned_of_transaction: bool,
    headers: HeaderStager,
}

impl Native {
    pub fn new(sink: &Sink<'_, '_>) -> ReadResult<Self> {
        sink.recognised(Format::Native)?;
        let base = match sink.role {
            Role::Any => None,
            Role::Genesis => Some(0),
            Role::State(block) => Some(block),
        };
        Ok(Self {
            preamble: None,
            is_spliced: false,
            has_ended: false,
            base,
            seen: None,
            has_values: false,
            has_ops: false,
            has_accounts: false,
            has_warned_of_transaction: false,
            headers: HeaderStager::default(),
        })
    }

    /// Handles the first or the last line of an export. `text` is the value of its `blockseek` key.
    fn metadata_line(&mut self, text: &str, sink: &mut Sink<'_, '_>) -> ReadResult<()> {
        if text == END_MARK {
            self.has_ended = true;
            return Ok(());
        }
        let preamble: Preamble = serde_json::from_str(text)?;
        let Preamble { first_block, head, base_state, .. } = preamble;
        if self.seen.is_some() || self.preamble.is_some() || head < first_block {
            return Err(
                "the `blockseek` line must come first and once, with `first_block` at most `head`"
                    .into(),
            );
        }
        // The user gave this file as the base state, so it must be the state at exactly that block.
        if self.base.is_some_and(|base| !base_state || first_block != base || head != base) {
            let what = if base_state && first_block == head {
                format!("the state at block {head}")
            } else {
                "not one whole state".into()
            };
            return Err(format!(
                "this export is {what}; give it as a plain path, without --genesis or --state"
            )
            .into());
        }
        self.base = base_state.then_some(first_block);
        self.is_spliced = !base_state
            && !preamble.tracks.is_empty()
            && sink.head.is_some_and(|head| head < first_block);
        preamble.chain_id.into_iter().for_each(|chain_id| sink.chain(chain_id));
        if let Some(only) = &preamble.only {
            let only = only.iter().map(|address| Cell::Text(address.as_bytes()).address());
            let only = AddressFilter::new(&only.collect::<ReadResult<Vec<_>>>()?)?;
            sink.findings.selections.push((sink.file, only));
        }
        if preamble.forks.len() > MAX_FORKS {
            return Err(format!("it has more than the limit of {MAX_FORKS} forks").into());
        }
        let source = sink.source();
        sink.stage.forks(&preamble.forks, &preamble.params, source)?;
        self.preamble = Some(preamble);
        Ok(())
    }

    /// Reads one line.
    ///
    /// Returns the context to pass to `slot` for each member of the line's `storage`. That is
    /// `None` if its slots are to be ignored: the line has no address, the index already has its
    /// block, or it lists its storage as uncertain.
    pub fn row(
        &mut self,
        record: &Record<'_>,
        sink: &mut Sink<'_, '_>,
    ) -> ReadResult<Option<RowContext>> {
        use Column::*;
        if !record[Blockseek].is_null() {
            return self
                .metadata_line(record[Blockseek].text("`blockseek` line")?, sink)
                .map(|()| None);
        }
        let block = match (sink.role, self.base) {
            (Role::Any, _) | (_, None) => record.block().block()?,
            (_, Some(base)) => match record.block().optional(Cell::block)? {
                Some(other) if other != base => {
                    return Err(format!(
                        "the line is for block {other}, but the file was given as the state at block {base}"
                    )
                    .into());
                }
                _ => base,
            },
        };
        if self
            .preamble
            .as_ref()
            .is_some_and(|stated| !(stated.first_block..=stated.head).contains(&block))
        {
            return Err(format!(
                "block {block} is outside the range that the export's first line states"
            )
            .into());
        }
        self.seen = widen(self.seen.take(), block);
        let has_values = [Balance, Nonce, Code, Slot, Value, Deleted]
            .iter()
            .any(|column| !record[*column].is_null());
        if record[Address].is_null() && !has_values && record[Op].is_null() {
            return self.header(block, record, sink).map(|()| None);
        }
        let transaction = self.transaction(record, sink)?;
        // Without a `step`, the transaction index orders the lines of a block. That does not hold
        // in an export, whose lines are the block's net changes and all take effect at its end.
        let order = transaction.filter(|_| self.preamble.is_none());
        let step = record[Step].optional(Cell::step)?.or(order).unwrap_or(LAST_STEP);
        let mut at = sink.at(record[Address].address()?, block, step);
        at.source = at.source.of_base_state(self.base == Some(block)).in_transaction(transaction);
        // An export that lists its doubts is trusted to list them all, so none are inferred.
        let listing = self.preamble.as_ref().filter(|stated| stated.lists_doubts);
        at.source = at.source.with_provenance(match listing {
            _ if self.is_spliced => Provenance::Spliced,
            Some(_) => Provenance::Exported,
            None => Provenance::Stated,
        });
        if let Some(text) = record[Doubt].optional(|cell| cell.text("doubt"))? {
            let blocks = listing.map(|stated| stated.first_block..=stated.head);
            let blocks = blocks.ok_or("only an export can state a `doubt`")?;
            let doubt = serde_json::from_str::<StatedDoubt>(text)?.read(at.address, block, blocks);
            let doubt =
                doubt.ok_or("the doubt has an unknown field or cause, or blocks out of order")?;
            sink.stage.rows.restate(&doubt, at.source)?;
        }
        let op = record[Op].optional(|cell| {
            cell.text("op")?.parse::<crate::Op>().map_err(|_| {
                ReadError::from("the op is not C, U or D, nor created, updated or deleted")
            })
        })?;
        (self.has_values, self.has_ops, self.has_accounts) =
            (self.has_values || has_values, self.has_ops || op.is_some(), true);
        if !sink.is_new(block) {
            return Ok(None);
        }
        // A state export names the fields that were uncertain in its index, but not the gaps and
        // doubts behind them. Those fields are left out, and so become unknown.
        let uncertain = record[Uncertain]
            .optional(|cell| cell.text("list of uncertain fields"))?
            .unwrap_or_default();
        self.write_values(record, &at, op, uncertain, sink)?;
        Ok(Some(self.for_slots(at)).filter(|_| !uncertain.contains(Field::Storage.name())))
    }

    /// Reads the line's transaction index, from `transaction` or else from `transaction_index`.
    ///
    /// Other tools may put a hash under `transaction`. That does not affect any value, so it gets
    /// one warning, unless the ingest is strict.
    fn transaction(
        &mut self,
        record: &Record<'_>,
        sink: &mut Sink<'_, '_>,
    ) -> ReadResult<Option<u32>> {
        match record[Column::Transaction].optional(Cell::step) {
            Ok(Some(index)) => return Ok(Some(index)),
            Err(fault) if sink.is_strict => return Err(fault),
            Err(_) if !std::mem::replace(&mut self.has_warned_of_transaction, true) => sink.warn(
                "`transaction` holds something other than a transaction's index in its block; such values were ignored, and the changes themselves were kept",
            ),
            _ => {}
        }
        record[Column::TransactionIndex].optional(Cell::step)
    }

    /// Writes one member of a JSON line's `storage`. `at` is what `row` returned for that line.
    pub fn slot(
        &mut self,
        at: Option<&RowContext>,
        slot: &Word,
        before: Option<&Word>,
        value: &Word,
        sink: &mut Sink<'_, '_>,
    ) -> ReadResult<()> {
        self.has_values = true;
        Ok(at.map_or(Ok(()), |at| sink.stage.rows.slot(at, slot, before, value))?)
    }

    /// Checks that the file is complete, and reports its base state and the blocks and fields that
    /// it covers.
    pub fn finish(self, sink: &mut Sink<'_, '_>) -> ReadResult<()> {
        sink.findings.bases.extend(self.base.map(|block| BaseState {
            file: sink.file,
            block,
            digest: 0,
        }));
        match self.preamble {
            Some(_) if !self.has_ended => {
                return Err("the export lacks its last line: the file is truncated".into());
            }
            Some(Preamble { first_block, head, tracks, oldest_block, .. }) => {
                let tracked = Fields::ALL
                    .iter()
                    .filter(|field| tracks.iter().any(|name| name == field.name()))
                    .collect();
                sink.findings.oldest = oldest_block.or(sink.findings.oldest);
                // An export that is only a base state covers no blocks of changes.
                if self.base != Some(head) {
                    sink.cover(tracked, Some(first_block..=head), RangeEvidence::Stated);
                }
            }
            None if self.has_accounts && !self.has_values && !self.has_ops => {
                return Err(ReadError::Unrecognised(
                    "it has none of `balance`, `nonce`, `code`, `storage`, `deleted` and `op`"
                        .into(),
                ));
            }
            None if self.base.is_some() => {}
            None if self.seen.is_none() => sink.warn("it has no rows"),
            None => sink.cover(
                if self.has_ops && !self.has_values { Fields::NONE } else { Fields::ALL },
                self.seen,
                RangeEvidence::Sparse,
            ),
        }
        Ok(())
    }
}
