//! Adds blocks to the index in one transaction.
//!
//! `Writer::apply` runs the whole write path in memory, for `Database::apply`, transactions and the
//! follower. A bulk load has its own driver, but shares the two checks here: `BlockSequence` makes
//! sure that no block is missing, and `Extension::plan` that the input has the fields that the
//! index tracks.

use std::path::Path;

use super::by_block::ChangesetRecorder;
use super::by_key::{BodyWriter, RunRecorder, merge_pending_lists};
use super::dialect::LiteralDialect;
use super::effects::Effects;
use super::fold::{Fold, FoldLimits, FoldRules, FoldTotals};
use super::row::{RowFilter, RowOrigin, RowWriter, SortedRows};
use super::{Block, Writer};
use crate::chain::Chain;
use crate::kv::Table;
use crate::schema::address_filter::AddressFilter;
use crate::schema::chain_tables;
use crate::schema::meta::{Format, Meta, Span};
use crate::sort::Sorter;
use crate::types::narrow_block;
use crate::{Cursor, Error, Fields, Result};

/// The blocks that a load adds to an index.
#[derive(Clone, Debug)]
pub(crate) struct Extension {
    /// The first block added.
    pub first: u32,
    pub head: u32,
    /// Whether the first block added is a base state.
    pub has_base: bool,
    /// The fields that the input supplies for the blocks after any base state.
    pub fields: Fields,
}

impl Extension {
    /// Advances `meta` to the new head, and returns the rules for the fold and the filter for its
    /// rows. It fails if the input does not fit the fields that the index tracks.
    pub fn plan(&self, meta: &mut Meta) -> Result<(FoldRules, RowFilter)> {
        let Self { first, head, has_base, fields } = *self;
        // This span is for an empty index. Without a base state, values before make the block
        // before the first readable too.
        let fresh =
            Span { first, oldest: if has_base { first } else { first.saturating_sub(1) }, head };
        let span = *meta.span.insert(Span { head, ..meta.span.unwrap_or(fresh) });
        meta.has_base |= has_base;
        // The first blocks after the base state fix which fields are tracked from then on. A base
        // state by itself has every field, and leaves that choice open.
        let is_base_alone = has_base && first == head;
        let tracked = if is_base_alone { Fields::ALL } else { *meta.tracked.get_or_insert(fields) };
        let lacking = tracked.without(fields);
        if !lacking.is_empty() && !is_base_alone {
            return Err(Error::invalid(format!(
                "the index tracks {lacking}, which the dump lacks for blocks {first} to {head}; add the missing data to the dump, or start a new index"
            )));
        }
        if tracked.is_empty() && !fields.is_empty() {
            return Err(Error::invalid(
                "the index holds only a history of ops and no values, so it cannot take a dump with values; extend it with an `address,block,op` table, or start a new index",
            ));
        }
        // In a pruned index, the changes of the oldest block still show the values from before it.
        // So gaps and doubts must be able to cover one block more.
        let oldest = span.oldest - u32::from(span.is_pruned());
        let rules = FoldRules {
            has_base: meta.has_base,
            base_block: has_base.then_some(first),
            tracked,
            oldest,
            first_in_doubt: match meta.has_base && !span.is_pruned() {
                true => span.first.saturating_add(1),
                false => oldest,
            },
            is_pruned: span.is_pruned(),
            chain: Chain::of(meta.chain_id),
        };
        Ok((
            rules,
            RowFilter {
                first_block: u64::from(first) + u64::from(has_base),
                last_block: head,
                takes_base_state: has_base,
                tracked,
                only: None,
            },
        ))
    }
}

/// Checks that [`Block`]s follow the head and each other.
pub(crate) struct BlockSequence {
    /// The last block pushed, or the index's head before any is.
    head: Option<u64>,
    /// The blocks pushed so far, if there are any.
    pub extension: Option<Extension>,
}

impl BlockSequence {
    pub fn after(meta: &Meta) -> Self {
        Self { head: meta.span.map(|span| span.head.into()), extension: None }
    }

