//! Works out which blocks and fields a dump holds, and refuses one with holes.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::schema::meta::Meta;
use crate::write::Extension;
use crate::{Error, Field, Fields, Result, Summary};

/// How a file's blocks are known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Extent {
    /// Its name or its header says.
    Stated,
    /// It has a trace for each.
    Traced,
    /// From its first row to its last. Blocks outside may be empty, or missing.
    Rows,
    /// As `Rows`, in the native dump, where a block without lines is empty.
    Sparse,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Cover {
    pub file: usize,
    /// None at all for a history-only table.
    #[serde(with = "super::sink::stored::fields")]
    pub fields: Fields,
    /// `None` for a file without rows that states no range.
    pub blocks: Option<RangeInclusive<u32>>,
    pub extent: Extent,
}

type Blocks = RangeInclusive<u32>;

pub(super) fn widen(range: Option<Blocks>, block: u32) -> Option<Blocks> {
    Some(range.map_or(block..=block, |range| block.min(*range.start())..=block.max(*range.end())))
}

/// The parts of `wanted` that none of `ranges` holds.
fn holes(ranges: impl Iterator<Item = Blocks>, wanted: Blocks) -> Vec<Blocks> {
    let mut ranges: Vec<Blocks> = ranges.collect();
    ranges.sort_by_key(|range| *range.start());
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

fn missing(hole: &Blocks, detail: String) -> Error {
    Error::MissingBlocks { first: (*hole.start()).into(), last: (*hole.end()).into(), detail }
}

pub(super) struct Coverage {
    covers: Vec<Cover>,
}

impl Coverage {
    /// `vouched` is the caller's word on the files that state no range.
    pub fn new(mut covers: Vec<Cover>, vouched: Option<Blocks>) -> Result<Self> {
        // Threads share a large file, and each reports its own rows.
        covers.sort_by_key(|cover| cover.file);
        covers.dedup_by(|next, kept| {
            let is_same = (next.file, next.fields, next.extent)
                == (kept.file, kept.fields, kept.extent)
                && kept.extent != Extent::Traced;
            for blocks in next.blocks.iter().filter(|_| is_same) {
                kept.blocks = widen(widen(kept.blocks.take(), *blocks.start()), *blocks.end());
            }
            is_same
        });
        for cover in
            covers.iter_mut().filter(|cover| matches!(cover.extent, Extent::Rows | Extent::Sparse))
        {
            let Some(vouched) = &vouched else { break };
            if let Some(rows) = cover
                .blocks
                .as_ref()
                .filter(|rows| !vouched.contains(rows.start()) || !vouched.contains(rows.end()))
            {
                return Err(Error::invalid(format!(
                    "a file has rows for blocks {} to {}, outside the range given",
                    rows.start(),
                    rows.end()
                )));
            }
            (cover.blocks, cover.extent) = (Some(vouched.clone()), Extent::Stated);
        }
        Ok(Self { covers })
    }

    fn ranges(&self, wanted: impl Fn(&Cover) -> bool) -> impl Iterator<Item = Blocks> {
        self.covers
            .iter()
            .filter(move |cover| wanted(cover))
            .filter_map(|cover| cover.blocks.clone())
    }

    fn borders(&self, hole: &Blocks, extent: Extent) -> bool {
        let touches = |range: Blocks| {
            range.end().checked_add(1) == Some(*hole.start())
                || hole.end().checked_add(1) == Some(*range.start())
        };
        self.ranges(|cover| cover.extent == extent).any(touches)
    }

    /// The blocks to add to the index of `meta`, after a new base state at `base` if any, and
    /// among them the holes that may or may not be empty blocks.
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
        let tracked = meta.tracked.unwrap_or(fields);
        if !fields.without(tracked).is_empty() {
            summary.warnings.push(format!("the index does not track {}, so those rows were left out; a new index would take them", fields.without(tracked)));
        }
        let head = highest.map(|highest| highest.min(to)).filter(|head| Some(*head) > known_to);
        let (Some(lowest), Some(head)) = (lowest.filter(|lowest| *lowest <= to), head) else {
            return Ok((
                base.map(|base| Extension { first: base, head: base, has_base: true, fields }),
                Vec::new(),
            ));
        };
        let wanted = known_to.map_or(lowest, |block| block + 1)..=head;
        let unproven = self.check_whole(&wanted, tracked, summary)?;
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

    /// Looks at the blocks that no file holds.
    fn check_whole(
        &self,
        wanted: &Blocks,
        tracked: Fields,
        summary: &mut Summary,
    ) -> Result<Vec<Blocks>> {
        let mut unproven = Vec::new();
        for hole in holes(self.ranges(|_| true), wanted.clone()) {
            if self.borders(&hole, Extent::Sparse) {
                if hole.start() != wanted.start() {
                    continue;
                }
            } else if !self.borders(&hole, Extent::Rows) {
                return Err(missing(&hole, " from the dump".into()));
            } else if tracked.contains(Field::Nonce) {
                unproven.push(hole.clone());
            } else {
                return Err(missing(&hole, " from the dump; if they are empty, state the range that the files cover (--blocks)".into()));
            }
            summary.warnings.push(format!(
                "no file has rows for blocks {} to {}; they were taken as empty",
                hole.start(),
                hole.end()
            ));
        }
        Ok(unproven)
    }

    /// Looks at the blocks that other datasets hold and this one does not.
    fn check_field(&self, field: Field, wanted: &Blocks, summary: &mut Summary) -> Result<()> {
        let own = || self.covers.iter().filter(|cover| cover.fields.contains(field));
        let empty_everywhere = holes(self.ranges(|_| true), wanted.clone());
        let states_no_range = own().any(|cover| cover.extent == Extent::Rows);
        for hole in holes(
            own().filter_map(|cover| cover.blocks.clone()).chain(empty_everywhere),
            wanted.clone(),
        ) {
            let detail = format!(" from the {field} diffs, though the other files have them");
            if !states_no_range {
                return Err(missing(&hole, detail));
            }
            // Rows alone cannot tell quiet blocks from lost ones, but a whole quiet chunk is
            // usual only for code, and would have left an empty file.
            let swallows_a_chunk = self
                .ranges(|_| true)
                .any(|chunk| hole.contains(chunk.start()) && hole.contains(chunk.end()));
            if !swallows_a_chunk || own().any(|cover| cover.blocks.is_none()) {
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
                "no file has code rows for blocks {} to {}; no code was taken to change there",
                hole.start(),
                hole.end()
            ));
        }
        Ok(())
    }
}
