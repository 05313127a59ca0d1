//! Tells which nonce steps of a transaction its sender does not explain.
//!
//! A nonce rises when its account sends the transaction, is created, creates a contract, or
//! signs an EIP-7702 authorization. Some tracers show the last only by that step.

use alloy_primitives::Address;

use crate::types::is_contract;

/// What a transaction's trace says of an account's code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum CodeSeen {
    /// Nothing that rules out a delegation being set or cleared.
    #[default]
    Nothing,
    /// There is none, from a tracer that shows code appearing.
    Absent,
    /// A contract's, so the account can neither send nor authorize.
    Contract,
    /// It begins from nothing, as a new contract's does, even if that leaves none.
    Begun,
    /// A delegation was set, changed or cleared.
    Delegation,
}

impl CodeSeen {
    pub const ALL: [Self; 5] =
        [Self::Nothing, Self::Absent, Self::Contract, Self::Begun, Self::Delegation];

    /// Of code that the trace shows changing, or being made.
    pub fn of_change(from: &[u8], to: &[u8]) -> Self {
        match (from, to) {
            ([], _) if to.is_empty() || is_contract(to) => Self::Begun,
            _ if is_contract(from) || is_contract(to) => Self::Contract,
            _ => Self::Delegation,
        }
    }
}

/// What one transaction did to one account.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Party {
    pub address: Address,
    pub nonce_rise: u64,
    pub balance_moved: bool,
    pub code: CodeSeen,
}

impl Party {
    /// The steps that what is seen of its code does not account for.
    fn open_steps(&self) -> u64 {
        let is_accounted = matches!(self.code, CodeSeen::Begun | CodeSeen::Delegation);
        self.nonce_rise.saturating_sub(is_accounted.into())
    }

    fn may_be_sender(&self) -> bool {
        self.open_steps() > 0 && !matches!(self.code, CodeSeen::Contract | CodeSeen::Begun)
    }
}

/// The accounts that may have signed an authorization whose effect the trace leaves out.
pub(super) fn unexplained(parties: &[Party]) -> impl Iterator<Item = Address> {
    let steps = parties.iter().map(Party::open_steps).fold(0, u64::saturating_add);
    let is_created = |party: &&Party| party.code == CodeSeen::Begun && party.nonce_rise > 0;
    // One step is the sender's, and each new contract took one of its creator's.
    let has_surplus = steps > 1 + parties.iter().filter(is_created).count() as u64;

    let only = |is_wanted: fn(&Party) -> bool| {
        let mut wanted = parties.iter().filter(|party| party.may_be_sender() && is_wanted(party));
        wanted.next().filter(|_| wanted.next().is_none())
    };
    // The sender pays for gas. If another's balance moved too, either may have been repaid.
    let sender = has_surplus.then(|| only(|_| true).or_else(|| only(|party| party.balance_moved)));
    let explained = sender.flatten().filter(|sender| sender.nonce_rise == 1);
    parties
        .iter()
        .filter(move |party| has_surplus && party.code == CodeSeen::Nothing && party.nonce_rise > 0)
        .map(|party| party.address)
        .filter(move |address| explained.is_none_or(|sender| sender.address != *address))
}
