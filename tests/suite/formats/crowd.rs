//! Seeded blocks with enough keys and history to fill many packs and runs.

use blockseek::{Address, B256, Block, Subject, U256};
use fastrand::Rng;

const ADDRESSES: u64 = 120;
const SLOTS: u64 = 400;

/// A third are scattered, a third share a long start, and a third are small numbers.
fn key<const N: usize>(number: u64) -> [u8; N] {
    let mut key = [0; N];
    Rng::with_seed(number).fill(&mut key);
    if let shared @ 1.. = number % 3 {
        key.fill(if shared == 1 { 0xAB } else { 0 });
        key[N - 2..].copy_from_slice(&(number as u16).to_be_bytes());
    }
    key
}

/// Low numbers are far likelier.
fn skewed(rng: &mut Rng, bound: u64) -> u64 {
    (bound as f64).powf(rng.f64()) as u64 - 1
}

pub fn subject(rng: &mut Rng) -> Subject {
    let slot = rng.bool().then(|| B256::new(key(skewed(rng, SLOTS))));
    let address = skewed(rng, if slot.is_some() { 6 } else { ADDRESSES });
    (Address::new(key(address)), slot).into()
}

fn value(rng: &mut Rng) -> U256 {
    U256::from_be_bytes::<32>(std::array::from_fn(|_| rng.u8(..)))
        >> [0, 100, 254, 256][rng.usize(..4)]
}

pub fn block(rng: &mut Rng, mut block: Block) -> Block {
    for _ in 0..rng.usize(..40) {
        let (subject, to) = (subject(rng), value(rng));
        let mut account = block.account(subject.address);
        match (subject.slot, rng.u8(..100)) {
            (Some(slot), ..2) => account.storage_from(slot, to.into(), to.into()),
            (Some(slot), _) => account.storage(slot, to.into()),
            (None, 0) if rng.u8(..4) == 0 => account.destroy(),
            (None, ..3) => account.balance_from(to, to),
            (None, ..8) => account.code(vec![7; rng.usize(..3)]),
            (None, ..40) => account.nonce(rng.u64(..3)),
            (None, _) => account.balance(to),
        };
    }
    block
}
