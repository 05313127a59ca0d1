//! Choosing how to answer a query. The choice affects only its speed.

use std::fmt;
use std::ops::RangeInclusive;

use super::access::{Access, KEY_COST, key_prefix, reading_cost};
use super::query::{KeyRange, Test};
use super::{Index, Query};
use crate::schema::changeset::Chunk;
use crate::schema::encoding::Decoder;
use crate::schema::{ACCOUNT_CHANGES, LABEL};
use crate::{Result, Snapshot};

/// What looking an address up costs, in the time it takes to copy one posting.
const LOOKUP_COST: u64 = 150;

/// The most that reading another index may cost, to spare looking up so many candidates.
pub(super) fn intersection_budget(candidates: u64) -> u64 {
    candidates.saturating_mul(LOOKUP_COST)
}
/// An ordered walk wins unless an index leaves at most this many times the limit to sort.
const WALK_ADVANTAGE: u64 = 50;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Find,
    /// After a walk that fell short of the limit.
    FindAll,
    /// Counts the postings that a run would only find too many as it read them.
    Explain,
}

pub(super) enum Strategy {
    Scan,
    /// Take the first access, and intersect it with the others. Each has its posting count.
    Postings(Vec<(Access, Option<u64>)>),
    Changes(RangeInclusive<u32>),
    /// Walk an index in the order asked for, until the limit is reached.
    Walk(Index, KeyRange),
}

pub(super) struct Plan<'q> {
    pub query: &'q Query,
    pub strategy: Strategy,
    /// For a past block: the later ones, whose accounts the indexes no longer describe.
    pub since: Option<RangeInclusive<u32>>,
}

enum Candidate {
    Index(Access),
    Changes(RangeInclusive<u32>),
}

/// Addresses and keys counted, and whether that is all of them.
#[derive(Clone, Copy)]
struct Size {
    addresses: u64,
    keys: u64,
    is_whole: bool,
}

