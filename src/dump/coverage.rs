//! Works out which blocks and fields a dump covers, and refuses a dump with missing blocks.
//!
//! A block without rows may be empty, or its file may be missing, and taking a missing block as
//! empty would make later answers wrong. So each reader reports a `FileCoverage`: a range of
//! blocks, the fields that the file has for them, and how reliably that range is known.
//! `ingest/plan.rs` passes them all to `Coverage`, which decides which blocks the load adds.
//!
//! A *hole* is a range of blocks that is to be added and that no file covers. A hole is an error,
//! unless it lies next to a file that does not state its range, and so may be just empty blocks. If
//! the nonces can still show that such a hole hides transactions, it is called *unproven*, and is
//! passed to `dialect.rs` to be checked during the fold.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::schema::meta::Meta;
use crate::write::Extension;
use crate::{Error, Field, Fields, Result, Summary};

/// How the range of blocks that a file covers is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum RangeEvidence {
    /// The file's name or header states it, or the caller does.
    Stated,
    /// The file has a trace for each block in it.
    Traced,
    /// It is only the span from the file's lowest block to its highest. Blocks just outside it may
    /// be empty, or missing.
    Rows,
    /// As `Rows`, but for the native dump, in which a block without lines is empty by definition.
    Sparse,
}

/// A file's report that it has all the changes to some fields in a range of blocks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct FileCoverage {
    /// The file's index among the inputs.
    pub file: usize,
    /// Empty for a table that has only history entries and no values.
    #[serde(with = "super::sink::stored::fields")]
    pub fields: Fields,
    /// `None` for a file that has no rows and states no range.
    pub blocks: Option<RangeInclusive<u32>>,
    pub extent: RangeEvidence,
}

type Blocks = RangeInclusive<u32>;

/// The smallest range that holds both `range` and `block`.
pub(super) fn widen(range: Option<Blocks>, block: u32) -> Option<Blocks> {
    Some(range.map_or(block..=block, |range| block.min(*range.start())..=block.max(*range.end())))
}

/// The parts of `wanted` that none of `ranges` holds, in ascending order. The ranges may overlap.
fn holes(ranges: impl Iterator<Item = Blocks>, wanted: Blocks) -> Vec<Blocks> {
    let mut ranges: Vec<Blocks> = ranges.collect();
    ranges.sort_by_key(|range| *range.start());
    // `next` is the lowest block not yet accounted for, or `None` once a range has reached
    // `u32::MAX`.
    let (mut holes, mut next) = (Vec::new(), Some(*wanted.start()));
    for range in ranges.iter().filter(|range| range.start() <= wanted.end()) {
        holes.extend(next.filter(|next| next < range.start()).map(|next| next..=range.start() - 1));
        next = next.zip(range.end().checked_add(1)).map(|(next, after)| next.max(after));
    }
    holes.extend(next.filter(|next| next <= wanted.end()).map(|next| next..=*wanted.end()));
    holes
}

fn count(blocks: &Blocks) -> u64 {
    (u64::from(*blocks.end()) + 1).saturating_sub((*blocks.start()).into())
}

/// `detail` continues the sentence "blocks A to B are missing".
fn missing(hole: &Blocks, detail: String) -> Error {
    Error::MissingBlocks { first: (*hole.start()).into(), last: (*hole.end()).into(), detail }
}

/// What all the files of a dump cover together.
pub(super) struct Coverage {
    covers: Vec<FileCoverage>,
}

