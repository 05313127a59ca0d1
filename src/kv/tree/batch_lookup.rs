//! Many descents abreast, so that each waits for memory or the disk while the others work.

use std::time::{Duration, Instant};

use super::Checked;
use super::descent::{Descent, Entered};
use super::page::{Branch, Fixed, Keys, Leaf, Tree, Value};
use super::search::{Backward, Forward, Sorting};
use crate::Result;
use crate::kv::map::Map;
use crate::kv::{LINE, prefetch};

/// The clock is read once for this many pages.
const LAP: usize = 8;
/// A lap that takes this long has waited for the disk.
const SLOW_LAP: Duration = Duration::from_micros(40);
/// With the system told of them in advance, pages in memory take less than this each.
const SLOW_PAGE: Duration = Duration::from_micros(2);
/// Upper levels are in memory even when the leaves are not, so one slow round counts for several.
const COLD_ROUNDS: u8 = 8;

/// More lanes than this on one page find its lines loaded, and mostly go the way of the one before.
const CROWD: usize = 6;

/// One descent of the batch.
#[derive(Clone, Copy)]
struct Lane<'t, 'k> {
    descent: Descent<'t>,
    wanted: &'k [u8],
    /// The place of its question.
    asker: usize,
}

/// Questions are best given in order, since neighbours share the work for the pages they share.
pub(crate) struct BatchLookup<'t> {
    map: Map<'t>,
    /// While this is above zero, the system is told which pages will be read.
    cold_rounds: u8,
}

impl<'t> BatchLookup<'t> {
    /// As many reads as a disk takes at once. Their first lines still fit the processor's cache.
    pub const WIDTH: usize = 64;

    pub(in crate::kv) fn new(map: Map<'t>) -> Self {
        Self { map, cold_rounds: 0 }
    }

    /// For a caller who has seen already that pages come from the disk.
    pub fn expect_disk(&mut self) {
        self.cold_rounds = COLD_ROUNDS;
    }

    /// Has `touch` read a page for each item. Telling the system costs a call for each, so that is
    /// done only once the clock shows that pages come from the disk.
    #[inline(always)]
    fn round<T>(
        &mut self,
        items: &[T],
        page: impl Fn(&T) -> u64,
        mut touch: impl FnMut(&Map<'t>, &T) -> Checked<()>,
    ) -> Checked<()> {
        let (map, mut rest) = (self.map, items);
        // A processor looks up several addresses at once only if nothing lies between them.
        for lines in [0..1, 1..4] {
            for page in items.iter().filter_map(|item| map.span(page(item), 1)) {
                lines.clone().for_each(|line| prefetch(page, line * LINE));
            }
        }
        let mut lap = Instant::now();
        while self.cold_rounds == 0 {
            let (some, later) = rest.split_at(rest.len().min(LAP));
            some.iter().try_for_each(|item| touch(&map, item))?;
            if later.is_empty() {
                return Ok(());
            }
            let began = std::mem::replace(&mut lap, Instant::now());
            (rest, self.cold_rounds) = (later, (lap - began > SLOW_LAP).into());
        }
        map.will_need_uncached(rest.iter().map(page).collect());
        rest.iter().try_for_each(|item| touch(&map, item))?;
        let was_slow = lap.elapsed() > SLOW_LAP + SLOW_PAGE * rest.len() as u32;
        self.cold_rounds = if was_slow { COLD_ROUNDS } else { self.cold_rounds - 1 };
        Ok(())
    }

    /// Enters the page of each lane at `height`, and then has `search` take each in turn. Of a crowd
    /// on one page, only the first few lead: the others get the page, but no aim of their own.
    #[inline(always)]
    fn level<'k, S: Sorting, K: Keys<'t>>(
        &mut self,
        lanes: &mut [Lane<'t, 'k>],
        height: u16,
        mut search: impl FnMut(&mut Lane<'t, 'k>, &Entered<K>, bool) -> Checked<()>,
    ) -> Checked<()> {
        let (mut leaders, mut page, mut alike) = (Vec::with_capacity(lanes.len()), 0, 0);
        for (place, Lane { descent, .. }) in lanes.iter().enumerate() {
            if descent.height == height {
                alike =
                    if std::mem::replace(&mut page, descent.page) == page { alike + 1 } else { 0 };
                leaders.extend((alike < CROWD).then_some(place));
            }
        }
        let mut entered = Vec::with_capacity(leaders.len());
        let enter = |map: &Map<'t>, place: &usize| {
            let Lane { descent, wanted, .. } = &lanes[*place];
            descent.aim::<S, K>(descent.read(map)?, wanted).map(|page| entered.push(page))
        };
        self.round(&leaders, |place| lanes[*place].descent.page, enter)?;
        for (leader, entered) in leaders.iter().zip(&mut entered) {
            lanes[*leader].descent.correct::<S, K>(entered)?;
        }
        let ends = leaders.iter().skip(1).copied().chain([lanes.len()]);
        for ((leader, end), entered) in leaders.iter().zip(ends).zip(&entered) {
            search(&mut lanes[*leader], entered, true)?;
            for lane in lanes[leader + 1..end].iter_mut().filter(|it| it.descent.height == height) {
                search(lane, entered, false)?;
            }
        }
        Ok(())
    }

