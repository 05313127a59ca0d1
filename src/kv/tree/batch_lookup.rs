//! Looks up many keys together, so that their waits for memory and for the disk overlap.
//!
//! A single descent spends most of its time waiting, because it learns the next page only from the
//! current one. A batch moves all its descents down the tree one level at a time. On each level it
//! requests every page before it reads any, and it runs each step of the page search for all keys
//! before the next step. The data that one step prefetches thus arrives while the other keys are
//! served.
//!
//! Pages that are not in memory need a different request, `madvise`, which costs a system call and
//! is wasted on a page that is cached. The batch therefore times its page reads, and makes those
//! calls only while the reads are slow.
//!
//! The batched reads and listings in `read` use this, through `Txn::prefetch` and
//! `Txn::seek_duplicates`. Keys may come in any order, but sorted keys are faster, because
//! neighbours share the work on the pages that they have in common.

use std::time::{Duration, Instant};

use super::Checked;
use super::descent::{Descent, EnteredPage};
use super::page::{Branch, FixedPage, HEADER_LINES, Leaf, PageKeys, Tree, Value};
use super::search::{Backward, Forward, KeyOrder};
use crate::Result;
use crate::kv::map::Map;
use crate::kv::{LINE, prefetch};

/// How many pages are read between two looks at the clock. A smaller number notices the disk
/// sooner, but reads the clock more often.
const PAGES_PER_TIMING: usize = 8;
/// If reading `PAGES_PER_TIMING` pages takes longer than this, one of them is assumed to have come
/// from the disk.
const SLOW_TIMING: Duration = Duration::from_micros(40);
/// A page that is in memory takes less than this to read, including its share of the `madvise`
/// calls.
const SLOW_PAGE: Duration = Duration::from_micros(2);
/// For how many rounds pages are still requested from the disk after a slow round. One would not
/// do: the upper levels of a tree are in memory even when its leaves are not, so their rounds are
/// fast.
const COLD_ROUNDS: u8 = 8;

/// How many consecutive lookups on one page are interleaved. Any further ones find the page's cache
/// lines already loaded, and usually take the same child as the lookup before them.
const LEADERS_PER_PAGE: usize = 6;

/// The descent for one key of the batch.
#[derive(Clone, Copy)]
struct Lookup<'t, 'k> {
    descent: Descent<'t>,
    wanted: &'k [u8],
    /// The index of this lookup's query in the caller's list.
    query: usize,
}

/// Runs batches of lookups in one snapshot. Keep it from batch to batch, because it remembers
/// whether pages have been coming from the disk.
pub(crate) struct BatchLookup<'t> {
    map: Map<'t>,
    /// How many more rounds will request their pages from the operating system in advance.
    cold_rounds: u8,
}

impl<'t> BatchLookup<'t> {
    /// The number of keys that a batch should have. It is about as many reads as a disk serves at
    /// once, and the first cache lines of that many pages still fit in the processor's cache.
    pub const WIDTH: usize = 64;

    pub(in crate::kv) fn new(map: Map<'t>) -> Self {
        Self { map, cold_rounds: 0 }
    }

    /// Requests pages from the disk from the next round on, for a caller that has already seen slow
    /// reads.
    pub fn expect_disk(&mut self) {
        self.cold_rounds = COLD_ROUNDS;
    }

