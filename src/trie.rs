//! Computes the roots of Ethereum's Merkle-Patricia tries, from leaves in any order and in bounded
//! memory.
//!
//! The index stores no trie, so a root is computed from all its leaves whenever one is needed: to
//! audit the index against a header, or to check a state dump. alloy's `HashBuilder` needs the
//! leaves in the order of their hashed keys. A small trie is sorted in memory for that, and a large
//! one goes through the external sorter.

use std::ops::Range;
use std::path::Path;

use alloy_primitives::{B256, KECCAK256_EMPTY, U256, keccak256};
use alloy_rlp::Encodable;
pub(crate) use alloy_trie::EMPTY_ROOT_HASH as EMPTY_ROOT;
use alloy_trie::{HashBuilder, Nibbles};

use crate::schema::encoding::Decoder;
use crate::sort::{Sorted, Sorter};
use crate::{Error, Result};

/// Long work reports its progress, and checks for cancellation, once for this many leaves or
/// records.
pub(crate) const REPORT_EVERY: u64 = 1 << 10;

/// A callback that receives the number of leaves done so far. It can stop the work by returning an
/// error.
pub(crate) type OnProgress<'a> = &'a dyn Fn(u64) -> Result<()>;

/// An account as the state trie holds it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct AccountLeaf {
    pub nonce: u64,
    pub balance: U256,
    pub storage_root: B256,
    pub code_hash: B256,
}

impl AccountLeaf {
    pub const EMPTY: Self = Self {
        nonce: 0,
        balance: U256::ZERO,
        storage_root: EMPTY_ROOT,
        code_hash: KECCAK256_EMPTY,
    };

    /// Appends the leaf's RLP encoding to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let balance = self.balance.to_be_bytes::<32>();
        let fields: [&dyn Encodable; 4] =
            [&self.nonce, &trimmed(&balance), &self.storage_root.0, &self.code_hash.0];
        alloy_rlp::encode_list::<_, dyn Encodable>(&fields, out);
    }
}

/// Strips the leading zeros of a big-endian number, as RLP requires.
fn trimmed(number: &[u8; 32]) -> &[u8] {
    &number[number.iter().take_while(|byte| **byte == 0).count()..]
}

/// Computes a root from leaves that are added in the order of their hashed keys. A repeated leaf
/// counts once, and a key that is repeated with another value is an error.
#[derive(Default)]
struct RootBuilder {
    nodes: HashBuilder,
    last_key: Option<B256>,
    last_value: Vec<u8>,
}

impl RootBuilder {
    fn add(&mut self, key: B256, value: &[u8]) -> Result<()> {
        if self.last_key.replace(key) != Some(key) {
            value.clone_into(&mut self.last_value);
            self.nodes.add_leaf(Nibbles::unpack(key), value);
        } else if self.last_value != value {
            return Err(Error::invalid("an account or a slot is given twice, with two values"));
        }
        Ok(())
    }
}

/// Computes the root of sorted records that each have a hashed key and an encoded leaf. Leaves
/// equal to `except` are left out, which lets an audit try a root without empty accounts.
pub(crate) fn root_of(
    leaves: &Sorted,
    except: Option<&[u8]>,
    on_progress: OnProgress<'_>,
) -> Result<B256> {
    let (mut merge, mut builder, mut done) = (leaves.merge()?, RootBuilder::default(), 0);
    while let Some((key, value)) = merge.peek() {
        if except != Some(value) {
            builder.add(Decoder(key).hash()?, value)?;
        }
        merge.advance()?;
        done += 1;
        if done % REPORT_EVERY == 0 {
            on_progress(done)?;
        }
    }
    Ok(builder.nodes.root())
}

/// Collects the leaves of a trie in any order, and computes its root. It can then be reused for the
/// next trie. Most tries are the few slots of one contract, and never need a sorter.
pub(crate) struct Trie<'d> {
    spill_dir: &'d Path,
    memory: usize,
    /// The buffered leaves: each one's hashed key, and the range of its encoding in `values`.
    buffered: Vec<(B256, Range<usize>)>,
    values: Vec<u8>,
    /// The leaves that did not fit in the buffer, if there were any.
    sorter: Option<Sorter>,
}

impl<'d> Trie<'d> {
    /// The most that `buffered` and `values` may hold. Hashing the buffer cannot be interrupted, so
    /// it must be small enough not to delay Ctrl-C.
    const MAX_BUFFERED_BYTES: usize = 4 << 20;
    /// The buffer may also hold only this fraction of `memory`, since the sorter needs the rest.
    const BUFFER_DIVISOR: usize = 12;

    pub fn new(spill_dir: &'d Path, memory: usize) -> Self {
        Self { spill_dir, memory, buffered: Vec::new(), values: Vec::new(), sorter: None }
    }

    /// Adds a storage slot. A slot whose value is zero has no leaf, and is skipped.
    pub fn add_slot(&mut self, slot: &B256, value: &B256) -> Result<()> {
        if value.is_zero() {
            return Ok(());
        }
        self.add(slot.as_slice(), |out| trimmed(&value.0).encode(out))
    }

    /// Adds a leaf under the hash of `key`. The closure `value` appends the leaf's encoding.
    pub fn add(&mut self, key: &[u8], value: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        let start = self.values.len();
        value(&mut self.values);
        self.buffered.push((keccak256(key), start..self.values.len()));
        let held = size_of_val(self.buffered.as_slice()) + self.values.len();
        if held >= (self.memory / Self::BUFFER_DIVISOR).min(Self::MAX_BUFFERED_BYTES) {
            self.spill()
        } else {
            Ok(())
        }
    }

    /// Moves the buffered leaves to the sorter.
    fn spill(&mut self) -> Result<()> {
        let sorter = self.sorter.get_or_insert_with(|| Sorter::new(self.spill_dir, self.memory));
        let mut writer = sorter.writer(1);
        for (key, place) in self.buffered.drain(..) {
            writer.push(|out| out.extend(key.0), |out| out.extend(&self.values[place]))?;
        }
        self.values.clear();
        writer.flush()
    }

    /// Computes the root, and leaves the trie empty. `on_progress` is called only for a trie that
    /// outgrew the buffer.
    pub fn take_root(&mut self, on_progress: OnProgress<'_>) -> Result<B256> {
        if self.sorter.is_some() {
            self.spill()?;
        }
        if let Some(sorter) = self.sorter.take() {
            return root_of(&sorter.finish()?, None, on_progress);
        }
        if self.buffered.is_empty() {
            return Ok(EMPTY_ROOT);
        }
        let mut builder = RootBuilder::default();
        self.buffered.sort_unstable_by_key(|(key, _)| *key);
        for (key, place) in self.buffered.drain(..) {
            builder.add(key, &self.values[place])?;
        }
        self.values.clear();
        Ok(builder.nodes.root())
    }
}
