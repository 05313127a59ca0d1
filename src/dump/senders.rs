//! Finds the accounts whose nonce rose in a transaction for no reason that its trace shows.
//!
//! A nonce rises when its account sends the transaction, is created, creates a contract, or signs
//! an EIP-7702 authorization. Some tracers show an authorization only by that rise, and omit the
//! change of code that comes with it. So if a transaction has more nonce increments than the
//! visible causes explain, the code of some account may have changed unseen.
//!
//! `trace/` calls `unexplained` for each transaction of a JSON trace, and `omissions.rs` does so
//! for diff tables. They mark the accounts that it returns, and the fold raises a `nonce-step`
//! doubt about their code.

use alloy_primitives::Address;

use crate::types::is_contract;

/// What a transaction's trace says of an account's code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum CodeSeen {
    /// The trace shows nothing that rules out a delegation being set or cleared.
    #[default]
    Nothing,
    /// The account has no code, according to a tracer that would have shown code appearing.
    Absent,
    /// The account has a contract's code, so it can neither send a transaction nor authorize.
    Contract,
    /// The account was created as a contract in this transaction, possibly with empty code.
    Created,
    /// A delegation was set, changed or cleared.
    Delegation,
}

impl CodeSeen {
    /// Every variant, in the order of the discriminants, by which `omissions.rs` decodes them.
    pub const ALL: [Self; 5] =
        [Self::Nothing, Self::Absent, Self::Contract, Self::Created, Self::Delegation];

    /// Classifies code that the trace shows as changing, or as being created.
    pub fn of_change(from: &[u8], to: &[u8]) -> Self {
        match (from, to) {
            ([], _) if to.is_empty() || is_contract(to) => Self::Created,
            _ if is_contract(from) || is_contract(to) => Self::Contract,
            _ => Self::Delegation,
        }
    }
}

/// What one transaction did to one account.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct TxAccount {
    pub address: Address,
    pub nonce_rise: u64,
    pub balance_moved: bool,
    pub code: CodeSeen,
}

impl TxAccount {
    /// The number of nonce increments that the account's own code does not explain. Being created
    /// explains one, and so does a visible change of delegation.
    fn unexplained_increments(&self) -> u64 {
        let is_accounted = matches!(self.code, CodeSeen::Created | CodeSeen::Delegation);
        self.nonce_rise.saturating_sub(is_accounted.into())
    }

    /// Whether the account has an increment left for sending, and is not a contract.
    fn may_be_sender(&self) -> bool {
        self.unexplained_increments() > 0
            && !matches!(self.code, CodeSeen::Contract | CodeSeen::Created)
    }
}

/// The accounts that may have signed an authorization whose effect the trace leaves out.
pub(super) fn unexplained(parties: &[TxAccount]) -> impl Iterator<Item = Address> {
    let steps = parties.iter().map(TxAccount::unexplained_increments).fold(0, u64::saturating_add);
    let is_created = |party: &&TxAccount| party.code == CodeSeen::Created && party.nonce_rise > 0;
    // One increment is the sender's, and each new contract accounts for one of its creator's. If
    // there are no more than that, nothing is hidden.
    let has_surplus = steps > 1 + parties.iter().filter(is_created).count() as u64;

    // Finds the possible sender that passes a test, if exactly one does.
    let only = |is_wanted: fn(&TxAccount) -> bool| {
        let mut wanted = parties.iter().filter(|party| party.may_be_sender() && is_wanted(party));
        wanted.next().filter(|_| wanted.next().is_none())
    };
    // Among several possible senders, the real one paid for gas, so its balance changed. If the
    // balance of another changed too, either could be the sender, and neither is cleared.
    let sender = has_surplus.then(|| only(|_| true).or_else(|| only(|party| party.balance_moved)));
    // A sender whose nonce rose more than once may have signed an authorization as well.
    let explained = sender.flatten().filter(|sender| sender.nonce_rise == 1);
    parties
        .iter()
        .filter(move |party| has_surplus && party.code == CodeSeen::Nothing && party.nonce_rise > 0)
        .map(|party| party.address)
        .filter(move |address| explained.is_none_or(|sender| sender.address != *address))
}