    /// Runs one round: requests the `page` of every item, and then calls `touch` on each item, in
    /// order, to read that page.
    #[inline(always)]
    fn round<T>(
        &mut self,
        items: &[T],
        page: impl Fn(&T) -> u64,
        mut touch: impl FnMut(&Map<'t>, &T) -> Checked<()>,
    ) -> Checked<()> {
        let (map, mut rest) = (self.map, items);
        // The processor overlaps the address translations of several pages only if their prefetches
        // come back to back. So request the first line of every page, and only then the next lines.
        for lines in [0..1, 1..HEADER_LINES] {
            for page in items.iter().filter_map(|item| map.span(page(item), 1)) {
                lines.clone().for_each(|line| prefetch(page, line * LINE));
            }
        }
        // While the pages seem to be in memory, read a few at a time and watch the clock.
        let mut timer = Instant::now();
        while self.cold_rounds == 0 {
            let (some, later) = rest.split_at(rest.len().min(PAGES_PER_TIMING));
            some.iter().try_for_each(|item| touch(&map, item))?;
            if later.is_empty() {
                return Ok(());
            }
            let began = std::mem::replace(&mut timer, Instant::now());
            (rest, self.cold_rounds) = (later, (timer - began > SLOW_TIMING).into());
        }
        // Pages are coming from the disk, so request all the remaining ones before reading them.
        map.will_need_uncached(rest.iter().map(page).collect());
        rest.iter().try_for_each(|item| touch(&map, item))?;
        let was_slow = timer.elapsed() > SLOW_TIMING + SLOW_PAGE * rest.len() as u32;
        self.cold_rounds = if was_slow { COLD_ROUNDS } else { self.cold_rounds - 1 };
        Ok(())
    }

    /// Searches one level of the tree, for the lookups that are at `height`. It calls `search` for
    /// each of them, in order, with its page.
    ///
    /// Of consecutive lookups on the same page, only the first `LEADERS_PER_PAGE` are *leaders*,
    /// whose estimates are made in advance and interleaved. The others get the page and the
    /// estimate of the last leader, and must make their own estimate if they need one. The last
    /// argument of `search` says whether the lookup is a leader.
    #[inline(always)]
    fn level<'k, S: KeyOrder, K: PageKeys<'t>>(
        &mut self,
        lookups: &mut [Lookup<'t, 'k>],
        height: u16,
        mut search: impl FnMut(&mut Lookup<'t, 'k>, &EnteredPage<K>, bool) -> Checked<()>,
    ) -> Checked<()> {
        // Choose the leaders. `alike` counts the lookups directly before this one on the same page.
        let (mut leaders, mut page, mut alike) = (Vec::with_capacity(lookups.len()), 0, 0);
        for (index, Lookup { descent, .. }) in lookups.iter().enumerate() {
            if descent.height == height {
                alike =
                    if std::mem::replace(&mut page, descent.page) == page { alike + 1 } else { 0 };
                leaders.extend((alike < LEADERS_PER_PAGE).then_some(index));
            }
        }
        // Read each leader's page and make its first estimate. Then correct all the estimates. Each
        // of the two passes prefetches the keys that the following pass compares.
        let mut entered = Vec::with_capacity(leaders.len());
        let enter = |map: &Map<'t>, index: &usize| {
            let Lookup { descent, wanted, .. } = &lookups[*index];
            descent.estimate::<S, K>(descent.read(map)?, wanted).map(|page| entered.push(page))
        };
        self.round(&leaders, |index| lookups[*index].descent.page, enter)?;
        for (leader, entered) in leaders.iter().zip(&mut entered) {
            lookups[*leader].descent.correct::<S, K>(entered)?;
        }
        // Finish each leader's search, and then those of the lookups between it and the next
        // leader.
        let ends = leaders.iter().skip(1).copied().chain([lookups.len()]);
        for ((leader, end), entered) in leaders.iter().zip(ends).zip(&entered) {
            search(&mut lookups[*leader], entered, true)?;
            for lookup in
                lookups[leader + 1..end].iter_mut().filter(|it| it.descent.height == height)
            {
                search(lookup, entered, false)?;
            }
        }
        Ok(())
    }

