//! The query planner, which chooses where a query's candidates come from.
//!
//! The choice affects only speed. Every [`Strategy`] yields all the addresses that can match, and
//! `find.rs` checks on each whatever conditions the strategy does not guarantee.
//!
//! The planner keeps no statistics. It counts postings instead, which is cheap because LMDB stores
//! how many each key has. It proceeds in four steps:
//!
//! 1. List the alternatives: each access path of each index, and for each `changed in` condition
//!    the accounts that changed in those blocks.
//! 2. Find the alternative that yields the fewest addresses.
//! 3. If the query has `order by` and a limit, and no alternative is small enough, walk an index in
//!    that order instead. If there is no alternative and no such index, scan everything.
//! 4. If an access path was chosen, add the others that are worth intersecting with it.
//!
//! # Past blocks
//!
//! Postings describe the head. An account that has not changed since the query's block had the same
//! values then, so its postings still apply. The plan therefore adds all accounts that have changed
//! since to the candidates, and has every condition checked at the query's block.

use std::fmt;
use std::ops::RangeInclusive;

use super::access::{AccessPath, CancelCheck, KEY_COST, posting_prefix, reading_cost};
use super::query::{Condition, EncodedRange};
use super::{Index, Query};
use crate::read::PackCursor;
use crate::schema::changeset::ChangesetChunk;
use crate::schema::encoding::Decoder;
use crate::schema::key_prefix::KeyPrefix;
use crate::schema::meta::Format;
use crate::schema::pack::PackKey;
use crate::schema::{ACCOUNT_CHANGES, CHANGED, LABEL};
use crate::{Result, Snapshot};

/// The cost of looking up one candidate to check it. The unit is the time that it takes to copy one
/// posting.
const LOOKUP_COST: u64 = 150;

/// The most that it is worth spending on reading another index, to narrow down this many
/// candidates. It is the cost of looking them all up instead.
pub(super) fn intersection_budget(candidates: u64) -> u64 {
    candidates.saturating_mul(LOOKUP_COST)
}

/// An ordered walk is chosen unless some alternative yields at most this many times the query's
/// limit. A walk can stop at the limit, but may pass many addresses that fail the conditions. An
/// alternative has a known size, but all its addresses must be looked up and sorted.
const WALK_ADVANTAGE: u64 = 50;
/// How many keys of each alternative are counted in the first round. More would save rounds, but
/// read further into large alternatives when a small one exists.
const FIRST_KEY_BUDGET: u64 = 64;
/// The factor by which that budget grows. Each round counts from the start again, and geometric
/// growth keeps the repeated work small.
const KEY_BUDGET_GROWTH: u64 = 4;

/// What a plan is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// To be run, with any strategy.
    Find,
    /// To be run after an ordered walk found fewer matches than the limit. It may not walk again.
    FindWithoutWalk,
    /// To be shown. The planner then counts the postings of each intersection, to leave out those
    /// that a run would begin to read and then abandon as too costly.
    Explain,
}

/// Where a query's candidates come from.
pub(super) enum Strategy {
    /// Visit every account and every address with a label.
    Scan,
    /// Read the first access path, and intersect it with the others. Each comes with its number of
    /// postings, if the planner counted them.
    Postings(Vec<(AccessPath, Option<u64>)>),
    /// Take the accounts that have an event in these blocks.
    Changes(RangeInclusive<u32>),
    /// Walk this key range of an index in the order of `order by`, until the limit is reached.
    Walk(Index, EncodedRange),
}

pub(super) struct Plan<'q> {
    pub query: &'q Query,
    pub strategy: Strategy,
    /// Set if the strategy relies on postings of account fields for a past block. These are the
    /// blocks after it, whose changed accounts must be added to the candidates.
    pub since: Option<RangeInclusive<u32>>,
}

/// One of the sources of candidates that the planner chooses from.
enum Alternative {
    Index(AccessPath),
    /// The accounts that have an event in these blocks.
    Changes(RangeInclusive<u32>),
}

/// How much an alternative yields.
#[derive(Clone, Copy)]
struct Cardinality {
    /// An address counts once for each key or block that lists it.
    addresses: u64,
    keys: u64,
    /// Whether the count reached the end. If it stopped early, the numbers are lower bounds.
    is_complete: bool,
}

