//! Runs a query, and says where its answer may be incomplete.
//!
//! [`Snapshot::find`] has `plan.rs` choose a strategy, collects the candidates that it yields,
//! checks the remaining conditions on each, and applies the order and the limit. Candidates are
//! checked in address order, so a query without `order by` can stop at its limit. The answer
//! carries caveats about values that the index does not know, and the warnings of `warnings.rs`.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use alloy_primitives::Address;
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

use super::access::{self, AccessPath, CancelCheck, address_order, sort_unique};
use super::evaluator::Evaluator;
use super::expr::Attribute;
use super::plan::{Plan, Planner, Purpose, Strategy, intersection_budget};
use super::query::{Condition, EncodedRange};
use super::{Expr, Query};
use crate::kv::MAX_KEY;
use crate::read::AccountEventsByBlock;
use crate::schema::POSTING;
use crate::{Account, Field, Result, Snapshot};

/// A ranking lets twice this many matches collect however small the limit is, so that it does not
/// select the best after every few.
const MIN_RANKING_BATCH: usize = 1024;

/// The answer to a [`Query`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Matches {
    /// The matching addresses, in the query's order, or else in address order.
    pub addresses: Vec<Address>,
    /// Reasons why the answer may be incomplete, a sentence each. They name fields that the index
    /// does not know for every account, and likely mistakes in the query, such as a path that no
    /// label has.
    pub caveats: Vec<String>,
    /// The block that was searched. `None` if the index has no blocks.
    block: Option<u64>,
}

/// One of the [`Matches`], with its account and its label. [`Snapshot::describe`] gives these.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Match<'s> {
    /// Its address.
    pub address: Address,
    /// The account at the block asked about.
    pub account: Account,
    /// The JSON text of its label.
    pub label: Option<&'s str>,
}

impl Serialize for Match<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Shape<'a> {
            address: String,
            #[serde(flatten)]
            account: Account,
            label: Option<&'a RawValue>,
        }
        let label =
            self.label.map(serde_json::from_str).transpose().map_err(serde::ser::Error::custom)?;
        Shape { address: format!("{:#x}", self.address), account: self.account, label }
            .serialize(serializer)
    }
}

/// Collects matches, and applies the query's order and limit. With a limit, its memory is bounded
/// however many matches there are.
struct Ranking<'q> {
    query: &'q Query,
    limit: usize,
    /// The matches of a query without `order by`.
    unordered: Vec<Address>,
    /// The matches of a query with `order by`, each after a key whose ascending order is the
    /// query's.
    ordered: Vec<(Vec<u8>, Address)>,
}

impl<'q> Ranking<'q> {
    fn new(query: &'q Query) -> Self {
        Self {
            query,
            limit: query.limit.unwrap_or(usize::MAX),
            unordered: Vec::new(),
            ordered: Vec::new(),
        }
    }

    /// Adds the evaluator's current address, and returns whether more matches are needed. Without
    /// `order by`, matches must be added in address order.
    fn add(&mut self, evaluator: &mut Evaluator<'_>) -> Result<bool> {
        let Some((expr, descending)) = &self.query.order else {
            self.unordered.push(evaluator.address);
            return Ok(self.unordered.len() < self.limit);
        };
        // Inverting the bytes of encoded values reverses their order.
        let key =
            evaluator.with_values(
                std::slice::from_ref(expr),
                false,
                |values| match descending {
                    true => {
                        values[0].iter().max().map(|value| value.iter().map(|byte| !byte).collect())
                    }
                    false => values[0].iter().min().map(<[u8]>::to_vec),
                },
            )?;
        // A match without a value gets the key 0xFF, and so comes last: no encoded value begins
        // with that byte, inverted or not.
        self.ordered.push((key.unwrap_or_else(|| vec![0xFF]), evaluator.address));
        // Discard all but the best `limit` only once there are over twice as many, so that the cost
        // of selecting them is spread over many matches.
        if self.ordered.len() / 2 > self.limit.max(MIN_RANKING_BATCH) {
            self.ordered.select_nth_unstable(self.limit);
            self.ordered.truncate(self.limit);
        }
        Ok(true)
    }

