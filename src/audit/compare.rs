//! Compares the index's values with a node's, one by one.
//!
//! An audit does this when the roots did not prove the state. It can show which values are wrong,
//! and it works on a partial index. It proves nothing, however, because it cannot find an account
//! or a slot that the index has never seen. Unknown and uncertain values are not compared.

use alloy_primitives::{Address, B256, U256};

use super::reference_node::ReferenceNode;
use super::sample::{MAX_SAMPLE, Sample};
use crate::schema::encoding::{self, Word};
use crate::{Cursor, Error, Field, Phase, Progress, Result, Snapshot, Subject};

/// The most differences that are listed. Any further ones are only counted, to bound the memory.
const MAX_LISTED: usize = 1000;
/// The number of values that are collected before the node is asked for them together. A higher
/// number needs fewer round trips, but reports progress less evenly.
const BATCH_SIZE: usize = 300;

/// A value that the index is certain of, but for which the node has a different one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// The account.
    pub address: Address,
    /// The field that differs.
    pub field: Field,
    /// The slot, if the field is storage.
    pub slot: Option<B256>,
    /// The index's value. Code is given by its hash.
    pub index: U256,
    /// The node's value, in the same form.
    pub node: U256,
}

/// How the index's values compare with a node's.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Comparison {
    /// The number of balances, nonces, codes and slots that were compared.
    pub compared: u64,
    /// The number of values that were skipped because the index marks them as uncertain.
    pub uncertain: u64,
    /// Whether the comparison covered every account and slot in the index, rather than a sample.
    pub is_complete: bool,
    /// The number of values that differ.
    pub difference_count: u64,
    /// The first 1,000 of the values that differ.
    pub differences: Vec<Difference>,
}

/// Collects the index's values, and compares them with the node's in batches.
struct Comparer<'a> {
    cursor: Cursor<'a>,
    reference_node: &'a ReferenceNode<'a>,
    /// The values that the node has yet to be asked for.
    wanted: Vec<(Subject, Field)>,
    /// The index's value for each of `wanted`, in the same order.
    known: Vec<Word>,
    outcome: Comparison,
}

/// Compares `size` accounts and `size` slots with the node's, or all of them if `size` is `None` or
/// too large for a sample.
pub(super) fn run(
    snapshot: &Snapshot,
    reference_node: &ReferenceNode<'_>,
    size: Option<usize>,
    progress: &Progress,
) -> Result<Comparison> {
    progress.begin(Phase::Comparing, 0);
    let sample = match size {
        Some(0) => return Err(Error::invalid("a sample must hold at least one account")),
        // The seed is the block number, so the same index and block always give the same sample.
        Some(size @ ..=MAX_SAMPLE) => Sample::draw(snapshot, size, reference_node.block, progress)?,
        _ => Sample::all(snapshot)?,
    };
    progress.begin(Phase::Comparing, sample.len);
    let mut comparer = Comparer {
        cursor: snapshot.cursor(),
        reference_node,
        wanted: Vec::new(),
        known: Vec::new(),
        outcome: Comparison { is_complete: sample.is_complete, ..Comparison::default() },
    };
    // The accounts that the block paid are always compared, and are skipped if the sample has them
    // too.
    reference_node.paid.iter().try_for_each(|address| comparer.add((*address).into()))?;
    for (done, subject) in (0..).zip(sample.subjects) {
        let subject = subject?;
        if subject.slot.is_some() || reference_node.paid.binary_search(&subject.address).is_err() {
            comparer.add(subject)?;
        }
        progress.reach(done)?;
    }
    comparer.ask()?;
    reference_node.confirm()?;
    Ok(comparer.outcome)
}

impl Comparer<'_> {
    /// Queues a slot, or an account's three fields. Asks the node once a batch is full.
    fn add(&mut self, subject: Subject) -> Result<()> {
        let block = self.reference_node.block;
        if let Some(slot) = subject.slot {
            let found = self.cursor.storage(subject.address, slot, block)?;
            self.add_value(subject, Field::Storage, found.value, found.uncertain);
        } else {
            let account = self.cursor.account(subject.address, block)?;
            let values = [
                account.balance.map(Word::from),
                account.nonce.map(encoding::word_of_u64),
                account.code_hash,
            ];
            for (field, value) in Field::SCALAR.into_iter().zip(values) {
                self.add_value(subject, field, value, account.uncertain.contains(field));
            }
        }
        if self.wanted.len() >= BATCH_SIZE { self.ask() } else { Ok(()) }
    }

    fn add_value(&mut self, subject: Subject, field: Field, value: Option<Word>, uncertain: bool) {
        self.outcome.uncertain += u64::from(uncertain);
        if let Some(value) = value.filter(|_| !uncertain) {
            self.wanted.push((subject, field));
            self.known.push(value);
        }
    }

    /// Fetches the queued values from the node, and records those that differ.
    fn ask(&mut self) -> Result<()> {
        let (from_node, outcome) = (self.reference_node.values(&self.wanted)?, &mut self.outcome);
        let pairs = self.known.drain(..).zip(from_node);
        for ((Subject { address, slot }, field), (index, node)) in self.wanted.drain(..).zip(pairs)
        {
            outcome.compared += 1;
            outcome.difference_count += u64::from(index != node);
            if index != node && outcome.differences.len() < MAX_LISTED {
                let (index, node) = (index.into(), node.into());
                outcome.differences.push(Difference { address, field, slot, index, node });
            }
        }
        Ok(())
    }
}
