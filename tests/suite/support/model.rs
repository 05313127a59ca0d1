//! The meaning of an index, worked out the slow way: a whole copy of the state for each block.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::keccak256;
use blockseek::{Address, B256, Block, Op, Subject, U256};

pub const ADDRESSES: [Address; 4] = [
    Address::ZERO,
    Address::with_last_byte(1),
    Address::repeat_byte(0x80),
    Address::repeat_byte(0xFF),
];
pub const SLOTS: [B256; 3] = [B256::ZERO, B256::with_last_byte(1), B256::repeat_byte(0xFF)];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Balance,
    Nonce,
    Code,
    Slot(B256),
}

pub const KEYS: [Key; 6] = [
    Key::Balance,
    Key::Nonce,
    Key::Code,
    Key::Slot(SLOTS[0]),
    Key::Slot(SLOTS[1]),
    Key::Slot(SLOTS[2]),
];

/// The model's values are small numbers; these are what they stand for.
pub fn balance(value: u8) -> U256 {
    [U256::ZERO, U256::from(1), U256::from(10).pow(U256::from(20)), U256::MAX][value as usize]
}

pub fn nonce(value: u8) -> u64 {
    [0, 1, 300, u64::MAX][value as usize]
}

pub fn code(value: u8) -> Vec<u8> {
    vec![value; 3 * value as usize]
}

pub fn code_hash(value: u8) -> B256 {
    keccak256(code(value))
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    Write { key: Key, from: Option<u8>, to: u8 },
    Destroy,
}

#[derive(Clone, Debug)]
pub struct ModelBlock {
    pub number: u64,
    pub is_base: bool,
    pub empty_from: u64,
    pub events: Vec<(Address, Event)>,
}

impl ModelBlock {
    pub fn to_block(&self) -> Block {
        let mut block = if self.is_base {
            Block::base_state(self.number)
        } else {
            Block::new(self.number).empty_from(self.empty_from)
        };
        for (address, event) in &self.events {
            let mut account = block.account(*address);
            match *event {
                Event::Destroy => account.destroy(),
                Event::Write { key, from: None, to } => match key {
                    Key::Balance => account.balance(balance(to)),
                    Key::Nonce => account.nonce(nonce(to)),
                    Key::Code => account.code(code(to)),
                    Key::Slot(slot) => account.storage(slot, balance(to).into()),
                },
                Event::Write { key, from: Some(from), to } => match key {
                    Key::Balance => account.balance_from(balance(from), balance(to)),
                    Key::Nonce => account.nonce_from(nonce(from), nonce(to)),
                    Key::Code => account.code_from(code(from), code(to)),
                    Key::Slot(slot) => {
                        account.storage_from(slot, balance(from).into(), balance(to).into())
                    }
                },
            };
        }
        block.hash(keccak256(format!("{self:?}"))).timestamp(self.number)
    }
}

/// The known values; a missing key is unknown.
pub type Values = BTreeMap<(Address, Key), u8>;

/// What one block came to.
#[derive(Clone, Default)]
pub struct Outcome {
    pub end: Values,
    /// Values at the start of the block that the block itself gave.
    pub claimed: Values,
    pub changed: BTreeSet<(Address, Key)>,
    pub gaps: BTreeSet<(Address, Key)>,
    pub ops: BTreeMap<Subject, Op>,
    wiped: BTreeSet<Address>,
}

pub fn exists(values: &Values, address: Address) -> Option<bool> {
    let value = |key: &Key| values.get(&(address, *key));
    match KEYS.iter().filter_map(value).any(|value| *value != 0) {
        true => Some(true),
        false => KEYS[..3].iter().all(|key| value(key).is_some()).then_some(false),
    }
}

fn op(before: Option<bool>, after: Option<bool>) -> Op {
    match (before, after) {
        (Some(false), Some(true)) => Op::Create,
        (Some(true), Some(false)) => Op::Delete,
        _ => Op::Update,
    }
}

#[derive(Clone, Default)]
pub struct Model {
    pub blocks: Vec<(ModelBlock, Outcome)>,
    pub pruned_to: u64,
}

impl Model {
    pub fn has_base(&self) -> bool {
        self.blocks.first().is_some_and(|(block, _)| block.is_base)
    }

    pub fn first(&self) -> u64 {
        self.blocks[0].0.empty_from
    }

    pub fn head(&self) -> Option<u64> {
        self.blocks.last().map(|(block, _)| block.number)
    }

    pub fn oldest(&self) -> u64 {
        self.pruned_to.max(self.first().saturating_sub((!self.has_base()).into()))
    }

    pub fn is_pruned(&self) -> bool {
        self.oldest() > self.first()
    }

    fn initial(has_base: bool) -> Outcome {
        let keys = ADDRESSES.iter().flat_map(|address| KEYS.map(|key| ((*address, key), 0)));
        Outcome {
            end: keys.filter(|_| has_base).collect(),
            wiped: ADDRESSES.into_iter().filter(|_| has_base).collect(),
            ..Outcome::default()
        }
    }

