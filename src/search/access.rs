//! Access paths: the key ranges of a secondary index that hold a query's matches.
//!
//! [`AccessPath::all`] lists the ways in which one index can serve a query. The planner counts
//! their postings to choose among them, and `find.rs` reads the addresses of those that it chose.
//!
//! An access path never misses an address that passes the conditions that it uses. It can yield
//! extra addresses in two cases: a key was truncated to LMDB's limit, or an address is listed under
//! the index's overflow key. A read that meets neither is *exact*. After any other read, the caller
//! must check the conditions on each address.

use alloy_primitives::Address;

use super::evaluator::put_path;
use super::expr::Attribute;
use super::query::{Condition, EncodedRange};
use super::value::OVERFLOW;
use super::{Expr, Index};
use crate::Result;
use crate::kv::{Cursor, MAX_KEY, Txn};
use crate::schema::POSTING;
use crate::schema::encoding::malformed;

/// The limit on the key ranges that combining conditions may produce. In a composite index, the
/// lists of values for successive expressions multiply. A condition that would exceed this is left
/// out of the access path.
const MAX_RANGES: usize = 1 << 16;

/// The cost of moving a cursor to the next key. The planner's unit of cost is the time that it
/// takes to copy one posting.
pub(super) const KEY_COST: u64 = 6;

/// The cost of reading `addresses` postings that lie under `keys` keys.
pub(super) fn reading_cost(keys: u64, addresses: u64) -> u64 {
    keys * KEY_COST + addresses
}

/// Is called between the steps of a search. If it returns an error, the search stops with that
/// error.
pub(super) type CancelCheck<'a> = &'a dyn Fn() -> Result<()>;

/// Key ranges of one index that hold every address which passes some of a query's conditions.
#[derive(Clone, Debug)]
pub(super) struct AccessPath {
    pub index: Index,
    pub ranges: Vec<EncodedRange>,
    /// The conditions that the ranges were derived from, by their position in the query.
    pub uses: Vec<usize>,
    /// Those of `uses` that every address of an exact read is guaranteed to pass. A condition on a
    /// tuple is not among them if the index covers only some of its expressions.
    pub guarantees: Vec<usize>,
}

/// The bytes that precede the values of `expr` in the keys of `index`: the index's id, and in a
/// `label.*` index also the path. Returns `None` if the index is not ordered first by `expr`.
pub(super) fn posting_prefix(index: &Index, expr: &Expr) -> Option<Vec<u8>> {
    let mut prefix = index.id.to_be_bytes().to_vec();
    match &expr.attribute {
        Attribute::Label(path)
            if index.is_wildcard() && index.exprs[0].function == expr.function =>
        {
            put_path(&mut prefix, path.iter().map(String::as_str));
            Some(prefix)
        }
        _ => (!index.is_wildcard() && index.exprs[0] == *expr).then_some(prefix),
    }
}

impl AccessPath {
    /// Returns an access path for each condition on the first expression of `index`. A `label.*`
    /// index gives one for each label path in the conditions.
    pub fn all(index: &Index, conditions: &[Condition]) -> Vec<Self> {
        let mut found = Vec::new();
        for (first, condition) in conditions.iter().enumerate() {
            for expr in condition.exprs() {
                let Some(prefix) = posting_prefix(index, expr) else { continue };
                let parts =
                    if index.is_wildcard() { std::slice::from_ref(expr) } else { &index.exprs };
                found.push(Self::starting_with(index, prefix, parts, first, conditions));
            }
        }
        found
    }

    /// Builds the access path that begins with the condition at position `first`. `parts` are the
    /// index's expressions, and `prefix` is what its keys have before them.
    ///
    /// This is the usual rule for a composite index: equality conditions fix the leading
    /// expressions, and one range condition may follow. For an index on `(a, b, c)`, the conditions
    /// `a in (1, 2) and b > 5 and c = 0` give two ranges, `1, >5` and `2, >5`, and do not use `c`.
    fn starting_with(
        index: &Index,
        prefix: Vec<u8>,
        mut parts: &[Expr],
        first: usize,
        conditions: &[Condition],
    ) -> Self {
        let mut access = Self {
            index: index.clone(),
            ranges: Vec::new(),
            uses: Vec::new(),
            guarantees: Vec::new(),
        };
        // `prefixes` has the start of a key for each combination of the values fixed so far, and
        // `parts` shrinks to the expressions that are not fixed yet.
        let (mut prefixes, mut next) = (vec![prefix], Some(first));
        while let Some(position) = next {
            match &conditions[position] {
                Condition::OneOf(_, rows)
                    if position != first && prefixes.len() * rows.len() > MAX_RANGES =>
                {
                    break;
                }
                Condition::OneOf(exprs, rows) => {
                    // A tuple can fix several expressions at once, and may list them in another
                    // order than the index. Find its column for each leading one that it has.
                    let columns: Vec<usize> = parts
                        .iter()
                        .map_while(|part| exprs.iter().position(|expr| expr == part))
                        .collect();
                    let mut values: Vec<Vec<u8>> = rows
                        .iter()
                        .map(|row| {
                            columns.iter().flat_map(|column| &row[*column].0).copied().collect()
                        })
                        .collect();
                    values.sort();
                    values.dedup();
                    prefixes = prefixes
                        .iter()
                        .flat_map(|prefix| {
                            values.iter().map(move |value| [&prefix[..], value].concat())
                        })
                        .collect();
                    parts = &parts[columns.len()..];
                    access.uses.push(position);
                    access.guarantees.extend(
                        (0..exprs.len())
                            .all(|column| columns.contains(&column))
                            .then_some(position),
                    );
                }
                Condition::Within(_, range) => {
                    // Within a range the keys are not ordered by later expressions, so stop here.
                    access.uses.push(position);
                    access.guarantees.push(position);
                    access.ranges = prefixes.iter().map(|prefix| range.under(prefix)).collect();
                    return access;
                }
                Condition::ChangedIn(_) => break,
            }
            // Continue with an unused condition on the next expression. Prefer an equality to a
            // range, because further conditions can follow it.
            let constrains_next = |position: &usize| {
                !access.uses.contains(position)
                    && parts
                        .first()
                        .is_some_and(|part| conditions[*position].exprs().contains(part))
            };
            next = (0..conditions.len())
                .filter(constrains_next)
                .min_by_key(|position| matches!(conditions[*position], Condition::Within(..)));
        }
        access.ranges = prefixes.into_iter().map(EncodedRange::starting_with).collect();
        access
    }