impl Coverage {
    /// `declared` is the range that the caller declared with `Dump::blocks`. It becomes the stated
    /// range of every file that has none of its own, and their rows must lie within it.
    pub fn new(mut covers: Vec<FileCoverage>, declared: Option<Blocks>) -> Result<Self> {
        // A large file is read in parts, each of which reports the span of its own rows. Join those
        // into one span. Traced ranges stay apart, since a block between them has no trace.
        covers.sort_by_key(|cover| cover.file);
        covers.dedup_by(|next, kept| {
            let is_same = (next.file, next.fields, next.extent)
                == (kept.file, kept.fields, kept.extent)
                && kept.extent != RangeEvidence::Traced;
            for blocks in next.blocks.iter().filter(|_| is_same) {
                kept.blocks = widen(widen(kept.blocks.take(), *blocks.start()), *blocks.end());
            }
            is_same
        });
        for cover in covers
            .iter_mut()
            .filter(|cover| matches!(cover.extent, RangeEvidence::Rows | RangeEvidence::Sparse))
        {
            let Some(declared) = &declared else { break };
            if let Some(rows) = cover
                .blocks
                .as_ref()
                .filter(|rows| !declared.contains(rows.start()) || !declared.contains(rows.end()))
            {
                return Err(Error::invalid(format!(
                    "a file has rows for blocks {} to {}, outside the range given with --blocks",
                    rows.start(),
                    rows.end()
                )));
            }
            (cover.blocks, cover.extent) = (Some(declared.clone()), RangeEvidence::Stated);
        }
        Ok(Self { covers })
    }

    /// The block ranges of the covers for which `wanted` is true.
    fn ranges(&self, wanted: impl Fn(&FileCoverage) -> bool) -> impl Iterator<Item = Blocks> {
        self.covers
            .iter()
            .filter(move |cover| wanted(cover))
            .filter_map(|cover| cover.blocks.clone())
    }

    /// Whether a range of this `extent` ends just before `hole` or starts just after it.
    fn borders(&self, hole: &Blocks, extent: RangeEvidence) -> bool {
        let touches = |range: Blocks| {
            range.end().checked_add(1) == Some(*hole.start())
                || hole.end().checked_add(1) == Some(*range.start())
        };
        self.ranges(|cover| cover.extent == extent).any(touches)
    }

    /// Decides which blocks to add to the index that `meta` describes.
    ///
    /// `base` is the block of a base state that starts the index, if there is one, and `to` is the
    /// last block that the caller wants. Returns the blocks to add, or `None` if there are none,
    /// and the unproven holes among them. Warnings and the count of skipped blocks go to `summary`.
    pub fn extension(
        &self,
        meta: &Meta,
        base: Option<u32>,
        to: u32,
        summary: &mut Summary,
    ) -> Result<(Option<Extension>, Vec<Blocks>)> {
        let fields: Fields = self.covers.iter().flat_map(|cover| cover.fields.iter()).collect();
        let lowest = self.ranges(|_| true).map(|range| *range.start()).min();
        let highest = self.ranges(|_| true).map(|range| *range.end()).max();
        let known_to = meta.span.map(|span| span.head).or(base);
        // Count the dump's blocks that the index already has, and report any from before its start.
        if let Some(span) = meta.span {
            if let Some(first) = span.first.checked_add(meta.has_base.into()) {
                let had = first..=span.head;
                summary.skipped_blocks += count(&had)
                    - holes(self.ranges(|_| true), had.clone()).iter().map(count).sum::<u64>();
            }
            if let Some(lowest) = lowest.filter(|lowest| *lowest < span.first && !meta.has_base) {
                let problem = format!(
                    "the index starts at block {}, and blocks {lowest} to {} cannot be added before it",
                    span.first,
                    span.first - 1
                );
                if highest <= known_to {
                    return Err(Error::invalid(problem + "; ingest everything into a new index"));
                }
                summary.warnings.push(problem);
            }
        }
        // The first blocks after the base state fix which fields an index tracks.
        let tracked = meta.tracked.unwrap_or(fields);
        if !fields.without(tracked).is_empty() {
            summary.warnings.push(format!("the index does not track {}, so those rows were left out; a new index would take them", fields.without(tracked)));
        }
        let head = highest.map(|highest| highest.min(to)).filter(|head| Some(*head) > known_to);
        // If the files have no new block, at most the base state is added.
        let (Some(lowest), Some(head)) = (lowest.filter(|lowest| *lowest <= to), head) else {
            return Ok((
                base.map(|base| Extension { first: base, head: base, has_base: true, fields }),
                Vec::new(),
            ));
        };
        let wanted = known_to.map_or(lowest, |block| block + 1)..=head;
        let unproven = self.check_uncovered(&wanted, tracked, summary)?;
        for field in fields.iter().filter(|field| tracked.contains(*field)) {
            self.check_field(field, &wanted, summary)?;
        }
        if meta.tracked.is_none() && fields != Fields::ALL && !fields.is_empty() {
            summary.warnings.push(format!("the dump has no {}: those values are unknown, and changes to them alone are not recorded", Fields::ALL.without(fields)));
        }
        Ok((
            Some(Extension {
                first: base.unwrap_or(*wanted.start()),
                head,
                has_base: base.is_some(),
                fields,
            }),
            unproven,
        ))
    }