/// Plans queries on one snapshot.
pub(super) struct Planner<'a> {
    pub snapshot: &'a Snapshot,
    /// Counting can take long, if a query has many conditions on large ranges.
    pub check_cancel: CancelCheck<'a>,
}

impl Planner<'_> {
    /// Plans `query`. It fails if the query's block cannot be read, or if a `changed in` condition
    /// starts in pruned blocks.
    pub fn plan<'q>(&self, query: &'q Query, purpose: Purpose) -> Result<Plan<'q>> {
        let span = self.snapshot.meta.span;
        let block = query
            .block
            .map(|block| self.snapshot.meta.span()?.check(block))
            .transpose()?
            .or(span.map(|span| span.head));
        let since = span
            .zip(block)
            .filter(|(span, block)| *block < span.head)
            .map(|(span, block)| block + 1..=span.head);
        // About how many addresses a scan visits. An account with a label counts twice.
        let population = self.snapshot.meta.totals.accounts + self.snapshot.txn.entries(LABEL)?;

        let indexes = self.snapshot.indexes()?;
        let mut alternatives: Vec<_> = indexes
            .iter()
            .flat_map(|index| AccessPath::all(index, &query.conditions))
            .map(Alternative::Index)
            .collect();
        // At a past block, postings of account fields help only if two things hold. The same fields
        // must be known there as at the head, which a base state with untracked fields breaks. And
        // the accounts changed since, which all become candidates, must be at most half of a scan.
        let mut helps_in_past = true;
        if let Some(since) = &since {
            let visible = |block: &u32| self.snapshot.meta.visible_before((*block).into());
            helps_in_past = Some(visible(since.start())) == self.snapshot.meta.tracked
                && self
                    .measure(&Alternative::Changes(since.clone()), u64::MAX, population / 2)?
                    .addresses
                    <= population / 2;
            alternatives.retain(|alternative| helps_in_past || !alternative.reads_accounts(query));
        }
        // Each `changed in` is an alternative too. Changes after the query's block do not count.
        for condition in &query.conditions {
            let (Condition::ChangedIn(blocks), Some(span), Some(block)) = (condition, span, block)
            else {
                continue;
            };
            if span.is_pruned() && *blocks.start() < span.oldest.into() {
                return Err(span.below(*blocks.start()));
            }
            if let Ok(first) = u32::try_from(*blocks.start()) {
                alternatives
                    .push(Alternative::Changes(first..=(*blocks.end()).min(block.into()) as u32));
            }
        }

        // A walk relies on the order of the postings, which holds only at the head.
        let walk = self
            .walk(query, &indexes)
            .filter(|_| purpose != Purpose::FindWithoutWalk && since.is_none());
        let enough = walk
            .as_ref()
            .and(query.limit)
            .map(|limit| (limit as u64).saturating_mul(WALK_ADVANTAGE));
        let strategy = match (self.smallest(&mut alternatives, enough)?, walk) {
            (None, Some((index, range))) => Strategy::Walk(index, range),
            (None, None) => Strategy::Scan,
            // Reading more changes than a scan has addresses would be slower than the scan.
            (Some((Alternative::Changes(_), Some(size))), _) if size > population => Strategy::Scan,
            (Some((Alternative::Changes(blocks), _)), _) => Strategy::Changes(blocks),
            (Some((Alternative::Index(access), size)), _) => {
                Strategy::Postings(self.with_intersections(access, size, alternatives, purpose)?)
            }
        };
        // The accounts changed since are needed only if the chosen postings depend on account
        // fields.
        let reads_accounts = |accesses: &[(AccessPath, _)]| {
            accesses.iter().any(|(access, _)| access.reads_accounts(query))
        };
        let since = since.filter(|_| {
            helps_in_past
                && matches!(&strategy, Strategy::Postings(accesses) if reads_accounts(accesses))
        });
        Ok(Plan { query, strategy, since })
    }

    /// Finds an index, and the range of its keys, that lists addresses in the order of `order by`.
    /// Returns `None` if the query has no order or no limit, or no index is on just that
    /// expression.
    fn walk(&self, query: &Query, indexes: &[Index]) -> Option<(Index, EncodedRange)> {
        let (expr, _) = query.order.as_ref().filter(|_| query.limit.is_some())?;
        let (index, prefix) = indexes
            .iter()
            .filter(|index| index.exprs.len() == 1)
            .find_map(|index| Some((index, posting_prefix(index, expr)?)))?;
        // A range condition on the same expression narrows the walk, except on a label. There an
        // address can pass by one of its values, and be ordered by another that is out of range.
        let bounds = query.conditions.iter().find_map(|condition| match condition {
            Condition::Within(bounded, range) if bounded == expr && !expr.is_label() => {
                Some(range.under(&prefix))
            }
            _ => None,
        });
        Some((index.clone(), bounds.unwrap_or_else(|| EncodedRange::starting_with(prefix))))
    }

    /// Counts what an alternative yields. It stops early if there are keys left after `budget`
    /// keys, or after more than `enough` addresses.
    fn measure(&self, alternative: &Alternative, budget: u64, enough: u64) -> Result<Cardinality> {
        (self.check_cancel)()?;
        let mut size = Cardinality { addresses: 0, keys: 0, is_complete: true };
        let mut count = |addresses: u64| {
            size = Cardinality {
                addresses: size.addresses + addresses,
                keys: size.keys + 1,
                is_complete: size.keys < budget && size.addresses <= enough,
            };
            size.is_complete
        };
        match alternative {
            Alternative::Index(access) => {
                _ = access.for_each_key(&self.snapshot.txn, |cursor, _| {
                    cursor.duplicates().map(&mut count)
                })?
            }
            Alternative::Changes(blocks) if self.snapshot.meta.format == Format::Two => {
                let mut lists = PackCursor::<4>::new(&self.snapshot.txn, CHANGED)?;
                let mut next = lists.seek(PackKey::first(&blocks.start().to_be_bytes()))?;
                while let Some(piece) = next
                    && u32::from_be_bytes(lists.key.subject) <= *blocks.end()
                    && count(KeyPrefix::count_addresses(piece)?)
                {
                    (self.check_cancel)()?;
                    next = lists.next()?;
                }
            }
            Alternative::Changes(blocks) => {
                let mut chunks = self.snapshot.txn.cursor(ACCOUNT_CHANGES)?;
                let mut next = chunks.at_or_after(&blocks.start().to_be_bytes())?;
                while let Some((key, chunk)) = next
                    && Decoder(key).u32()? <= *blocks.end()
                    && count(ChangesetChunk::parse(chunk)?.len() as u64)
                {
                    next = chunks.next()?;
                }
            }
        }
        Ok(size)
    }

    /// Removes the alternative with the fewest addresses from the list, and returns it with that
    /// number. Returns `None` if the list is empty, or all yield more than `enough`. A lone access
    /// path is returned without a count, unless it has to be compared with `enough`.
    ///
    /// Counting each alternative to its end could take longer than the query. So they are counted
    /// in rounds, each with a greater budget of keys, until one is complete and no other has a
    /// lower count. A large alternative is thus never read much further than the smallest.
    fn smallest(
        &self,
        alternatives: &mut Vec<Alternative>,
        enough: Option<u64>,
    ) -> Result<Option<(Alternative, Option<u64>)>> {
        if let ([Alternative::Index(_)], None) = (&alternatives[..], enough) {
            return Ok(alternatives.pop().map(|only| (only, None)));
        }
        // `best` is the lowest complete count of the previous round.
        let (mut budget, mut best) = (FIRST_KEY_BUDGET, u64::MAX);
        loop {
            let sizes = alternatives
                .iter()
                .map(|alternative| self.measure(alternative, budget, best))
                .collect::<Result<Vec<_>>>()?;
            best = sizes
                .iter()
                .filter(|size| size.is_complete)
                .map(|size| size.addresses)
                .min()
                .unwrap_or(u64::MAX);
            // Of two with equal counts, prefer the one that guarantees more conditions, since it
            // leaves less to check.
            let least = (0..sizes.len()).min_by_key(|at| {
                (sizes[*at].addresses, std::cmp::Reverse(alternatives[*at].guaranteed_count()))
            });
            let Some(least) =
                least.filter(|at| enough.is_none_or(|enough| sizes[*at].addresses <= enough))
            else {
                return Ok(None);
            };
            if sizes[least].is_complete {
                return Ok(Some((alternatives.swap_remove(least), Some(sizes[least].addresses))));
            }
            // The lowest count is incomplete, so count again. Once any count is complete, it bounds
            // the others, and no budget of keys is needed.
            budget = if best == u64::MAX { budget * KEY_BUDGET_GROWTH } else { u64::MAX };
        }
    }

    /// Returns `first`, which has `size` postings, and then the other access paths to intersect it
    /// with. One is added only if it uses a condition that those before it do not guarantee.
    ///
    /// An intersection pays only if its postings are cheaper to read than the candidates are to
    /// look up. A run finds that out as it reads, so they are counted here only for
    /// [`Purpose::Explain`].
    fn with_intersections(
        &self,
        first: AccessPath,
        size: Option<u64>,
        others: Vec<Alternative>,
        purpose: Purpose,
    ) -> Result<Vec<(AccessPath, Option<u64>)>> {
        let lookups = intersection_budget(size.unwrap_or(0));
        let mut chosen = vec![(first, size)];
        for other in others {
            let is_guaranteed = |condition: &usize| {
                chosen.iter().any(|(access, _)| access.guarantees.contains(condition))
            };
            if !matches!(&other, Alternative::Index(access) if !access.uses.iter().all(is_guaranteed))
            {
                continue;
            }
            let size = (purpose == Purpose::Explain)
                .then(|| self.measure(&other, lookups / KEY_COST, lookups))
                .transpose()?;
            let is_cheap = |size: Cardinality| {
                size.is_complete && reading_cost(size.keys, size.addresses) <= lookups
            };
            if size.is_none_or(is_cheap)
                && let Alternative::Index(access) = other
            {
                chosen.push((access, size.map(|size| size.addresses)));
            }
        }
        Ok(chosen)
    }
}

