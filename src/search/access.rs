//! The ways in which an index can narrow a query, and reading the postings they select.

use alloy_primitives::Address;

use super::expr::Source;
use super::profile::put_path;
use super::query::{KeyRange, Test};
use super::value::OVERFLOW;
use super::{Expr, Index};
use crate::Result;
use crate::kv::{Cursor, MAX_KEY, Txn};
use crate::schema::POSTING;
use crate::schema::encoding::malformed;

/// Lists of values multiply across the parts of a composite index; past this, fewer are used.
const MOST_RANGES: usize = 1 << 16;

/// What stepping to a key costs, in the time it takes to copy one posting.
pub(super) const KEY_COST: u64 = 6;

pub(super) fn reading_cost(keys: u64, addresses: u64) -> u64 {
    keys * KEY_COST + addresses
}

/// Asked between the steps of a search, which ends with the error that it gives.
pub(super) type GoOn<'a> = &'a dyn Fn() -> Result<()>;

/// Key ranges of one index that hold every match of some tests.
#[derive(Clone, Debug)]
pub(super) struct Access {
    pub index: Index,
    pub ranges: Vec<KeyRange>,
    /// The tests that it looks at, by their place in the query.
    pub uses: Vec<usize>,
    /// Those that every address it yields passes, unless a key was cut or overflowed.
    pub settles: Vec<usize>,
}

/// What the keys for `expr` begin with in `index`, if that begins with `expr`.
pub(super) fn key_prefix(index: &Index, expr: &Expr) -> Option<Vec<u8>> {
    let mut prefix = index.id.to_be_bytes().to_vec();
    match &expr.source {
        Source::Label(path) if index.is_wildcard() && index.exprs[0].function == expr.function => {
            put_path(&mut prefix, path.iter().map(String::as_str));
            Some(prefix)
        }
        _ => (!index.is_wildcard() && index.exprs[0] == *expr).then_some(prefix),
    }
}

impl Access {
    /// One for each test that bears on the first part of `index`.
    pub fn all(index: &Index, tests: &[Test]) -> Vec<Self> {
        let mut found = Vec::new();
        for (first, test) in tests.iter().enumerate() {
            for expr in test.exprs() {
                let Some(prefix) = key_prefix(index, expr) else { continue };
                let parts =
                    if index.is_wildcard() { std::slice::from_ref(expr) } else { &index.exprs };
                found.push(Self::starting_with(index, prefix, parts, first, tests));
            }
        }
        found
    }

    /// Pins parts to listed values for as long as tests give any, and ends with a range.
    fn starting_with(
        index: &Index,
        prefix: Vec<u8>,
        mut parts: &[Expr],
        first: usize,
        tests: &[Test],
    ) -> Self {
        let mut access = Self {
            index: index.clone(),
            ranges: Vec::new(),
            uses: Vec::new(),
            settles: Vec::new(),
        };
        let (mut prefixes, mut next) = (vec![prefix], Some(first));
        while let Some(place) = next {
            match &tests[place] {
                Test::OneOf(_, rows)
                    if place != first && prefixes.len() * rows.len() > MOST_RANGES =>
                {
                    break;
                }
                Test::OneOf(exprs, rows) => {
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
                    access.uses.push(place);
                    access.settles.extend(
                        (0..exprs.len()).all(|column| columns.contains(&column)).then_some(place),
                    );
                }
                Test::Within(_, range) => {
                    access.uses.push(place);
                    access.settles.push(place);
                    access.ranges = prefixes.iter().map(|prefix| range.under(prefix)).collect();
                    return access;
                }
                Test::ChangedIn(_) => break,
            }
            let bears = |place: &usize| {
                !access.uses.contains(place)
                    && parts.first().is_some_and(|part| tests[*place].exprs().contains(part))
            };
            next = (0..tests.len())
                .filter(bears)
                .min_by_key(|place| matches!(tests[*place], Test::Within(..)));
        }
        access.ranges = prefixes.into_iter().map(KeyRange::starting_with).collect();
        access
    }

    /// Visits each key, with the cursor on its first address, for as long as `visit` says to go on.
    /// Says whether the addresses can be trusted to pass the tests that this settles.
    #[inline]
    pub fn for_each_key<'t>(
        &self,
        txn: &'t Txn,
        mut visit: impl FnMut(&mut Cursor<'t>, &'t [u8]) -> Result<bool>,
    ) -> Result<bool> {
        let mut cursor = txn.cursor(POSTING)?;
        let mut is_exact = true;
        if self.index.exprs.len() > 1
            && let Some(first) =
                cursor.get(&[&self.index.id.to_be_bytes()[..], &[OVERFLOW]].concat())?
        {
            is_exact = false;
            visit(&mut cursor, first)?;
        }
        for KeyRange { start, end } in &self.ranges {
            let mut next = cursor.at_or_after(&start[..start.len().min(MAX_KEY)])?;
            while let Some((key, first)) =
                next.filter(|(key, _)| crate::sort::compare(key, end).is_lt())
            {
                is_exact &= key.len() < MAX_KEY;
                if !visit(&mut cursor, first)? {
                    return Ok(is_exact);
                }
                next = cursor.next_key()?;
            }
        }
        Ok(is_exact)
    }

    /// The addresses, sorted and each once, and what [`for_each_key`](Self::for_each_key) says.
    /// `None` if reading them would cost more than `budget`.
    pub fn read(
        &self,
        txn: &Txn,
        budget: u64,
        go_on: GoOn<'_>,
    ) -> Result<Option<(Vec<Address>, bool)>> {
        let (mut found, mut cost) = (Vec::new(), 0);
        let is_exact = self.for_each_key(txn, |cursor, first| {
            go_on()?;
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

#[inline]
pub(super) fn addresses(page: &[u8]) -> Result<&[[u8; 20]]> {
    match page.as_chunks() {
        (addresses, []) => Ok(addresses),
        _ => Err(malformed()),
    }
}

/// Orders as the bytes do, without a call to `memcmp`.
#[inline]
pub(super) fn rank(address: &[u8; 20]) -> (u128, u32) {
    let (high, low) = address.split_at(16);
    (
        u128::from_be_bytes(high.try_into().unwrap_or_default()),
        u32::from_be_bytes(low.try_into().unwrap_or_default()),
    )
}

/// Addresses are mostly uniform, so dealing them by their first bits nearly sorts them.
pub(super) fn sort_unique(addresses: Vec<Address>) -> Vec<Address> {
    if addresses.is_sorted_by(|a, b| rank(a) < rank(b)) {
        return addresses;
    }
    let bits = addresses.len().ilog2().min(16);
    let bucket = |address: &Address| {
        usize::from(u16::from_be_bytes([address[0], address[1]])) >> (16 - bits)
    };
    let mut sorted = addresses.clone();
    crate::sort::deal(&addresses, &mut sorted, bits, bucket);
    sorted
        .chunk_by_mut(|a, b| bucket(a) == bucket(b))
        .for_each(|dealt| dealt.sort_unstable_by_key(|address| rank(address)));
    sorted.dedup();
    sorted
}