    /// Checks the blocks of `wanted` that no file covers for any field, and returns the unproven
    /// holes.
    ///
    /// What a hole means depends on the files next to it:
    ///
    /// - Next to a native dump, its blocks are empty. That gets a warning only if the hole comes
    ///   before all the new rows, where an earlier file may have been forgotten.
    /// - Next to a file whose range is known only from its rows, it is taken as empty with a
    ///   warning, provided that nonces are tracked, since those can expose missing transactions.
    /// - Anywhere else it is an error.
    fn check_uncovered(
        &self,
        wanted: &Blocks,
        tracked: Fields,
        summary: &mut Summary,
    ) -> Result<Vec<Blocks>> {
        let mut unproven = Vec::new();
        for hole in holes(self.ranges(|_| true), wanted.clone()) {
            if self.borders(&hole, RangeEvidence::Sparse) {
                if hole.start() != wanted.start() {
                    continue;
                }
            } else if !self.borders(&hole, RangeEvidence::Rows) {
                return Err(missing(&hole, " from the dump".into()));
            } else if tracked.contains(Field::Nonce) {
                unproven.push(hole.clone());
            } else {
                return Err(missing(&hole, " from the dump; if they are empty, state the range that the files cover (--blocks)".into()));
            }
            summary.warnings.push(format!(
                "no file has rows for blocks {} to {}; they were taken as empty, so answers will be wrong if a file is missing",
                hole.start(),
                hole.end()
            ));
        }
        Ok(unproven)
    }

    /// Checks the blocks of `wanted` that are covered for other fields but not for `field`, as when
    /// one dataset lacks a chunk. Blocks that no file covers are left to `check_uncovered`.
    fn check_field(&self, field: Field, wanted: &Blocks, summary: &mut Summary) -> Result<()> {
        let own = || self.covers.iter().filter(|cover| cover.fields.contains(field));
        let empty_everywhere = holes(self.ranges(|_| true), wanted.clone());
        let states_no_range = own().any(|cover| cover.extent == RangeEvidence::Rows);
        for hole in holes(
            own().filter_map(|cover| cover.blocks.clone()).chain(empty_everywhere),
            wanted.clone(),
        ) {
            let detail = format!(" from the {field} diffs, though the other files have them");
            if !states_no_range {
                return Err(missing(&hole, detail));
            }
            // The range of these files is known only from their rows, so the hole may be blocks in
            // which the field did not change. It is suspicious only if it spans the whole range of
            // another file. Such a long stretch without changes is usual only for code, and it
            // would have left a file without rows, so the presence of one explains the hole.
            let spans_a_chunk = self
                .ranges(|_| true)
                .any(|chunk| hole.contains(chunk.start()) && hole.contains(chunk.end()));
            if !spans_a_chunk || own().any(|cover| cover.blocks.is_none()) {
                continue;
            }
            if field != Field::Code {
                return Err(missing(
                    &hole,
                    detail
                        + "; if nothing changed there, state the range that the files cover (--blocks)",
                ));
            }
            summary.warnings.push(format!(
                "no file has code rows for blocks {} to {}; it was assumed that no code changed there, so answers will be wrong if a file is missing",
                hole.start(),
                hole.end()
            ));
        }
        Ok(())
    }
}
