//! What one transaction did, from either tracer.

use alloy_primitives::{Address, B256, Bytes};

use crate::dump::senders::{CodeSeen, Party};
use crate::schema::encoding::Word;
use crate::types::is_contract;

/// One account in one transaction: each value before and after, where the tracer gives it.
#[derive(Default)]
pub(crate) struct Scene {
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
    pub scenes: Vec<Scene>,
    /// The tracer gives all of an account's fields, as prestateTracer does, and not only those
    /// that changed.
    pub has_whole_accounts: bool,
}

impl Scene {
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
        let party = |scene: &Scene| Party {
            address: scene.address,
            nonce_rise: scene.nonce_rise(),
            balance_moved: scene.balance.is_some_and(|(from, to)| from != Some(to)),
            code: match &scene.code {
                Some((from, to)) if from != to || !self.has_whole_accounts => {
                    CodeSeen::of_change(from, to)
                }
                Some((code, _)) if code.is_empty() => CodeSeen::Absent,
                Some((code, _)) if is_contract(code) => CodeSeen::Contract,
                // Some tracers leave out code that becomes empty, and others any delegation.
                _ => CodeSeen::Nothing,
            },
        };
        self.scenes.iter().filter(|scene| scene.nonce_rise() > 0).map(party).collect()
    }
}
