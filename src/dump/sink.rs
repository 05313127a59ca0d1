//! Where every format sends its rows, and what it learns on the way.

pub(super) mod stored;

use std::ops::RangeInclusive;
use std::path::Path;

use alloy_primitives::Address;
use serde::{Deserialize, Serialize};

use super::coverage::{Cover, Extent};
use super::hidden::PartWriter;
use super::name::Name;
use super::sampling::Sample;
use super::{Format, ReadResult};
use crate::bulk::StageWriter;
use crate::chain::Chain;
use crate::schema::address_filter::AddressFilter;
use crate::write::row::{BlockStep, RowContext, RowOrigin};
use crate::{Fields, Progress};

/// A place in a file.
#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Position {
    #[default]
    Whole,
    Line(u64),
    /// Of Parquet or of a JSON array, from 1.
    Row(u64),
}

impl Position {
    #[inline]
    fn pack(self) -> u64 {
        match self {
            Self::Whole => 0,
            Self::Line(line) => line << 1,
            Self::Row(row) => row << 1 | 1,
        }
    }

    pub fn of(source: RowOrigin) -> Self {
        match source.position() {
            0 => Self::Whole,
            packed if packed & 1 == 0 => Self::Line(packed >> 1),
            packed => Self::Row(packed >> 1),
        }
    }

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
pub(super) struct Base {
    pub file: usize,
    pub block: u32,
    /// Zero where it was not taken.
    pub digest: u64,
}

/// What the files said about themselves.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Findings {
    pub covers: Vec<Cover>,
    /// Files of just `[]`, named with a number: empty blocks, unless they are cryo's, renamed.
    pub empty_lists: Vec<Cover>,
    #[serde(with = "stored::chains")]
    pub chains: Vec<(u64, RowOrigin)>,
    pub bases: Vec<Base>,
    pub oldest: Option<u32>,
    pub warnings: Vec<(usize, String)>,
    /// New blocks whose balances a tracer showed.
    pub traced: Vec<RangeInclusive<u32>>,
    /// The first and last block of any trace, even an empty one.
    pub trace_span: Option<(u32, u32)>,
    /// Exports that hold only some addresses, each with its file.
    #[serde(with = "stored::selections")]
    pub selections: Vec<(usize, AddressFilter)>,
    pub samples: Vec<Sample>,
    pub has_unnamed_cryo: bool,
    pub has_headers: bool,
    /// A header shows a block reward or a withdrawal.
    pub has_payments: bool,
}

impl Findings {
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
    Any,
    Genesis,
    State(u32),
}

pub(super) struct Sink<'a, 's> {
    pub stage: &'a mut StageWriter<'s>,
    pub parts: &'a mut PartWriter<'s>,
    pub findings: &'a mut Findings,
    pub progress: &'a Progress,
    pub spill_dir: &'a Path,
    /// What the whole load may sort in.
    pub memory: usize,
    pub is_strict: bool,
    pub checks_roots: bool,
    pub format: Option<Format>,
    /// The index's head. Rows up to it are not kept.
    pub head: Option<u32>,
    /// As far as the index or the file's name tells.
    pub chain: &'static Chain,
    pub file: usize,
    pub name: Name,
    pub role: Role,
    pub position: Position,
}

impl Sink<'_, '_> {
    #[inline]
    pub fn source(&self) -> RowOrigin {
        RowOrigin::new(self.file, self.position.pack())
    }

    #[inline]
    pub fn at(&self, address: Address, block: u32, step: u32) -> RowContext {
        RowContext { address, moment: BlockStep { block, step }, source: self.source() }
    }

    #[inline]
    pub fn is_new(&self, block: u32) -> bool {
        Some(block) > self.head
    }

    /// Refuses a file of another kind than the caller named.
    pub fn recognised(&self, found: Format) -> ReadResult<()> {
        match self.format {
            _ if self.role != Role::Any && found != Format::Native => {
                Err(format!("this is {found} output, not a whole state").into())
            }
            Some(wanted) if wanted != found && self.role == Role::Any => {
                Err(format!("this is {found} output, not {wanted}").into())
            }
            _ => Ok(()),
        }
    }

    #[inline]
    pub fn chain(&mut self, chain_id: u64) {
        // Two different ones are enough for the error.
        let chains = &self.findings.chains;
        if chains.len() < 2 && chains.first().is_none_or(|(known, _)| *known != chain_id) {
            self.findings.chains.push((chain_id, self.source()));
        }
    }

    pub fn cover(&mut self, fields: Fields, blocks: Option<RangeInclusive<u32>>, extent: Extent) {
        // A file a block would otherwise leave an item for each.
        if let (Some(last), Some(next)) = (self.findings.covers.last_mut(), &blocks)
            && let Some(known) = &mut last.blocks
            && (last.extent, extent, last.fields) == (Extent::Traced, Extent::Traced, fields)
            && known.end().checked_add(1) == Some(*next.start())
        {
            *known = *known.start()..=*next.end();
            return;
        }
        self.findings.covers.push(Cover { file: self.file, fields, blocks, extent });
    }

    /// For a file that cryo named, something to note its blocks in.
    pub fn sample(&self, is_roll: bool) -> Option<Sample> {
        self.name.cryo.as_ref().map(|(_, chunk)| Sample::new(chunk.clone(), is_roll))
    }

    pub fn warn(&mut self, warning: impl Into<String>) {
        self.findings.warnings.push((self.file, warning.into()));
    }
}