    fn finish(mut self) -> Vec<Address> {
        self.ordered.sort_unstable();
        self.unordered.extend(self.ordered.into_iter().map(|(_, address)| address));
        self.unordered.truncate(self.limit);
        self.unordered
    }
}

impl Snapshot {
    /// Finds the addresses that match. Secondary indexes make this faster, and never change the
    /// answer.
    ///
    /// # Errors
    /// - [`Error::AboveHead`](crate::Error::AboveHead),
    ///   [`Error::BelowOldest`](crate::Error::BelowOldest) or [`Error::Empty`](crate::Error::Empty)
    ///   if the index has no state for the block given to [`Query::at`].
    /// - [`Error::BelowOldest`](crate::Error::BelowOldest) if a `changed in` range starts in pruned
    ///   blocks.
    /// - [`Error::Interrupted`](crate::Error::Interrupted) if the search is cancelled.
    pub fn find(&self, query: &Query) -> Result<Matches> {
        self.find_while(query, &|| self.watcher.check())
    }

    /// As [`find`](Self::find), but stops with the first error that `check_cancel` returns. The
    /// server uses it to stop when its client has gone.
    pub(crate) fn find_while(
        &self,
        query: &Query,
        check_cancel: CancelCheck<'_>,
    ) -> Result<Matches> {
        let plan = Planner { snapshot: self, check_cancel }.plan(query, Purpose::Find)?;
        let addresses = self.run(&plan, check_cancel)?;
        Ok(Matches {
            caveats: [self.caveats(query), self.warnings(query, &addresses, check_cancel)?]
                .concat(),
            addresses,
            block: query.block.or(self.head()),
        })
    }

    /// Looks up the account and the label of each match.
    pub fn describe<'s>(&'s self, matches: &'s Matches) -> impl Iterator<Item = Result<Match<'s>>> {
        let mut cursor = self.cursor();
        matches.addresses.iter().map(move |&address| {
            let account = matches
                .block
                .map_or(Ok(Account::default()), |block| cursor.account(address, block))?;
            Ok(Match { address, account, label: self.label(address)? })
        })
    }

    /// Describes how [`find`](Self::find) would run the query, with one step on each line. The text
    /// is for people to read.
    ///
    /// # Errors
    /// Refuses the same blocks as [`find`](Self::find).
    pub fn explain(&self, query: &Query) -> Result<String> {
        let planner = Planner { snapshot: self, check_cancel: &|| self.watcher.check() };
        Ok(planner.plan(query, Purpose::Explain)?.to_string())
    }