    /// Takes every lookup to its leaf. It calls `arrive` for each, in order, with the leaf, the
    /// index of the first key there that is at least the wanted one, and whether that key is equal
    /// to it.
    ///
    /// The lookups may start in different trees, of different depths. Those in a shallower tree
    /// join in when the descent reaches their height.
    #[inline(always)]
    fn descend<'k, S: KeyOrder, K: PageKeys<'t>>(
        &mut self,
        lookups: &mut [Lookup<'t, 'k>],
        mut arrive: impl FnMut(&Lookup<'t, 'k>, &K, (usize, bool)) -> Checked<()>,
    ) -> Checked<()> {
        // The child that the previous lookup took. A lookup that is not a leader takes the same
        // child without a search, if its key is within that child's bounds.
        let mut last = Descent::default();
        for height in
            (2..=lookups.iter().map(|lookup| lookup.descent.height).max().unwrap_or(0)).rev()
        {
            self.level::<S, Branch<'t>>(
                lookups,
                height,
                |Lookup { descent, wanted, .. }, entered, leads| {
                    if leads {
                        descent.follow::<S>(entered, wanted)?;
                    } else if last.bounds.contains::<S>(wanted) {
                        *descent = last;
                        return Ok(());
                    } else {
                        descent
                            .follow::<S>(&descent.enter::<S, _>(entered.page, wanted)?, wanted)?;
                    }
                    last = *descent;
                    Ok(())
                },
            )?;
        }
        self.level::<S, K>(lookups, 1, |lookup, entered, leads| {
            let Lookup { descent, wanted, .. } = &*lookup;
            let own = if leads { *entered } else { descent.enter::<S, K>(entered.page, wanted)? };
            arrive(lookup, &own.page, descent.find::<S, K>(&own, wanted)?)
        })
    }

    /// Starts a lookup at the root of `tree` for each key, which comes with the index of its query.
    /// Consecutive equal keys share one lookup, which has the index of the first.
    fn lookups<'k>(
        tree: &Tree,
        keys: impl Iterator<Item = (usize, &'k [u8])>,
    ) -> Checked<Vec<Lookup<'t, 'k>>> {
        if tree.is_empty() {
            return Ok(Vec::new());
        }
        let (descent, mut lookups) = (Descent::at_root(tree)?, Vec::with_capacity(Self::WIDTH));
        for (query, wanted) in keys {
            if lookups.last().is_none_or(|last: &Lookup<'t, 'k>| last.wanted != wanted) {
                lookups.push(Lookup { descent, wanted, query });
            }
        }
        Ok(lookups)
    }

    /// Loads the pages that a seek of each key will read, so that a cursor then finds them cached.
    /// If the first value at or after the key is in the same leaf and has overflow pages, the first
    /// of those is loaded too.
    pub(in crate::kv) fn prefetch<'k>(
        &mut self,
        tree: &Tree,
        keys: &mut dyn Iterator<Item = &'k [u8]>,
    ) -> Result<()> {
        let mut values = Vec::new();
        self.descend::<Forward, Leaf<'t>>(
            &mut Self::lookups(tree, keys.enumerate())?,
            |_, leaf, (index, _)| {
                if let Some((_, Value::Overflow(value))) = leaf.pair(index) {
                    values.push(value);
                }
                Ok(())
            },
        )?;
        values.dedup_by_key(|value| value.page);
        let touch = |map: &Map<'t>, value: &super::page::Overflow| {
            value.pages(map).map(drop).ok_or(super::Damaged(value.page))
        };
        Ok(self.round(&values, |value| value.page, touch)?)
    }

    /// For each pair of a key and a value, finds the key's first duplicate that is at least that
    /// value. The table's duplicates must sort from their last byte.
    ///
    /// It calls `found` with the index of the pair and the duplicate, in no particular order. It
    /// does not call `found` for a pair that has no such duplicate.
    pub(in crate::kv) fn seek_duplicates(
        &mut self,
        tree: &Tree,
        pairs: &[(&[u8], &[u8])],
        mut found: impl FnMut(usize, &'t [u8]),
    ) -> Result<()> {
        // First find the keys in the main tree. One lookup serves all consecutive pairs with the
        // same key, and `ends` gives the end of each such group. Pairs whose duplicates lie in the
        // leaf go to `inline`, and those whose duplicates have a sub-tree go to `deeper`.
        let mut lookups = Self::lookups(tree, pairs.iter().map(|(key, _)| *key).enumerate())?;
        let mut ends =
            lookups.iter().skip(1).map(|lookup| lookup.query).collect::<Vec<_>>().into_iter();
        let capacity = pairs.len();
        let (mut inline, mut deeper) = (Vec::with_capacity(capacity), Vec::with_capacity(capacity));
        self.descend::<Forward, Leaf<'t>>(&mut lookups, |lookup, leaf, (index, is_there)| {
            let (queries, damage) =
                (lookup.query..ends.next().unwrap_or(pairs.len()), lookup.descent.damage());
            let page = match is_there.then(|| leaf.pair(index).ok_or(damage)).transpose()? {
                None => return Ok(()),
                Some((_, Value::Inline(bytes))) => FixedPage::single(bytes),
                Some((_, Value::SubPage(page))) => page,
                Some((_, Value::SubTree(tree))) => {
                    let descent = Descent::at_root(&tree)?;
                    deeper.extend(queries.map(|query| Lookup {
                        descent,
                        wanted: pairs[query].1,
                        query,
                    }));
                    return Ok(());
                }
                Some(_) => return Err(damage),
            };
            inline.push((queries, page, Descent { page: damage.0, ..Descent::default() }));
            Ok(())
        })?;

        // Then search the inline duplicates. All estimates come first, so that their prefetches
        // overlap.
        let mut entered = Vec::with_capacity(capacity);
        for (queries, page, at) in inline {
            for query in queries {
                entered.push((query, at, at.estimate::<Backward, _>(page, pairs[query].1)?));
            }
        }
        for (query, at, entered) in &mut entered {
            at.correct::<Backward, _>(entered)?;
            let (index, _) = at.find::<Backward, _>(entered, pairs[*query].1)?;
            entered.page.key(index).into_iter().for_each(|value| found(*query, value));
        }

        // Finally descend all the sub-trees together. If a value is greater than all those in its
        // leaf, the answer is the first value of the next leaf. A lookup keeps no path to step
        // along, so it starts again from its root and seeks the leaf's upper bound, which leads to
        // that next leaf. A leaf without an upper bound is the last, and then there is no answer.
        while !deeper.is_empty() {
            let (roots, mut further) = (deeper.clone(), Vec::new());
            let mut roots = roots.into_iter();
            self.descend::<Backward, FixedPage<'t>>(&mut deeper, |lookup, leaf, (index, _)| {
                let (root, high) = (roots.next(), lookup.descent.bounds.high);
                match leaf.key(index) {
                    Some(value) => found(lookup.query, value),
                    None if high.is_empty() => {}
                    None if Backward::compare(lookup.wanted, high).is_lt() => {
                        further.extend(root.map(|root| Lookup { wanted: high, ..root }))
                    }
                    None => return Err(lookup.descent.damage()),
                }
                Ok(())
            })?;
            deeper = further;
        }
        Ok(())
    }
}
