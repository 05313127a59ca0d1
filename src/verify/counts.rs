//! Totals that no single range of keys can check.
//!
//! Each thread adds to its own [`RangeCounts`] as it checks its ranges. They are merged once all
//! ranges are done, and compared with what the index has stored.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use alloy_primitives::{Address, B256};

use super::lists::EventSums;
use crate::schema::meta::{Meta, Totals};

#[derive(Default)]
pub(super) struct RangeCounts {
    /// The accounts, slots, slot changes and digest, as `meta` should have them.
    pub totals: Totals,
    /// How many records refer to each code hash, which the `code` table must agree with.
    pub code_holders: HashMap<B256, u32>,
    /// How many stored gaps the events refer to.
    pub gaps: u64,
    /// How many entries `slot_lifecycle` must have.
    pub slot_lifecycle: u64,
    /// How many records of `empty_account` the bodies list.
    pub empty_accounts: u64,
    /// For each address, the number of non-zero slots that its account record states, minus the
    /// number found so far, in wrapping arithmetic. The two may be counted by different threads. An
    /// address is removed when they agree, which keeps the map small.
    pub unmatched_slots: HashMap<Address, u64>,
    /// The sums that compare the runs with the change lists.
    pub events: EventSums,
}

impl RangeCounts {
    pub fn new(meta: &Meta) -> Self {
        Self { events: EventSums::new(meta), ..Self::default() }
    }

    /// Counts a reference to code. A zero hash stands for no code.
    pub fn count_code_reference(&mut self, hash: Option<B256>) {
        if let Some(hash) = hash.filter(|hash| !hash.is_zero()) {
            *self.code_holders.entry(hash).or_default() += 1;
        }
    }

    /// Records that an account states this many non-zero slots.
    pub fn expect_live_slots(&mut self, address: Address, slots: u64) {
        if slots == 0 {
            return;
        }
        match self.unmatched_slots.entry(address) {
            Entry::Vacant(entry) => drop(entry.insert(slots)),
            Entry::Occupied(entry) if entry.get().wrapping_add(slots) == 0 => drop(entry.remove()),
            Entry::Occupied(mut entry) => drop(entry.insert(entry.get().wrapping_add(slots))),
        }
    }

    /// Records that this many non-zero slots of an account were found.
    pub fn find_live_slots(&mut self, address: Address, slots: u64) {
        self.expect_live_slots(address, slots.wrapping_neg());
    }

    pub fn add(&mut self, other: Self) {
        self.totals.add(&other.totals);
        for (hash, holders) in other.code_holders {
            *self.code_holders.entry(hash).or_default() += holders;
        }
        self.gaps += other.gaps;
        self.slot_lifecycle += other.slot_lifecycle;
        self.empty_accounts += other.empty_accounts;
        for (address, slots) in other.unmatched_slots {
            self.expect_live_slots(address, slots);
        }
        self.events.add(&other.events);
    }
}
