//! The interface between the readers of the formats and the rest of an ingest.
//!
//! `Ingest::read` makes a `Sink` for each task, and passes it to the file's reader. The reader
//! writes rows and headers to the stage through it, and records in `Findings` what the file says
//! about itself. When all files are read, `ingest/plan.rs` checks the merged findings. They are
//! also saved in checkpoints, so the names of their fields are part of a checkpoint's format.

pub(super) mod stored;

use std::ops::RangeInclusive;
use std::path::Path;

use alloy_primitives::Address;
use serde::{Deserialize, Serialize};

use super::coverage::{FileCoverage, RangeEvidence};
use super::name::FileName;
use super::omissions::TxFactWriter;
use super::sampling::Sample;
use super::{Format, ReadResult};
use crate::bulk::StageWriter;
use crate::chain::Chain;
use crate::schema::address_filter::AddressFilter;
use crate::write::row::{BlockStep, RowContext, RowOrigin};
use crate::{Fields, Progress};

/// A place in a file, for error messages.
#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Position {
    /// No particular place: the file as a whole.
    #[default]
    Whole,
    /// A line of text, counted from 1.
    Line(u64),
    /// A row of a Parquet file or an element of a JSON array, counted from 1.
    Row(u64),
}

impl Position {
    /// Encodes the position as the one number that a `RowOrigin` has room for. The lowest bit
    /// distinguishes a row from a line.
    #[inline]
    fn pack(self) -> u64 {
        match self {
            Self::Whole => 0,
            Self::Line(line) => line << 1,
            Self::Row(row) => row << 1 | 1,
        }
    }

    /// Decodes the position that `Sink::source` put into a row's origin.
    pub fn of(source: RowOrigin) -> Self {
        match source.position() {
            0 => Self::Whole,
            packed if packed & 1 == 0 => Self::Line(packed >> 1),
            packed => Self::Row(packed >> 1),
        }
    }

    /// Formats the position after the file's name, as in `a.csv, line 3`.
    pub fn within(self, file: impl std::fmt::Display) -> String {
        match self {
            Self::Whole => file.to_string(),
            Self::Line(line) => format!("{file}, line {line}"),
            Self::Row(row) => format!("{file}, row {row}"),
        }
    }
}

/// A base state that a file held.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct BaseState {
    pub file: usize,
    pub block: u32,
    /// A hash of the state's values, by which the same base state is recognised when it is given
    /// again. It is zero for a native dump, for which none is computed.
    pub digest: u64,
}

/// What the files said about themselves, apart from their rows.
///
/// Each batch of tasks collects its own, and they are merged when the batch ends. A file is
/// identified by its index among the inputs.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Findings {
    /// The blocks and fields that each file covers.
    pub covers: Vec<FileCoverage>,
    /// The coverage of files that hold just `[]` and have a number in their name. Each counts as
    /// the trace of an empty block, unless the dump has renamed cryo files, of which it may be one.
    pub empty_lists: Vec<FileCoverage>,
    /// The chain ids that the files state, each with the place where it was seen.
    #[serde(with = "stored::chains")]
    pub chains: Vec<(u64, RowOrigin)>,
    pub bases: Vec<BaseState>,
    /// The oldest block kept by the pruned index that an export was made from.
    pub oldest: Option<u32>,
    /// Each warning with its file.
    pub warnings: Vec<(usize, String)>,
    /// The new blocks whose balances come from a tracer, and so may lack fees on some chains.
    pub traced: Vec<RangeInclusive<u32>>,
    /// The first and last block of all traces and diff tables, including empty ones, and blocks
    /// that the index already has.
    pub trace_span: Option<(u32, u32)>,
    /// The address filter of each export that holds only some addresses, with its file.
    #[serde(with = "stored::selections")]
    pub selections: Vec<(usize, AddressFilter)>,
    /// Which blocks of their chunks cryo's files have rows for. See `sampling.rs`.
    pub samples: Vec<Sample>,
    /// Some file has cryo's columns, but not a name that says which dataset it is.
    pub has_unnamed_cryo: bool,
    /// Some file is one of block headers. Those are worth loading even if no block is added.
    pub has_headers: bool,
    /// Some header shows a block reward or a withdrawal.
    pub has_payments: bool,
}

impl Findings {
    /// Widens `trace_span` to include `blocks`.
    pub fn add_traces(&mut self, blocks: &RangeInclusive<u32>) {
        let (first, last) = self.trace_span.unwrap_or((u32::MAX, 0));
        self.trace_span = Some((first.min(*blocks.start()), last.max(*blocks.end())));
    }

    pub fn merge(&mut self, other: Self) {
        self.covers.extend(other.covers);
        self.empty_lists.extend(other.empty_lists);
        self.chains.extend(other.chains);
        self.bases.extend(other.bases);
        self.warnings.extend(other.warnings);
        self.traced.extend(other.traced);
        self.selections.extend(other.selections);
        self.samples.extend(other.samples);
        self.oldest = self.oldest.or(other.oldest);
        self.has_unnamed_cryo |= other.has_unnamed_cryo;
        self.has_headers |= other.has_headers;
        self.has_payments |= other.has_payments;
        other.trace_span.into_iter().for_each(|(first, last)| self.add_traces(&(first..=last)));
    }
}