    /// Accepts the next block, or refuses one that repeats a block or leaves a hole. If the block
    /// states a chain id, `meta` takes it or refuses it.
    pub fn push(&mut self, block: &Block, meta: &mut Meta) -> Result<()> {
        let number = narrow_block(block.number)?;
        let from = if block.is_base {
            block.number
        } else {
            block.empty_from.unwrap_or(block.number).min(block.number)
        };
        match self.head {
            Some(_) if block.is_base => {
                return Err(Error::invalid("a base state can only begin an empty index"));
            }
            Some(head) if block.number <= head => {
                return Err(Error::AlreadyIndexed { block: block.number, head });
            }
            Some(head) if from > head + 1 => {
                return Err(Error::MissingBlocks {
                    first: head + 1,
                    last: from - 1,
                    detail: String::new(),
                });
            }
            _ => {}
        }
        if let Some(chain_id) = block.chain_id {
            meta.join_chain(chain_id, format_args!("block {number}"))?;
        }
        let first = self.head.map_or(from, |head| head + 1) as u32;
        self.extension
            .get_or_insert(Extension {
                first,
                head: number,
                has_base: block.is_base,
                fields: Fields::ALL,
            })
            .head = number;
        self.head = Some(block.number);
        Ok(())
    }
}

impl Writer<'_> {
    /// If the index has no blocks, removes whatever an interrupted first load left in its tables.
    pub(crate) fn clear_if_empty(&mut self) -> Result<()> {
        if self.meta.span.is_none() { self.clear_tables(chain_tables()) } else { Ok(()) }
    }

    /// Empties `tables`, skipping any that the file's format lacks.
    pub(super) fn clear_tables(&mut self, tables: impl Iterator<Item = Table>) -> Result<()> {
        for table in tables {
            if self.txn.has(table) {
                self.txn.clear(table)?;
            }
        }
        Ok(())
    }

    /// Adds `blocks`, which must follow the head and each other. The caller commits.
    pub(crate) fn apply(&mut self, blocks: &[&Block]) -> Result<FoldTotals> {
        self.clear_if_empty()?;
        let before = self.meta;
        // With no bound on their memory, these sorters never touch the disk.
        let [rows, codes, changes] = [(); 3].map(|()| Sorter::new(Path::new(""), usize::MAX));
        // Check each block, store its header and body, and turn its changes into rows.
        let mut sequence = BlockSequence::after(&before);
        let only = AddressFilter::load(&self.txn, &before)?;
        let mut row_writer = RowWriter::new(rows.writer(1), codes.writer(1), only);
        let mut bodies = BodyWriter::new();
        for block in blocks {
            sequence.push(block, &mut self.meta)?;
            self.add_block_header(block)?;
            bodies.add(self, block.number as u32, block.body.clone())?;
            block.write_rows(&mut row_writer, RowOrigin::new(0, block.number))?;
        }
        bodies.finish(self)?;
        row_writer.flush()?;
        drop(row_writer);
        let Some(extension) = sequence.extension else { return Ok(FoldTotals::default()) };
        let (rules, filter) = extension.plan(&mut self.meta)?;

        // Fold the rows. The fold reads this transaction, so its effects must wait until it has
        // finished. Without limits it drains them just once, at the end.
        let (rows, mut effects) = (rows.finish()?, Effects::default());
        let describe = |source: RowOrigin| format!("block {}", source.position());
        let mut rows = SortedRows::new(rows.merge()?, filter, &describe)?;
        let mut keep = |all: &mut Effects, _| {
            std::mem::swap(all, &mut effects);
            Ok(())
        };
        let (old, limits) = (
            Cursor::new(&self.txn, &before),
            FoldLimits { stop_at: u64::MAX, drain_at: usize::MAX },
        );
        let tally = Fold::run(&mut rows, old, &rules, &LiteralDialect, limits, &mut keep)?;
        self.meta.totals.add(&tally.totals);

        // Perform the effects, and record the past values as the index's format does.
        if self.meta.format == Format::Two {
            let mut recorder = RunRecorder::new(usize::MAX);
            self.perform(&effects, &mut recorder)?;
            recorder.finish(self)?;
            merge_pending_lists(&mut self.txn, usize::MAX)?;
        } else {
            let mut recorder = ChangesetRecorder(changes.writer(1));
            self.perform(&effects, &mut recorder)?;
            recorder.finish()?;
            self.write_changesets(&changes.finish()?, |_| Ok(()))?;
        }
        self.fill_code(&codes.finish()?)?;
        Ok(tally)
    }
}