    /// Returns the matches of a plan's query, in their final order.
    fn run(&self, plan: &Plan<'_>, check_cancel: CancelCheck<'_>) -> Result<Vec<Address>> {
        let query = plan.query;
        let (mut evaluator, mut ranking) =
            (Evaluator::new(self.cursor(), query.block), Ranking::new(query));
        let mut candidates = Vec::new();
        // These are the conditions to check on each candidate, and whether a candidate may be out
        // of scope. One that comes from a block's changes need not exist at the query's block.
        let (mut conditions, mut may_be_out_of_scope) = (plan.residual_conditions(), false);
        match &plan.strategy {
            // A scan checks and ranks each address as it goes, and leaves no candidates.
            Strategy::Scan => evaluator.scan(|evaluator| {
                check_cancel()?;
                if evaluator.passes(&query.conditions)? { ranking.add(evaluator) } else { Ok(true) }
            })?,
            Strategy::Walk(_, range) => {
                (candidates, conditions) =
                    (self.walk_in_order(query, range, &mut evaluator, check_cancel)?, Vec::new());
                // Matches without a value come last, and the index does not list them. If the walk
                // did not reach the limit they are needed, so plan again without a walk.
                if candidates.len() < ranking.limit {
                    let planner = Planner { snapshot: self, check_cancel };
                    return self.run(&planner.plan(query, Purpose::FindWithoutWalk)?, check_cancel);
                }
            }
            Strategy::Changes(blocks) => {
                candidates = self.with_changed_accounts(blocks, candidates, check_cancel)?;
                may_be_out_of_scope = true;
            }
            Strategy::Postings(accesses) => {
                let is_exact;
                (candidates, is_exact) = self.intersect(accesses, check_cancel)?;
                if !is_exact {
                    conditions = query.conditions.iter().collect();
                }
                if let Some(since) = &plan.since {
                    candidates = self.with_changed_accounts(since, candidates, check_cancel)?;
                    may_be_out_of_scope = true;
                }
            }
        }
        // The candidates are the answer as they stand, so none has to be looked up.
        if conditions.is_empty()
            && query.order.is_none()
            && !may_be_out_of_scope
            && !candidates.is_empty()
        {
            candidates.truncate(ranking.limit);
            return Ok(candidates);
        }
        for address in candidates {
            check_cancel()?;
            let evaluator = evaluator.move_to(address);
            if evaluator.passes(conditions.iter().copied())?
                && (!may_be_out_of_scope || evaluator.is_in_scope()?)
                && !ranking.add(evaluator)?
            {
                break;
            }
        }
        Ok(ranking.finish())
    }

    /// Adds the accounts that have an event in `blocks` to `addresses`, and sorts them without
    /// duplicates.
    fn with_changed_accounts(
        &self,
        blocks: &RangeInclusive<u32>,
        mut addresses: Vec<Address>,
        check_cancel: CancelCheck<'_>,
    ) -> Result<Vec<Address>> {
        let mut entries = AccountEventsByBlock::new(self, blocks.clone())?;
        while let Some((_, address, _)) = entries.next()? {
            check_cancel()?;
            addresses.push(address);
        }
        Ok(sort_unique(addresses))
    }

    /// Returns the addresses that all the access paths yield, sorted, and whether every read was
    /// exact.
    ///
    /// An access path that costs more to read than the first one's addresses cost to look up is
    /// skipped. Its conditions are then unchecked, so the result is not exact.
    fn intersect(
        &self,
        accesses: &[(AccessPath, Option<u64>)],
        check_cancel: CancelCheck<'_>,
    ) -> Result<(Vec<Address>, bool)> {
        let (mut found, mut is_exact) =
            accesses[0].0.read(&self.txn, u64::MAX, check_cancel)?.unwrap_or_default();
        let budget = intersection_budget(found.len() as u64);
        for (access, _) in &accesses[1..] {
            let Some((posted, is_also_exact)) = access.read(&self.txn, budget, check_cancel)?
            else {
                is_exact = false;
                continue;
            };
            is_exact &= is_also_exact;
            // Both lists are sorted, so one pass over each intersects them.
            let mut posted = posted.iter().map(|address| address_order(address)).peekable();
            found.retain(|address| {
                while posted.next_if(|other| *other < address_order(address)).is_some() {}
                posted.peek() == Some(&address_order(address))
            });
        }
        Ok((found, is_exact))
    }