impl Snapshot {
    pub(super) fn plan<'q>(&self, query: &'q Query, purpose: Purpose) -> Result<Plan<'q>> {
        let span = self.meta.span;
        let block = query
            .block
            .map(|block| self.meta.span()?.check(block))
            .transpose()?
            .or(span.map(|span| span.head));
        let since = span
            .zip(block)
            .filter(|(span, block)| *block < span.head)
            .map(|(span, block)| block + 1..=span.head);
        let population = self.meta.totals.accounts + self.txn.entries(LABEL)?;

        let indexes = self.indexes()?;
        let mut candidates: Vec<_> = indexes
            .iter()
            .flat_map(|index| Access::all(index, &query.tests))
            .map(Candidate::Index)
            .collect();
        // At a past block, an index on account fields helps only while few accounts have changed.
        let mut helps_in_past = true;
        if let Some(since) = &since {
            let visible = |block: &u32| self.meta.visible_before((*block).into());
            helps_in_past = Some(visible(since.start())) == self.meta.tracked
                && self
                    .measure(&Candidate::Changes(since.clone()), u64::MAX, population / 2)?
                    .addresses
                    <= population / 2;
            candidates.retain(|candidate| helps_in_past || !candidate.reads_accounts(query));
        }
        for test in &query.tests {
            let (Test::ChangedIn(blocks), Some(span), Some(block)) = (test, span, block) else {
                continue;
            };
            if span.is_pruned() && *blocks.start() < span.oldest.into() {
                return Err(span.below(*blocks.start()));
            }
            if let Ok(first) = u32::try_from(*blocks.start()) {
                candidates
                    .push(Candidate::Changes(first..=(*blocks.end()).min(block.into()) as u32));
            }
        }

        let walk =
            self.walk(query, &indexes).filter(|_| purpose != Purpose::FindAll && since.is_none());
        let enough = walk
            .as_ref()
            .and(query.limit)
            .map(|limit| (limit as u64).saturating_mul(WALK_ADVANTAGE));
        let strategy = match (self.smallest(&mut candidates, enough)?, walk) {
            (None, Some((index, range))) => Strategy::Walk(index, range),
            (None, None) => Strategy::Scan,
            (Some((Candidate::Changes(_), Some(size))), _) if size > population => Strategy::Scan,
            (Some((Candidate::Changes(blocks), _)), _) => Strategy::Changes(blocks),
            (Some((Candidate::Index(access), size)), _) => {
                Strategy::Postings(self.with_intersections(access, size, candidates, purpose)?)
            }
        };
        let reads_accounts = |accesses: &[(Access, _)]| {
            accesses.iter().any(|(access, _)| access.reads_accounts(query))
        };
        let since = since.filter(|_| {
            helps_in_past
                && matches!(&strategy, Strategy::Postings(accesses) if reads_accounts(accesses))
        });
        Ok(Plan { query, strategy, since })
    }

    fn walk(&self, query: &Query, indexes: &[Index]) -> Option<(Index, KeyRange)> {
        let (expr, _) = query.order.as_ref().filter(|_| query.limit.is_some())?;
        let (index, prefix) = indexes
            .iter()
            .filter(|index| index.exprs.len() == 1)
            .find_map(|index| Some((index, key_prefix(index, expr)?)))?;
        let bounds = query.tests.iter().find_map(|test| match test {
            Test::Within(bounded, range) if bounded == expr && !expr.is_label() => {
                Some(range.under(&prefix))
            }
            _ => None,
        });
        Some((index.clone(), bounds.unwrap_or_else(|| KeyRange::starting_with(prefix))))
    }

    /// Counts what a candidate yields, stopping after `budget` keys or past `enough` addresses.
    fn measure(&self, candidate: &Candidate, budget: u64, enough: u64) -> Result<Size> {
        let mut size = Size { addresses: 0, keys: 0, is_whole: true };
        let mut count = |addresses: u64| {
            size = Size {
                addresses: size.addresses + addresses,
                keys: size.keys + 1,
                is_whole: size.keys < budget && size.addresses <= enough,
            };
            size.is_whole
        };
        match candidate {
            Candidate::Index(access) => {
                _ = access
                    .for_each_key(&self.txn, |cursor, _| cursor.duplicates().map(&mut count))?
            }
            Candidate::Changes(blocks) => {
                let mut chunks = self.txn.cursor(ACCOUNT_CHANGES)?;
                let mut next = chunks.at_or_after(&blocks.start().to_be_bytes())?;
                while let Some((key, chunk)) = next
                    && Decoder(key).u32()? <= *blocks.end()
                    && count(Chunk::parse(chunk)?.len() as u64)
                {
                    next = chunks.next()?;
                }
            }
        }
        Ok(size)
    }

    /// Takes out the candidate with the fewest addresses, unless all have more than `enough`.
    /// All are counted in step, so a wide one is never read much further than the narrowest.
    fn smallest(
        &self,
        candidates: &mut Vec<Candidate>,
        enough: Option<u64>,
    ) -> Result<Option<(Candidate, Option<u64>)>> {
        if let ([Candidate::Index(_)], None) = (&candidates[..], enough) {
            return Ok(candidates.pop().map(|only| (only, None)));
        }
        let (mut budget, mut best) = (64, u64::MAX);
        loop {
            let sizes = candidates
                .iter()
                .map(|candidate| self.measure(candidate, budget, best))
                .collect::<Result<Vec<_>>>()?;
            best = sizes
                .iter()
                .filter(|size| size.is_whole)
                .map(|size| size.addresses)
                .min()
                .unwrap_or(u64::MAX);
            // Of equals, the one that settles more tests leaves less to check.
            let least = (0..sizes.len()).min_by_key(|at| {
                (sizes[*at].addresses, std::cmp::Reverse(candidates[*at].settled()))
            });
            let Some(least) =
                least.filter(|at| enough.is_none_or(|enough| sizes[*at].addresses <= enough))
            else {
                return Ok(None);
            };
            if sizes[least].is_whole {
                return Ok(Some((candidates.swap_remove(least), Some(sizes[least].addresses))));
            }
            // Once one is counted whole, its size bounds the others.
            budget = if best == u64::MAX { budget * 4 } else { u64::MAX };
        }
    }

    /// Adds the accesses whose postings are cheaper to read than the candidates are to look up.
    fn with_intersections(
        &self,
        first: Access,
        size: Option<u64>,
        others: Vec<Candidate>,
        purpose: Purpose,
    ) -> Result<Vec<(Access, Option<u64>)>> {
        let lookups = intersection_budget(size.unwrap_or(0));
        let mut chosen = vec![(first, size)];
        for other in others {
            let is_settled =
                |test: &usize| chosen.iter().any(|(access, _)| access.settles.contains(test));
            if !matches!(&other, Candidate::Index(access) if !access.uses.iter().all(is_settled)) {
                continue;
            }
            let size = (purpose == Purpose::Explain)
                .then(|| self.measure(&other, lookups / KEY_COST, lookups))
                .transpose()?;
            let is_cheap =
                |size: Size| size.is_whole && reading_cost(size.keys, size.addresses) <= lookups;
            if size.is_none_or(is_cheap)
                && let Candidate::Index(access) = other
            {
                chosen.push((access, size.map(|size| size.addresses)));
            }
        }
        Ok(chosen)
    }
}

impl Access {
    /// Labels have no history, so what an index says of them holds at any block.
    fn reads_accounts(&self, query: &Query) -> bool {
        !self.index.exprs.iter().all(super::Expr::is_label)
            && self
                .uses
                .iter()
                .any(|test| !query.tests[*test].exprs().iter().all(super::Expr::is_label))
    }
}

impl Candidate {
    fn reads_accounts(&self, query: &Query) -> bool {
        matches!(self, Self::Index(access) if access.reads_accounts(query))
    }

    fn settled(&self) -> usize {
        if let Self::Index(access) = self { access.settles.len() } else { 0 }
    }
}

impl Plan<'_> {
    /// The tests that the strategy leaves to be checked on each address.
    pub fn unsettled(&self) -> Vec<&Test> {
        let is_settled = |place: &usize| match &self.strategy {
            Strategy::Postings(accesses) if self.since.is_none() => {
                accesses.iter().any(|(access, _)| access.settles.contains(place))
            }
            _ => false,
        };
        (0..self.query.tests.len())
            .filter(|place| !is_settled(place))
            .map(|place| &self.query.tests[place])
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
                for (place, (access, size)) in accesses.iter().enumerate() {
                    write!(
                        f,
                        "{} index {}",
                        if place == 0 { "use" } else { "\nintersect with" },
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
        self.unsettled().iter().try_for_each(|test| write!(f, "\ncheck {test}"))?;
        match &self.query.order {
            Some((expr, _)) if !matches!(self.strategy, Strategy::Walk(..)) => {
                write!(f, "\nsort by {expr}")
            }
            _ => Ok(()),
        }
    }
}
