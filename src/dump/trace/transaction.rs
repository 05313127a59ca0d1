//! The state changes of one transaction, in a form that is common to both tracers.
//!
//! `state_diff` and `prestate` produce it, and `Trace::add` appends it to a block. `rpc::follow`
//! also inspects it, to decide which values to confirm with the node.

use alloy_primitives::{Address, B256, Bytes};

use crate::dump::senders::{CodeSeen, TxAccount};
use crate::schema::encoding::Word;
use crate::types::is_contract;

/// What one transaction did to one account.
///
/// Each field holds the value before and the value after, which may be equal. It is `None` if the
/// tracer did not give it.
#[derive(Default)]
pub(crate) struct AccountStep {
    pub address: Address,
    /// The balance before is `None` if `prestateTracer` gave only the balance after.
    pub balance: Option<(Option<Word>, Word)>,
    pub nonce: Option<(u64, u64)>,
    pub code: Option<(Bytes, Bytes)>,
    /// Each slot with its value before and its value after.
    pub slots: Vec<(B256, Word, Word)>,
    /// Whether the tracer shows the account as absent or empty before the transaction.
    pub is_created: bool,
    /// Whether the tracer shows the account as deleted by the transaction.
    pub is_deleted: bool,
}

/// The accounts that one transaction's trace lists.
pub(crate) struct Transaction {
    pub account_steps: Vec<AccountStep>,
    /// Whether the tracer gives the balance, nonce and code of each listed account, as
    /// `prestateTracer` does. A `stateDiff` gives only those that changed.
    pub has_whole_accounts: bool,
}

impl AccountStep {
    /// Whether the account went from no code to a contract's code. A delegation does not count.
    pub fn deploys(&self) -> bool {
        self.code.as_ref().is_some_and(|(from, to)| from.is_empty() && is_contract(to))
    }

    /// By how much the nonce rose, or 0 if it fell or is not given.
    pub fn nonce_rise(&self) -> u64 {
        self.nonce.map_or(0, |(from, to)| to.saturating_sub(from))
    }
}

impl Transaction {
    /// Summarises each account whose nonce rose, for `senders::unexplained`.
    pub(super) fn parties(&self) -> Vec<TxAccount> {
        let party = |account_step: &AccountStep| TxAccount {
            address: account_step.address,
            nonce_rise: account_step.nonce_rise(),
            balance_moved: account_step.balance.is_some_and(|(from, to)| from != Some(to)),
            code: match &account_step.code {
                Some((from, to)) if from != to || !self.has_whole_accounts => {
                    CodeSeen::of_change(from, to)
                }
                Some((code, _)) if code.is_empty() => CodeSeen::Absent,
                Some((code, _)) if is_contract(code) => CodeSeen::Contract,
                // The code is not given, or is a delegation that seems unchanged. Neither rules out
                // a change: some tracers omit code that becomes empty, and others omit every
                // delegation.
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