    /// Takes every lane to its leaf, and tells `arrive` its place there, and whether that is exact.
    #[inline(always)]
    fn descend<'k, S: Sorting, K: Keys<'t>>(
        &mut self,
        lanes: &mut [Lane<'t, 'k>],
        mut arrive: impl FnMut(&Lane<'t, 'k>, &K, (usize, bool)) -> Checked<()>,
    ) -> Checked<()> {
        let mut last = Descent::default();
        for height in (2..=lanes.iter().map(|lane| lane.descent.height).max().unwrap_or(0)).rev() {
            self.level::<S, Branch<'t>>(
                lanes,
                height,
                |Lane { descent, wanted, .. }, entered, leads| {
                    if leads {
                        descent.follow::<S>(entered, wanted)?;
                    } else if last.bounds.hold::<S>(wanted) {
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
        self.level::<S, K>(lanes, 1, |lane, entered, leads| {
            let Lane { descent, wanted, .. } = &*lane;
            let own = if leads { *entered } else { descent.enter::<S, K>(entered.page, wanted)? };
            arrive(lane, &own.page, descent.find::<S, K>(&own, wanted)?)
        })
    }

    fn lanes<'k>(
        tree: &Tree,
        keys: impl Iterator<Item = (usize, &'k [u8])>,
    ) -> Checked<Vec<Lane<'t, 'k>>> {
        if tree.is_empty() {
            return Ok(Vec::new());
        }
        let (descent, mut lanes) = (Descent::at_root(tree)?, Vec::with_capacity(Self::WIDTH));
        for (asker, wanted) in keys {
            if lanes.last().is_none_or(|last: &Lane<'t, 'k>| last.wanted != wanted) {
                lanes.push(Lane { descent, wanted, asker });
            }
        }
        Ok(lanes)
    }

    /// Brings the first value at or after each key close to hand.
    pub(in crate::kv) fn prefetch<'k>(
        &mut self,
        tree: &Tree,
        keys: &mut dyn Iterator<Item = &'k [u8]>,
    ) -> Result<()> {
        let mut values = Vec::new();
        self.descend::<Forward, Leaf<'t>>(
            &mut Self::lanes(tree, keys.enumerate())?,
            |_, leaf, (place, _)| {
                if let Some((_, Value::Overflow(value))) = leaf.pair(place) {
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

    /// For each key and value, finds the key's first duplicate that is at least the value, in a
    /// table whose duplicates sort from their last byte. Those that `found` is not told of have none.
    pub(in crate::kv) fn seek_duplicates(
        &mut self,
        tree: &Tree,
        pairs: &[(&[u8], &[u8])],
        mut found: impl FnMut(usize, &'t [u8]),
    ) -> Result<()> {
        let mut lanes = Self::lanes(tree, pairs.iter().map(|(key, _)| *key).enumerate())?;
        let mut ends = lanes.iter().skip(1).map(|lane| lane.asker).collect::<Vec<_>>().into_iter();
        let capacity = pairs.len();
        let (mut inline, mut deeper) = (Vec::with_capacity(capacity), Vec::with_capacity(capacity));
        self.descend::<Forward, Leaf<'t>>(&mut lanes, |lane, leaf, (place, is_there)| {
            let (askers, damage) =
                (lane.asker..ends.next().unwrap_or(pairs.len()), lane.descent.damage());
            let page = match is_there.then(|| leaf.pair(place).ok_or(damage)).transpose()? {
                None => return Ok(()),
                Some((_, Value::Inline(bytes))) => Fixed::single(bytes),
                Some((_, Value::SubPage(page))) => page,
                Some((_, Value::SubTree(tree))) => {
                    let descent = Descent::at_root(&tree)?;
                    deeper.extend(askers.map(|asker| Lane {
                        descent,
                        wanted: pairs[asker].1,
                        asker,
                    }));
                    return Ok(());
                }
                Some(_) => return Err(damage),
            };
            inline.push((askers, page, Descent { page: damage.0, ..Descent::default() }));
            Ok(())
        })?;

        let mut entered = Vec::with_capacity(capacity);
        for (askers, page, at) in inline {
            for asker in askers {
                entered.push((asker, at, at.aim::<Backward, _>(page, pairs[asker].1)?));
            }
        }
        for (asker, at, entered) in &mut entered {
            at.correct::<Backward, _>(entered)?;
            let (place, _) = at.find::<Backward, _>(entered, pairs[*asker].1)?;
            entered.page.key(place).into_iter().for_each(|value| found(*asker, value));
        }

        // Past a leaf's end, the answer begins the next, which the leaf's upper bound leads to.
        while !deeper.is_empty() {
            let (roots, mut further) = (deeper.clone(), Vec::new());
            let mut roots = roots.into_iter();
            self.descend::<Backward, Fixed<'t>>(&mut deeper, |lane, leaf, (place, _)| {
                let (root, high) = (roots.next(), lane.descent.bounds.high);
                match leaf.key(place) {
                    Some(value) => found(lane.asker, value),
                    None if high.is_empty() => {}
                    None if Backward::compare(lane.wanted, high).is_lt() => {
                        further.extend(root.map(|root| Lane { wanted: high, ..root }))
                    }
                    None => return Err(lane.descent.damage()),
                }
                Ok(())
            })?;
            deeper = further;
        }
        Ok(())
    }
}