    /// Calls `visit` for each key in the ranges, until it returns `false`. It gets a cursor on the
    /// key's first address, and that address.
    ///
    /// Returns whether the visited keys were exact, so that their addresses are guaranteed to pass
    /// the conditions in `guarantees`.
    #[inline]
    pub fn for_each_key<'t>(
        &self,
        txn: &'t Txn,
        mut visit: impl FnMut(&mut Cursor<'t>, &'t [u8]) -> Result<bool>,
    ) -> Result<bool> {
        let mut cursor = txn.cursor(POSTING)?;
        let mut is_exact = true;
        // Any address under the overflow key may match. Only a composite index has that key.
        if self.index.exprs.len() > 1
            && let Some(first) =
                cursor.get(&[&self.index.id.to_be_bytes()[..], &[OVERFLOW]].concat())?
        {
            is_exact = false;
            visit(&mut cursor, first)?;
        }
        for EncodedRange { start, end } in &self.ranges {
            // Stored keys are truncated, so truncate the start too, or the seek could skip one.
            let mut next = cursor.at_or_after(&start[..start.len().min(MAX_KEY)])?;
            while let Some((key, first)) =
                next.filter(|(key, _)| crate::sort::compare(key, end).is_lt())
            {
                // A key of the greatest length may have lost the bytes that decide the condition.
                is_exact &= key.len() < MAX_KEY;
                if !visit(&mut cursor, first)? {
                    return Ok(is_exact);
                }
                next = cursor.next_key()?;
            }
        }
        Ok(is_exact)
    }

    /// Returns the addresses, sorted and without duplicates, and whether the read was exact.
    /// Returns `None` as soon as the [`reading_cost`] exceeds `budget`.
    pub fn read(
        &self,
        txn: &Txn,
        budget: u64,
        check_cancel: CancelCheck<'_>,
    ) -> Result<Option<(Vec<Address>, bool)>> {
        let (mut found, mut cost) = (Vec::new(), 0);
        let is_exact = self.for_each_key(txn, |cursor, first| {
            check_cancel()?;
            let count = cursor.duplicates()?;
            cost += reading_cost(1, count);
            let mut add =
                |page| addresses(page).map(|page| found.extend(page.iter().map(Address::from)));
            match count {
                _ if cost > budget => {}
                1 => add(first)?,
                _ => cursor.for_each_page(first, add)?,
            }
            Ok(cost <= budget)
        })?;
        Ok((cost <= budget).then(|| (sort_unique(found), is_exact)))
    }
}

/// Views a page of one key's postings as addresses.
#[inline]
pub(super) fn addresses(page: &[u8]) -> Result<&[[u8; 20]]> {
    match page.as_chunks() {
        (addresses, []) => Ok(addresses),
        _ => Err(malformed()),
    }
}

/// A sort key that orders addresses as their bytes do, but compares without a call to `memcmp`.
#[inline]
pub(super) fn address_order(address: &[u8; 20]) -> (u128, u32) {
    let (high, low) = address.split_at(16);
    (
        u128::from_be_bytes(high.try_into().unwrap_or_default()),
        u32::from_be_bytes(low.try_into().unwrap_or_default()),
    )
}

/// Sorts addresses and removes duplicates.
///
/// Most addresses are uniformly distributed, so a counting sort by their first bits nearly sorts
/// them, and leaves only small buckets to sort by comparison.
pub(super) fn sort_unique(addresses: Vec<Address>) -> Vec<Address> {
    // The postings of a single key are sorted already. This also returns an empty list, for which
    // `ilog2` would panic.
    if addresses.is_sorted_by(|a, b| address_order(a) < address_order(b)) {
        return addresses;
    }
    let bits = addresses.len().ilog2().min(16);
    let bucket = |address: &Address| {
        usize::from(u16::from_be_bytes([address[0], address[1]])) >> (16 - bits)
    };
    let mut sorted = addresses.clone();
    crate::sort::counting_sort(&addresses, &mut sorted, bits, bucket);
    sorted
        .chunk_by_mut(|a, b| bucket(a) == bucket(b))
        .for_each(|dealt| dealt.sort_unstable_by_key(|address| address_order(address)));
    sorted.dedup();
    sorted
}
