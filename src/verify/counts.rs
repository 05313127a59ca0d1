//! What the checks of the ranges add up, to be compared once all of them are done.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use alloy_primitives::{Address, B256};

use super::lists::EventSums;
use crate::schema::meta::{Meta, Totals};

#[derive(Default)]
pub(super) struct Counts {
    /// The accounts, slots, slot changes and digest, as `meta` should have them.
    pub totals: Totals,
    /// How many records hold each code hash.
    pub code_holders: HashMap<B256, u32>,
    /// The gaps that events point to.
    pub gaps: u64,
    /// The entries that `slot_lifecycle` must have.
    pub slot_lifecycle: u64,
    /// The records of `empty_account` that bodies list.
    pub empty_accounts: u64,
    /// For each address where they differ so far, the slots that its account counts as not zero,
    /// less those that were found. The difference wraps around.
    pub unmatched_slots: HashMap<Address, u64>,
    pub events: EventSums,
}

impl Counts {
    pub fn new(meta: &Meta) -> Self {
        Self { events: EventSums::new(meta), ..Self::default() }
    }

    pub fn hold_code(&mut self, hash: Option<B256>) {
        if let Some(hash) = hash.filter(|hash| !hash.is_zero()) {
            *self.code_holders.entry(hash).or_default() += 1;
        }
    }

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