impl AccessPath {
    /// Whether the ranges depend on account fields, and so describe only the head. Labels have no
    /// history, so postings that are selected by labels alone hold at any block.
    fn reads_accounts(&self, query: &Query) -> bool {
        !self.index.exprs.iter().all(super::Expr::is_label)
            && self.uses.iter().any(|condition| {
                !query.conditions[*condition].exprs().iter().all(super::Expr::is_label)
            })
    }
}

impl Alternative {
    fn reads_accounts(&self, query: &Query) -> bool {
        matches!(self, Self::Index(access) if access.reads_accounts(query))
    }

    /// How many conditions it guarantees.
    fn guaranteed_count(&self) -> usize {
        if let Self::Index(access) = self { access.guarantees.len() } else { 0 }
    }
}

impl Plan<'_> {
    /// The residual conditions: those that the strategy does not guarantee, and that must be
    /// checked on each candidate. If a read of postings turns out not to be exact, all must be
    /// checked.
    pub fn residual_conditions(&self) -> Vec<&Condition> {
        let is_guaranteed = |position: &usize| match &self.strategy {
            Strategy::Postings(accesses) if self.since.is_none() => {
                accesses.iter().any(|(access, _)| access.guarantees.contains(position))
            }
            _ => false,
        };
        (0..self.query.conditions.len())
            .filter(|position| !is_guaranteed(position))
            .map(|position| &self.query.conditions[position])
            .collect()
    }
}

impl fmt::Display for Plan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.strategy {
            Strategy::Scan => write!(f, "scan all accounts and labels")?,
            Strategy::Changes(blocks) => {
                write!(f, "read the history of blocks {} to {}", blocks.start(), blocks.end())?
            }
            Strategy::Walk(index, _) => write!(f, "walk index {index} in order, up to the limit")?,
            Strategy::Postings(accesses) => {
                for (position, (access, size)) in accesses.iter().enumerate() {
                    write!(
                        f,
                        "{} index {}",
                        if position == 0 { "use" } else { "\nintersect with" },
                        access.index
                    )?;
                    size.map_or(Ok(()), |size| {
                        write!(f, ": {size} posting{}", if size == 1 { "" } else { "s" })
                    })?;
                }
            }
        }
        if let Some(since) = &self.since {
            write!(f, "\nadd the accounts changed in blocks {} to {}", since.start(), since.end())?;
        }
        self.residual_conditions()
            .iter()
            .try_for_each(|condition| write!(f, "\ncheck {condition}"))?;
        match &self.query.order {
            Some((expr, _)) if !matches!(self.strategy, Strategy::Walk(..)) => {
                write!(f, "\nsort by {expr}")
            }
            _ => Ok(()),
        }
    }
}
