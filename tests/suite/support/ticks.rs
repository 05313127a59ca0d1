//! A chain whose every block can be told from its number and fork, for tests of interruption.

use blockseek::{Address, Block, Snapshot};

use super::{wei, word};

/// Each block changes these, and makes as many accounts of its own.
const CLOCKS: u64 = 40;

fn numbered(number: u64) -> Address {
    Address::from_word(alloy_primitives::keccak256(word(number)))
}

pub fn block(number: u64, fork: u64) -> Block {
    let mut block =
        if number == 0 { Block::base_state(0) } else { Block::new(number) }.timestamp(fork);
    for clock in 0..CLOCKS {
        block
            .account(numbered(clock))
            .nonce(number + 1)
            .balance(wei(fork))
            .storage(word(number % 7), word(number + 1));
        block.account(numbered((number + 1) * CLOCKS + clock)).balance(wei(number + 1));
    }
    block
}

/// The head block is all there, from one fork, and nothing of the next is.
pub fn assert_whole(snapshot: &Snapshot) {
    let Some(head) = snapshot.head() else {
        return assert_eq!(snapshot.history(numbered(0)).count().unwrap(), 0);
    };
    let fork = snapshot.header(head).unwrap().timestamp.unwrap_or(0);
    for clock in 0..CLOCKS {
        let account = snapshot.account(numbered(clock), head).unwrap();
        assert_eq!((account.nonce, account.balance), (Some(head + 1), Some(wei(fork))));
        assert_eq!(
            snapshot.storage(numbered(clock), word(head % 7), head).unwrap().value,
            Some(word(head + 1))
        );
        assert_eq!(snapshot.history(numbered(clock)).from(head).count().unwrap(), 1);
        let made_by = |block: u64| {
            snapshot.account(numbered((block + 1) * CLOCKS + clock), head).unwrap().exists
        };
        assert_eq!((made_by(head), made_by(head + 1)), (Some(true), Some(false)));
    }
    assert_eq!(snapshot.status().unwrap().accounts, (head + 2) * CLOCKS);
}

/// An index of blocks 0 to `head`, written as the native dump.
pub fn export(scratch: &super::Scratch, name: &str, head: u64) {
    let db = scratch.named_db(&format!("{name}-source"));
    db.bulk_load((0..=head).map(|number| block(number, 0)), &blockseek::LoadOptions::new())
        .unwrap();
    let export = blockseek::dump::Export::new(blockseek::dump::ExportFormat::JsonLines);
    db.snapshot().unwrap().export(&export, scratch.path(name)).unwrap();
}
