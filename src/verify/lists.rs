//! Checks that the blocks' change lists name exactly the events in the runs.
//!
//! A change list names each event by a key prefix. Resolving every prefix would read the runs in
//! random order, a page for each. Instead, the runs and the lists are each read in their own order,
//! and reduced to a sum of hashes for each group of blocks. An event's hash covers its block, and
//! as many bits of its address and slot as the shortest key prefix has, so both sides can compute
//! it.
//!
//! Different sums are not yet a problem. They only select the groups whose lists are resolved
//! prefix by prefix, and that alone decides whether a problem is reported.
//!
//! The further bytes of a long prefix are covered only by its pack's checksum. If the sums agree,
//! the list still has as many prefixes as the block has events, so a reader gets either all the
//! events or an error.

use std::ops::RangeInclusive;

use byteorder::{BigEndian, ByteOrder};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Verifier;
use crate::Result;
use crate::kv::KeyRange;
use crate::read::{ChangeListCursor, PackCursor};
use crate::schema::CHANGED;
use crate::schema::encoding::Decoder;
use crate::schema::key_prefix::KeyPrefix;
use crate::schema::meta::Meta;

/// There are at most 2^14 groups of blocks, so that their sums fit in the processor's cache.
const GROUP_BITS: u32 = 14;
/// This many key prefixes are resolved even if the sums agree. On a small index that is all of
/// them.
const ALWAYS_RESOLVED: usize = 10_000;

/// The first 30 bits of an address, which every key prefix of an address has.
fn address_start(address: &[u8]) -> u32 {
    BigEndian::read_u32(address) >> 2
}

/// The first 22 bits of a slot, which every key prefix of a slot has.
fn slot_start(slot: &[u8]) -> u32 {
    BigEndian::read_u32(slot) >> 10
}

/// The hash of an account's event, or with `slot_start` of a slot's.
#[inline]
fn hash(block: u32, address_start: u32, slot_start: Option<u32>) -> u64 {
    let subject = u64::from(address_start) << 32 | slot_start.map_or(0, |it| u64::from(it) + 1);
    xxh3_64_with_seed(&subject.to_le_bytes(), block.into())
}

/// The sums for one group of consecutive blocks.
#[derive(Clone, Copy, Default)]
struct BlockGroup {
    /// The number of its events in the runs.
    events: u64,
    /// The sum of the hashes from the runs, minus the sum from the lists. It is zero if they agree.
    difference: u64,
}

/// The sums for all blocks. The groups have equal lengths, except that the first and the last also
/// take any blocks that lie outside the index's range.
#[derive(Default)]
pub(super) struct EventSums {
    first: u32,
    head: u32,
    /// The last block whose change list is complete.
    last_listed: u32,
    /// A group has 2^`shift` blocks.
    shift: u32,
    groups: Vec<BlockGroup>,
}

impl EventSums {
    pub fn new(meta: &Meta) -> Self {
        let (first, head) = meta.span.map_or((0, 0), |span| (span.first.min(span.head), span.head));
        let shift = (u32::BITS - (head - first).leading_zeros()).saturating_sub(GROUP_BITS);
        let groups = vec![BlockGroup::default(); ((head - first) >> shift) as usize + 1];
        Self { first, head, last_listed: meta.last_visible_block(), shift, groups }
    }

    #[inline]
    fn group(&mut self, block: u32) -> &mut BlockGroup {
        &mut self.groups[((block.clamp(self.first, self.head) - self.first) >> self.shift) as usize]
    }

    fn blocks_of(&self, group: usize) -> RangeInclusive<u32> {
        let start = |group: usize| self.first + ((group as u32) << self.shift);
        let is_last = group + 1 == self.groups.len();
        let end = if is_last { self.last_listed } else { start(group + 1) - 1 };
        (if group == 0 { 0 } else { start(group) })..=end
    }

    /// Adds an event from a run. `subject` is an address, or an address and a slot.
    #[inline]
    pub fn add_event(&mut self, block: u32, subject: &[u8]) {
        // What an unfinished load has written is in no list yet.
        if block <= self.head {
            let slot = subject.get(20..).filter(|slot| !slot.is_empty()).map(slot_start);
            let group = self.group(block);
            group.events += 1;
            group.difference =
                group.difference.wrapping_add(hash(block, address_start(subject), slot));
        }
    }

    pub fn add(&mut self, other: &Self) {
        for (group, other) in self.groups.iter_mut().zip(&other.groups) {
            group.events += other.events;
            group.difference = group.difference.wrapping_add(other.difference);
        }
    }
}

/// Hashes one block's change list, which is stored in pieces. It carries the position in the list
/// from one piece to the next.
struct ListSum {
    block: u32,
    /// The least and the greatest address that the latest address prefix can stand for.
    address: Option<[[u8; 20]; 2]>,
    /// The first bits of that address's latest slot, to check the order.
    slot_start: u32,
}