/// What the caller said that a file is.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// The caller said nothing, so the content alone decides.
    Any,
    /// The base state of block 0, as a genesis or a chainspec.
    Genesis,
    /// The base state of this block.
    State(u32),
}

/// Where the reader of one file sends its output, and what it needs to know about the load.
pub(super) struct Sink<'a, 's> {
    /// Takes rows, code and headers.
    pub stage: &'a mut StageWriter<'s>,
    /// Takes what the rows of diff tables show about each transaction. See `omissions.rs`.
    pub tx_facts: &'a mut TxFactWriter<'s>,
    pub findings: &'a mut Findings,
    pub progress: &'a Progress,
    /// The directory for temporary files, which is the index's own.
    pub spill_dir: &'a Path,
    /// The bytes that the whole load, and not just this reader, may use for sorting.
    pub memory: usize,
    /// `LoadOptions::strict` is set, which makes some warnings errors.
    pub is_strict: bool,
    /// A base state is to be checked against the roots that its file states.
    pub checks_roots: bool,
    /// The only format that the caller allows, if any. It is `None` for the base state.
    pub format: Option<Format>,
    /// The index's head, or `None` if the index is empty. Rows up to the head are not kept.
    pub head: Option<u32>,
    /// The rules of the chain, as far as the index or the file's name identifies it.
    pub chain: &'static Chain,
    /// The file's index among the inputs.
    pub file: usize,
    /// What the file's name says about it.
    pub name: FileName,
    pub role: Role,
    /// Where the reader is. The reader keeps this up to date, and rows and errors take it from
    /// here.
    pub position: Position,
}

impl Sink<'_, '_> {
    /// The current file and position, in the form that a row carries.
    #[inline]
    pub fn source(&self) -> RowOrigin {
        RowOrigin::new(self.file, self.position.pack())
    }

    /// The context for a row that is read at the current position.
    #[inline]
    pub fn at(&self, address: Address, block: u32, step: u32) -> RowContext {
        RowContext { address, moment: BlockStep { block, step }, source: self.source() }
    }

    /// Whether `block` is above the index's head. A reader need not write rows for other blocks.
    #[inline]
    pub fn is_new(&self, block: u32) -> bool {
        Some(block) > self.head
    }

    /// Reports the format that the reader has recognised. Fails if the caller asked for another, or
    /// gave the file as the base state and the format cannot hold one.
    pub fn recognised(&self, found: Format) -> ReadResult<()> {
        match self.format {
            _ if self.role != Role::Any && found != Format::Native => {
                Err(format!("this is {found} output, not a whole state").into())
            }
            Some(wanted) if wanted != found && self.role == Role::Any => {
                Err(format!("this is {found} output, not {wanted} as --format requires").into())
            }
            _ => Ok(()),
        }
    }

    /// Records that the file states this chain id. It is cheap enough to call for every row.
    #[inline]
    pub fn chain(&mut self, chain_id: u64) {
        // Two different ids are enough for the plan to report the mismatch, so no more are kept.
        let chains = &self.findings.chains;
        if chains.len() < 2 && chains.first().is_none_or(|(known, _)| *known != chain_id) {
            self.findings.chains.push((chain_id, self.source()));
        }
    }

    /// Records that the file has all the changes to `fields` in `blocks`. `extent` says how the
    /// range is known.
    pub fn cover(
        &mut self,
        fields: Fields,
        blocks: Option<RangeInclusive<u32>>,
        extent: RangeEvidence,
    ) {
        // Consecutive traced blocks extend the last entry, even across files. A dump with one file
        // for each block would otherwise leave an entry for each.
        if let (Some(last), Some(next)) = (self.findings.covers.last_mut(), &blocks)
            && let Some(known) = &mut last.blocks
            && (last.extent, extent, last.fields)
                == (RangeEvidence::Traced, RangeEvidence::Traced, fields)
            && known.end().checked_add(1) == Some(*next.start())
        {
            *known = *known.start()..=*next.end();
            return;
        }
        self.findings.covers.push(FileCoverage { file: self.file, fields, blocks, extent });
    }

    /// Starts a record of the blocks that the file has rows for, if its name gives a cryo chunk.
    /// `is_roll` is true for a dataset that has a row for every block that cryo fetched.
    pub fn sample(&self, is_roll: bool) -> Option<Sample> {
        self.name.cryo.as_ref().map(|(_, chunk)| Sample::new(chunk.clone(), is_roll))
    }

    /// Adds a warning for the summary. The file's name is put in front of it later.
    pub fn warn(&mut self, warning: impl Into<String>) {
        self.findings.warnings.push((self.file, warning.into()));
    }
}
