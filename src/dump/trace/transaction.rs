//! What one transaction did, from either tracer.

use alloy_primitives::{Address, B256, Bytes};

use crate::dump::senders::{CodeSeen, Party};
use crate::schema::encoding::Word;
use crate::types::is_contract;

/// One account in one transaction: each value before and after, where the tracer gives it.
#[derive(Default)]
pub(crate) struct AccountStep {
    pub address: Address,
    pub balance: Option<(Option<Word>, Word)>,
    pub nonce: Option<(u64, u64)>,
    pub code: Option<(Bytes, Bytes)>,
    pub slots: Vec<(B256, Word, Word)>,
    /// It was absent before.
    pub is_born: bool,
    pub is_deleted: bool,
}

pub(crate) struct Transaction {
    pub account_steps: Vec<AccountStep>,
    /// The tracer gives all of an account's fields, as prestateTracer does, and not only those
    /// that changed.
    pub has_whole_accounts: bool,
}

impl AccountStep {
    pub fn deploys(&self) -> bool {
        self.code.as_ref().is_some_and(|(from, to)| from.is_empty() && is_contract(to))
    }

    pub fn nonce_rise(&self) -> u64 {
        self.nonce.map_or(0, |(from, to)| to.saturating_sub(from))
    }
}

impl Transaction {
    /// The accounts whose nonce rose.
    pub(super) fn parties(&self) -> Vec<Party> {
        let party = |account_step: &AccountStep| Party {
            address: account_step.address,
            nonce_rise: account_step.nonce_rise(),
            balance_moved: account_step.balance.is_some_and(|(from, to)| from != Some(to)),
            code: match &account_step.code {
                Some((from, to)) if from != to || !self.has_whole_accounts => {
                    CodeSeen::of_change(from, to)
                }
                Some((code, _)) if code.is_empty() => CodeSeen::Absent,
                Some((code, _)) if is_contract(code) => CodeSeen::Contract,
                // Some tracers leave out code that becomes empty, and others any delegation.
                _ => CodeSeen::Nothing,
            },
        };
        self.account_steps
            .iter()
            .filter(|account_step| account_step.nonce_rise() > 0)
            .map(party)
            .collect()
    }
}