impl ListSum {
    /// Returns the sum of a piece's hashes, and the number of key prefixes that were hashed.
    fn of_piece(&mut self, mut piece: Decoder<'_>) -> Result<(u64, u64)> {
        let (mut sum, mut prefixes) = (0u64, 0);
        while !piece.0.is_empty() {
            let owner = self.address.map_or(0, |[least, _]| address_start(&least));
            let (name, is_in_order) = match KeyPrefix::take(&mut piece)? {
                KeyPrefix::Address(bounds) if self.is_repeated(bounds) => continue,
                KeyPrefix::Address(bounds) => {
                    (self.address, self.slot_start) = (Some(bounds), 0);
                    let start = address_start(&bounds[0]);
                    (hash(self.block, start, None), start >= owner)
                }
                KeyPrefix::Slot([least, _]) => {
                    let start = slot_start(&least);
                    let previous = std::mem::replace(&mut self.slot_start, start);
                    (hash(self.block, owner, Some(start)), start >= previous)
                }
            };
            // A sum does not depend on order, so leave out a prefix that is out of order. That
            // makes the sums differ.
            sum = sum.wrapping_add(if is_in_order { name } else { 0 });
            prefixes += 1;
        }
        Ok((sum, prefixes))
    }

    /// Whether an address prefix only repeats the current address, and so stands for no event.
    ///
    /// A list repeats an address in whole wherever a piece begins in the middle of its events.
    /// Slots need not follow, because a load's batch can end between an account's slots and its own
    /// event.
    ///
    /// A neighbouring address that is written in whole can look the same. The sums then differ, and
    /// the list is resolved, which takes time but reports no false problem.
    fn is_repeated(&self, [least, greatest]: [[u8; 20]; 2]) -> bool {
        least == greatest && self.address.is_some_and(|[from, to]| (from..=to).contains(&least))
    }
}

impl Verifier<'_> {
    /// Subtracts the hashes of the change lists in a range of blocks from their groups' sums.
    pub(super) fn sum_lists(&mut self, range: &KeyRange) -> Result<()> {
        let mut list = ListSum { block: 0, address: None, slot_start: 0 };
        PackCursor::<4>::new(&self.snapshot.txn, CHANGED)?.for_each_in(range, |key, piece| {
            let block = u32::from_be_bytes(key.subject);
            if block > self.counts.events.last_listed {
                return Ok(());
            }
            if block != list.block {
                list = ListSum { block, address: None, slot_start: 0 };
            }
            let (sum, prefixes) = list.of_piece(Decoder(piece))?;
            let group = self.counts.events.group(block);
            group.difference = group.difference.wrapping_sub(sum);
            self.progress.step(prefixes)
        })
    }

    /// Resolves the change lists of the groups whose sums differ. Each key prefix resolves to a
    /// different event or fails, so if the counts are equal, no event is missing from the lists.
    pub(super) fn check_lists(&mut self) -> Result<()> {
        let sums = std::mem::take(&mut self.counts.events);
        self.resolve_lists(0..=sums.last_listed, ALWAYS_RESOLVED)?;
        // Skip this once there is any problem. Other damage can make the sums of many groups
        // differ, and resolving them would add nothing.
        for (place, group) in sums.groups.iter().enumerate() {
            if group.difference != 0 && self.verdict.is_sound() {
                let blocks = sums.blocks_of(place);
                let listed = self.resolve_lists(blocks.clone(), usize::MAX)?;
                self.expect(listed as u64 == group.events, || {
                    let (first, last) = (blocks.start(), blocks.end().min(&sums.head));
                    format!(
                        "the lists of blocks {first} to {last} name {listed} changes, but the runs have {}",
                        group.events
                    )
                });
            }
        }
        Ok(())
    }

    /// Resolves up to `most` key prefixes in the change lists of `blocks`, and returns how many.
    fn resolve_lists(&self, blocks: RangeInclusive<u32>, most: usize) -> Result<usize> {
        let (mut lists, mut resolved) =
            (ChangeListCursor::new(&self.snapshot.txn, blocks, true)?, 0);
        while resolved < most && lists.next()?.is_some() {
            self.snapshot.watcher.check()?;
            resolved += 1;
        }
        Ok(resolved)
    }
}

#[cfg(test)]
mod tests {
    use alloy_primitives::keccak256;

    use crate::{Address, Block, Database, LoadOptions};

    /// If they did not, `verify` would still pass, but would read a page for every change.
    #[test]
    fn the_sums_agree_where_a_loads_batches_end_inside_an_account() {
        let dir = tempfile::tempdir().unwrap();
        let db = Database::create(dir.path()).unwrap();
        let blocks = (1..=500_u64).map(|number| {
            let mut block = Block::new(number);
            let mut contract = block.account(Address::repeat_byte(0xcc));
            for slot in (0..60).map(|slot| number * 60 + slot) {
                let mut key = keccak256(slot.to_be_bytes());
                // Each block's slots lie together, so most blocks have none in the last batch.
                key[..2].copy_from_slice(&(number as u16).to_be_bytes());
                contract.storage(key, key);
            }
            block
        });
        let blocks = [Block::base_state(0)].into_iter().chain(blocks);
        db.bulk_load(blocks, &LoadOptions::new().memory(1 << 20)).unwrap();
        let snapshot = db.snapshot().unwrap();
        let pages = snapshot.txn.page_check();
        let (_, counts) = snapshot.check_ranges(&snapshot.meta, &pages, &|_| Ok(())).unwrap();
        let groups = counts.events.groups;
        assert_eq!(groups.iter().map(|group| group.events).sum::<u64>(), 500 * 61);
        assert_eq!(groups.iter().filter(|group| group.difference != 0).count(), 0);
    }
}
