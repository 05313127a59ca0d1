//! Real ERC-20 tokens behind proxies, added to the dense chain, whose own contracts cannot run.
//!
//! They take ids, slots and code numbers that the chain never uses, so that every writer of the
//! chain writes them too. A token's account is listed only in its first block: as in reth, the MDBX
//! peer's account history then has no entry for a block that changes only the token's storage.

use alloy_primitives::{Address, B256, hex, keccak256};
use fastrand::Rng;

use super::{AccountChange, CODES, Changes, SlotChange, State, address, slot_value};

pub const TOKENS: u32 = 200;
const BALANCES_PER_BLOCK: usize = 60;
pub(super) const FIRST_TOKEN: u32 = 1 << 30;
/// Every eighth id from here on is a seed that [`slot_value`] spells as 20 bytes.
pub(super) const FIRST_IMPLEMENTATION: u32 = (1 << 31) + 6;
/// The proxies share one code. Each implementation has its own, with the numbers after it.
pub(super) const PROXY_CODE: u32 = CODES + 1;

/// A token, a holder and a block.
pub type BalanceQuery = (Address, Address, u32);

pub(super) fn implementation_address(id: u32) -> Address {
    Address::from_word(slot_value(id))
}

/// Slot 0 names the implementation. Any other is the balance of the account with that id.
pub(super) fn slot_key(slot: u32) -> B256 {
    match slot {
        0 => B256::repeat_byte(0xFF),
        holder => keccak256([address(holder).into_word(), B256::ZERO].concat()),
    }
}

pub(super) fn code(number: u32) -> Vec<u8> {
    let decode = |text: &str| hex::decode(text.trim()).expect("the compiler wrote hex");
    match number {
        PROXY_CODE => decode(include_str!("../../contracts/Proxy.hex")),
        _ => [decode(include_str!("../../contracts/Token.hex")), number.to_be_bytes().into()]
            .concat(),
    }
}

fn deploy(block: &mut Changes) {
    for token in 0..TOKENS {
        let (id, implementation) = (FIRST_TOKEN + token, FIRST_IMPLEMENTATION + 8 * token);
        for (id, code) in [(id, PROXY_CODE), (implementation, PROXY_CODE + 1 + token)] {
            let (before, after) = (State::default(), State { balance: 0, nonce: 1, code });
            block.accounts.push(AccountChange { block: block.block, id, before, after });
        }
        let change =
            SlotChange { block: block.block, id, slot: 0, before: 0, after: implementation };
        block.slots.push(change);
    }
}

/// A few tokens, and a few holders of each, get most of the changes. Three in ten changes are to a
/// new holder.
pub fn add(blocks: &mut [Changes]) {
    deploy(&mut blocks[0]);
    let (mut rng, mut balances) = (Rng::with_seed(3), vec![Vec::new(); TOKENS as usize]);
    let skewed = |rng: &mut Rng, count: usize| (count as f64 + 1.0).powf(rng.f64()) as usize - 1;
    for block in blocks {
        let start = block.slots.len();
        for _ in 0..BALANCES_PER_BLOCK {
            let token = skewed(&mut rng, TOKENS as usize);
            let held: &mut Vec<u32> = &mut balances[token];
            let is_new = held.is_empty() || rng.f64() < 0.3;
            let holder = if is_new { held.len() } else { skewed(&mut rng, held.len()) };
            held.resize(held.len().max(holder + 1), 0);
            let (id, slot) = (FIRST_TOKEN + token as u32, holder as u32 + 1);
            let (before, after) = (held[holder], rng.u32(1..));
            let is_repeated = block.slots[start..].iter().any(|it| (it.id, it.slot) == (id, slot));
            if !is_repeated && slot_value(before) != slot_value(after) {
                held[holder] = after;
                block.slots.push(SlotChange { block: block.block, id, slot, before, after });
            }
        }
    }
}

/// Balances drawn by activity, each with any block.
pub fn draw_queries(blocks: &[Changes], count: usize) -> Vec<BalanceQuery> {
    let is_balance = |change: &&SlotChange| change.id >= FIRST_TOKEN && change.slot > 0;
    let changes = Vec::from_iter(blocks.iter().flat_map(|block| &block.slots).filter(is_balance));
    let mut rng = Rng::with_seed(4);
    let draw = |_| {
        let change = changes[rng.usize(..changes.len())];
        (address(change.id), address(change.slot), blocks[rng.usize(..blocks.len())].block)
    };
    (0..count).map(draw).collect()
}