    pub fn apply(&mut self, block: ModelBlock) {
        let previous = self
            .blocks
            .last()
            .map_or_else(|| Self::initial(block.is_base), |(_, outcome)| outcome.clone());
        let mut outcome = Outcome {
            end: previous.end.clone(),
            wiped: previous.wiped.clone(),
            ..Outcome::default()
        };
        let (mut start, mut touched, mut written, mut destroyed) =
            (previous.end, BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        for (address, event) in &block.events {
            let Event::Write { key, from, to } = *event else {
                outcome.end.extend(KEYS.map(|key| ((*address, key), 0)));
                touched.extend(KEYS.map(|key| (*address, key)));
                outcome.wiped.insert(*address);
                destroyed.insert(*address);
                continue;
            };
            let key = (*address, key);
            if let Some(from) = from {
                outcome.gaps.extend(
                    outcome.end.get(&key).is_some_and(|known| *known != from).then_some(key),
                );
                if !touched.contains(&key) {
                    start.insert(key, from);
                    outcome.claimed.insert(key, from);
                }
            }
            touched.insert(key);
            written.insert(key);
            outcome.end.insert(key, to);
        }
        for key @ (address, field) in touched {
            let (before, after) = (start.get(&key), outcome.end.get(&key));
            // A wipe cannot list a slot that nobody has shown.
            if before == after
                || matches!(field, Key::Slot(_)) && before.is_none() && !written.contains(&key)
            {
                continue;
            }
            outcome.changed.insert(key);
            if let Key::Slot(slot) = field {
                outcome.ops.insert(
                    (address, slot).into(),
                    op(before.map(|value| *value != 0), after.map(|value| *value != 0)),
                );
            }
        }
        for address in ADDRESSES {
            let (before, is_destroyed) = (exists(&start, address), destroyed.contains(&address));
            let wiped_the_unknown =
                is_destroyed && !previous.wiped.contains(&address) && before != Some(false);
            if wiped_the_unknown || outcome.changed.iter().any(|(changed, _)| *changed == address) {
                outcome.ops.insert(
                    address.into(),
                    op(before.or(is_destroyed.then_some(true)), exists(&outcome.end, address)),
                );
            }
        }
        self.blocks.push((block, outcome));
    }

    /// Blocks that were declared empty stay, up to the new head.
    pub fn unwind(&mut self, head: u64) {
        let cut = self
            .blocks
            .iter()
            .find(|(block, _)| block.number > head)
            .map(|(block, _)| block.empty_from);
        self.blocks.retain(|(block, _)| block.number <= head);
        if let Some(empty_from) = cut.filter(|from| *from <= head) {
            self.apply(ModelBlock { number: head, is_base: false, empty_from, events: Vec::new() });
        }
        if self.blocks.is_empty() {
            *self = Self::default();
        }
    }

    /// The values known once the blocks before `block` were applied.
    pub fn known_before(&self, block: u64) -> Values {
        let last = self.blocks.iter().rfind(|(earlier, _)| earlier.number < block);
        last.map_or_else(|| Self::initial(self.has_base()).end, |(_, outcome)| outcome.end.clone())
    }

    /// A value just before `block`, and whether it is uncertain.
    pub fn value_before(&self, key: (Address, Key), block: u64) -> (Option<u8>, bool) {
        if self.has_base() && (block <= self.first() || !ADDRESSES.contains(&key.0)) {
            return (Some(0), false);
        }
        let mut known = self.known_before(block).get(&key).copied();
        for (_, later) in self.blocks.iter().filter(|(later, _)| later.number >= block) {
            known = known.or(later.claimed.get(&key).copied());
            match (known, later.claimed.get(&key)) {
                // A gap is a stretch of blocks, and the state before block 0 is after none.
                (Some(known), Some(claimed)) if known != *claimed => {
                    return (Some(known), block > 0);
                }
                _ if later.end.get(&key) != known.as_ref() || later.gaps.contains(&key) => break,
                _ => {}
            }
        }
        (known, false)
    }

    /// The changes in the blocks that are kept.
    pub fn history(&self, subject: Subject) -> Vec<(u64, Op)> {
        self.kept()
            .filter_map(|(block, outcome)| Some((block.number, *outcome.ops.get(&subject)?)))
            .collect()
    }

    pub fn kept(&self) -> impl Iterator<Item = &(ModelBlock, Outcome)> {
        self.blocks.iter().filter(|(block, _)| block.number >= self.oldest())
    }

    /// Every block at which anything could change, and its neighbours.
    pub fn landmarks(&self) -> BTreeSet<u64> {
        let near = self.blocks.iter().flat_map(|(block, _)| {
            [block.number.saturating_sub(1), block.number, block.number + 1]
        });
        near.chain([0, self.oldest(), u32::MAX.into(), u64::MAX]).collect()
    }
}