    /// Walks `range` of an index in the query's order, until it has at least the limit's number of
    /// matches or the range ends.
    ///
    /// The matches have passed every condition. They are returned in no order, and there may be
    /// more than the limit, so the caller ranks them.
    fn walk_in_order(
        &self,
        query: &Query,
        range: &EncodedRange,
        evaluator: &mut Evaluator<'_>,
        check_cancel: CancelCheck<'_>,
    ) -> Result<Vec<Address>> {
        let (limit, descending) =
            (query.limit.unwrap_or(usize::MAX), matches!(query.order, Some((_, true))));
        let (mut keys, mut postings) = (self.txn.cursor(POSTING)?, self.txn.cursor(POSTING)?);
        // No seek is possible with so long a key. An empty result makes the caller plan again.
        if range.start.len().max(range.end.len()) > MAX_KEY {
            return Ok(Vec::new());
        }
        let mut next =
            if descending { keys.before(&range.end)? } else { keys.at_or_after(&range.start)? };
        // An address with several values is listed under several keys.
        let mut found = HashSet::new();
        while found.len() < limit
            && let Some((key, _)) = next.filter(|(key, _)| range.contains(key))
        {
            let mut page = postings.get(key)?.map(|first| postings.page(first)).transpose()?;
            // A key's addresses are in the order of ties, so the walk can stop among them. But the
            // values that share a truncated key are in no order, so all of those are needed.
            while let Some(addresses) = page.filter(|_| found.len() < limit || key.len() == MAX_KEY)
            {
                for address in access::addresses(addresses)?.iter().map(Address::from) {
                    check_cancel()?;
                    if evaluator.move_to(address).passes(&query.conditions)? {
                        found.insert(address);
                    }
                }
                page = postings.next_page()?;
            }
            next = if descending { keys.previous_key()? } else { keys.next_key()? };
        }
        Ok(found.into_iter().collect())
    }

    /// A sentence for each account field in the query that the index does not know for certain for
    /// every account.
    fn caveats(&self, query: &Query) -> Vec<String> {
        let changed = query
            .conditions
            .iter()
            .any(|condition| matches!(condition, Condition::ChangedIn(_)))
            .then(Expr::changed);
        let exprs = query
            .conditions
            .iter()
            .flat_map(Condition::exprs)
            .chain(query.order.as_ref().map(|(expr, _)| expr))
            .chain(&changed);
        let mut caveats = Vec::new();
        for expr in exprs.filter(|expr| !expr.is_label()) {
            let caveat = self
                .caveat_about(&expr.attribute, query.block)
                .map(|reason| format!("`{}` {reason}.", expr.attribute));
            caveats.extend(caveat.filter(|caveat| !caveats.contains(caveat)));
        }
        caveats
    }

    /// Why an attribute may be unknown or wrong at `block`, as the rest of a sentence that begins
    /// with its name. Of several reasons, only the first is given.
    fn caveat_about(&self, attribute: &Attribute, block: Option<u64>) -> Option<&'static str> {
        let Some(span) = self.meta.span else {
            return Some(
                "is unknown because the index holds no blocks, so conditions on it match nothing",
            );
        };
        let block = block.unwrap_or(span.head.into());
        // `created` and `changed` come from the history, and so have no field.
        let field = match attribute {
            Attribute::Balance => Some(Field::Balance),
            Attribute::Nonce => Some(Field::Nonce),
            Attribute::CodeHash => Some(Field::Code),
            _ => None,
        };
        let visible = self.meta.visible_before(block + 1);
        let has_gaps = self.status().is_ok_and(|status| status.gaps > 0 || status.doubts > 0);
        Some(match field {
            Some(field) if !visible.contains(field) => {
                "is unknown because the index does not track it, so conditions on it match nothing"
            }
            _ if self.meta.has_address_filter => {
                "is unknown for the addresses that the index does not keep, so conditions on it never match those"
            }
            _ if !self.meta.has_base => {
                "is unknown wherever the dump did not show it, because the index has no base state. Conditions on it never match those accounts"
            }
            None if span.is_pruned() => {
                "is unknown where it would be a pruned block, so conditions on it never match those accounts"
            }
            None if visible != crate::Fields::ALL => {
                "reflects only changes to the fields that the index tracks, so matches may be missing or wrong"
            }
            _ if has_gaps => {
                "may be out of date for accounts with gaps or doubts, because the dump omits some changes. Their last known values were used"
            }
            _ => return None,
        })
    }
}
