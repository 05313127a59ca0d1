//! Finds proxies whose targets are missing from the list of addresses to keep.
//!
//! A call to a proxy needs its target's code. So if an index keeps a proxy but not its target, the
//! list was most likely meant to have both. `ingest` and `follow` warn of that.

use std::collections::BTreeSet;
use std::fmt;

use alloy_primitives::{Address, B256, b256, hex};

use super::Snapshot;
use crate::schema::address_filter::AddressFilter;
use crate::storage::proxy::{BEACON, IMPLEMENTATION};
use crate::{Account, Result};

/// Where proxies keep their target: the implementation and the beacon of EIP-1967, the slot of
/// EIP-1822, and that of ZeppelinOS, which USDC uses.
pub(crate) const TARGET_SLOTS: [B256; 4] = [
    IMPLEMENTATION,
    BEACON,
    b256!("c5f16f0fcc639fa48a6947836d9850f504798523bf8c9a3a87d5876cf622bcf7"),
    b256!("7050c9e0f4ca769c69bd3a8ef740bc37934f8e2c036e5a723fd8ee048ed3f8c3"),
];
/// The code of an EIP-1167 clone, up to its target.
const CLONE_PREFIX: [u8; 10] = hex!("363d3d373d3d3d363d73");
/// How many missing targets are reported. More warnings would only distract from the first ones.
const MAX_REPORTED: usize = 10;
/// How many changes of a target slot are read. A slot with more is unlikely to be a proxy's.
const MAX_UPGRADES: usize = 1000;

/// A kept proxy with a target that is not kept. It displays as the warning.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MissingTarget {
    proxy: Address,
    target: Address,
}

impl fmt::Display for MissingTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:#x} is a proxy for {:#x}, which is not on the list of addresses to keep, so the results of calls to the proxy, such as token balances, will be unknown. Build a new index with both in the list",
            self.proxy, self.target
        )
    }
}

/// The contract that `code` forwards to, if it is that of an EIP-1167 clone.
pub(crate) fn clone_target(code: &[u8]) -> Option<Address> {
    code.strip_prefix(&CLONE_PREFIX)?.first_chunk().map(Address::from)
}

impl Snapshot {
    /// Every target that `proxy` is known to have had.
    fn targets_of(&self, proxy: Address, head: u64) -> Result<Vec<Address>> {
        let (mut cursor, mut words) = (self.cursor(), Vec::new());
        let Account { code_hash, .. } = cursor.account(proxy, head)?;
        let code = code_hash.map(|hash| cursor.known_code(hash)).transpose()?;
        // Most listed addresses are wallets, which have no code and need no slot read.
        if code.is_some_and(<[u8]>::is_empty) {
            return Ok(Vec::new());
        }
        for slot in TARGET_SLOTS {
            words.push(cursor.storage(proxy, slot, head)?.value);
            for change in self.history(proxy).of_slot(slot)?.take(MAX_UPGRADES) {
                words.push(change?.before.value);
            }
        }
        let in_slots = words.into_iter().flatten().map(Address::from_word);
        Ok(in_slots.chain(code.and_then(clone_target)).filter(|it| !it.is_zero()).collect())
    }

    /// The first few missing targets, by proxy. There are none in an index that keeps every
    /// address.
    pub(crate) fn missing_proxy_targets(&self) -> Result<BTreeSet<MissingTarget>> {
        let mut missing = BTreeSet::new();
        let Some((only, head)) = AddressFilter::load(&self.txn, &self.meta)?.zip(self.head())
        else {
            return Ok(missing);
        };
        for proxy in only.addresses().iter().copied() {
            for target in self.targets_of(proxy, head)? {
                if !only.contains(&target) && missing.len() < MAX_REPORTED {
                    missing.insert(MissingTarget { proxy, target });
                }
            }
        }
        Ok(missing)
    }
}
