//! Checks that the blocks' lists name exactly the events in the runs.
//!
//! Following every name would read the runs in no order, a page for each. Instead, both sides are
//! read in their own order and reduced to a sum of hashes for each group of blocks. An event is
//! hashed with its block and with as much of its address and slot as the shortest hint gives. Only
//! the groups whose sums differ are followed name by name, and that alone decides whether there is a
//! problem.
//!
//! The further bytes of a long hint are left to its pack's checksum. If the sums agree, such a
//! list still has as many names as the block has events, so a reader gets all of them or an error.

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

/// At most 2^14 groups, whose sums fit the processor's cache.
const GROUP_BITS: u32 = 14;
/// This many names are followed in any case, which on a small index is all of them.
const ALWAYS_FOLLOWED: usize = 10_000;

/// The bits of an address, and of a slot, that every hint has.
fn address_start(address: &[u8]) -> u32 {
    BigEndian::read_u32(address) >> 2
}

fn slot_start(slot: &[u8]) -> u32 {
    BigEndian::read_u32(slot) >> 10
}

#[inline]
fn hash(block: u32, address_start: u32, slot_start: Option<u32>) -> u64 {
    let subject = u64::from(address_start) << 32 | slot_start.map_or(0, |it| u64::from(it) + 1);
    xxh3_64_with_seed(&subject.to_le_bytes(), block.into())
}

#[derive(Clone, Copy, Default)]
struct Group {
    /// In the runs.
    events: u64,
    /// The hashes of the runs' events, less those of the lists' names.
    difference: u64,
}

/// The groups are of equal length, except that the first and the last take in whatever lies beyond
/// the index's blocks.
#[derive(Default)]
pub(super) struct EventSums {
    first: u32,
    head: u32,
    /// The last block whose list is finished.
    last_listed: u32,
    /// A group has 2^`shift` blocks.
    shift: u32,
    groups: Vec<Group>,
}

impl EventSums {
    pub fn new(meta: &Meta) -> Self {
        let (first, head) = meta.span.map_or((0, 0), |span| (span.first.min(span.head), span.head));
        let shift = (u32::BITS - (head - first).leading_zeros()).saturating_sub(GROUP_BITS);
        let groups = vec![Group::default(); ((head - first) >> shift) as usize + 1];
        Self { first, head, last_listed: meta.last_visible_block(), shift, groups }
    }

    #[inline]
    fn group(&mut self, block: u32) -> &mut Group {
        &mut self.groups[((block.clamp(self.first, self.head) - self.first) >> self.shift) as usize]
    }

    fn blocks_of(&self, group: usize) -> RangeInclusive<u32> {
        let start = |group: usize| self.first + ((group as u32) << self.shift);
        let is_last = group + 1 == self.groups.len();
        let end = if is_last { self.last_listed } else { start(group + 1) - 1 };
        (if group == 0 { 0 } else { start(group) })..=end
    }

    /// `subject` is an address, or an address and a slot.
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

/// Sums up one block's list, piece by piece.
struct ListSum {
    block: u32,
    /// What the latest hint at an address can mean.
    address: Option<[[u8; 20]; 2]>,
    slot_start: u32,
}

impl ListSum {
    /// Gives the sum of a piece's hashes, and the number of its hints.
    fn of_piece(&mut self, mut piece: Decoder<'_>) -> Result<(u64, u64)> {
        let (mut sum, mut hints) = (0u64, 0);
        while !piece.0.is_empty() {
            let owner = self.address.map_or(0, |[least, _]| address_start(&least));
            let (name, is_in_order) = match KeyPrefix::take(&mut piece)? {
                KeyPrefix::Address(bounds) if self.is_repeated(bounds, piece) => continue,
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
            // A sum does not depend on the order, so a name that is out of order has to spoil it.
            sum = sum.wrapping_add(if is_in_order { name } else { 0 });
            hints += 1;
        }
        Ok((sum, hints))
    }

    /// Whether a hint seems to repeat the address whose slots the list goes on with. It could also
    /// name a neighbour of that address. The sums then differ, and the list is followed.
    fn is_repeated(&self, [least, greatest]: [[u8; 20]; 2], mut rest: Decoder<'_>) -> bool {
        least == greatest
            && self.address.is_some_and(|[from, to]| (from..=to).contains(&least))
            && matches!(KeyPrefix::take(&mut rest), Ok(KeyPrefix::Slot(_)))
    }
}

impl Verifier<'_> {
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
            let (sum, hints) = list.of_piece(Decoder(piece))?;
            let group = self.counts.events.group(block);
            group.difference = group.difference.wrapping_sub(sum);
            self.progress.step(hints)
        })
    }

    /// Every name in a list leads to an event of its own, so equal counts show that none is missing.
    pub(super) fn check_lists(&mut self) -> Result<()> {
        let sums = std::mem::take(&mut self.counts.events);
        self.follow_lists(0..=sums.last_listed, ALWAYS_FOLLOWED)?;
        // After other damage, the sums of many groups may differ, and they would tell nothing new.
        for (place, group) in sums.groups.iter().enumerate() {
            if group.difference != 0 && self.verdict.is_sound() {
                let blocks = sums.blocks_of(place);
                let listed = self.follow_lists(blocks.clone(), usize::MAX)?;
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

    /// Gives the number of names that it followed.
    fn follow_lists(&self, blocks: RangeInclusive<u32>, most: usize) -> Result<usize> {
        let (mut lists, mut followed) =
            (ChangeListCursor::new(&self.snapshot.txn, blocks, true)?, 0);
        while followed < most && lists.next()?.is_some() {
            self.snapshot.watcher.check()?;
            followed += 1;
        }
        Ok(followed)
    }
}
