//! Asks an index everything, and compares with the model.

use blockseek::{Account, Address, Change, Doubt, Error, Field, Op, Seek, Snapshot, Subject};

use super::all;
use super::model::{self, ADDRESSES, Key, Model, SLOTS};

const OPS: [Option<Op>; 4] = [None, Some(Op::Create), Some(Op::Update), Some(Op::Delete)];

pub fn assert_equal(snapshot: &Snapshot, model: &Model) {
    assert_eq!(snapshot.head(), model.head());
    let Some(head) = model.head() else {
        assert!(matches!(snapshot.account(Address::ZERO, 0), Err(Error::Empty)));
        return assert_eq!(snapshot.seek(Seek::forward(Address::ZERO, 0)).unwrap(), None);
    };
    let doubts = all(snapshot.doubts());
    assert_doubts_have_cause(&doubts, model);
    for block in model.landmarks() {
        match snapshot.account(Address::ZERO, block) {
            Err(Error::AboveHead { .. }) => assert!(block > head),
            Err(Error::BelowOldest { oldest, .. }) => {
                assert!(block < oldest && oldest == model.oldest())
            }
            _ => assert_state(snapshot, model, &doubts, block),
        }
    }
    for address in ADDRESSES {
        assert_history(snapshot, model, address.into());
        SLOTS.into_iter().for_each(|slot| assert_history(snapshot, model, (address, slot).into()));
    }
    assert_changes(snapshot, model, &doubts, head);
}

/// The model knows only gaps. Whether doubts reach far enough is tested against a true chain.
fn assert_doubts_have_cause(doubts: &[Doubt], model: &Model) {
    for doubt in doubts.iter().filter(|doubt| doubt.block >= model.oldest()) {
        let (_, outcome) = model.kept().find(|(block, _)| block.number == doubt.block).unwrap();
        let has_gap = |key: &Key| outcome.gaps.contains(&(doubt.address, *key));
        assert!(model::KEYS[..3].iter().any(has_gap), "{doubt:?}");
    }
}

fn is_doubted(doubts: &[Doubt], address: Address, field: Field, next: u64) -> bool {
    doubts.iter().any(|doubt| {
        (doubt.address, doubt.field) == (address, field)
            && (doubt.since + 1..=doubt.until.unwrap_or(u64::MAX)).contains(&next)
    })
}

fn expected(model: &Model, doubts: &[Doubt], key: (Address, Key), next: u64) -> (Option<u8>, bool) {
    let (value, is_in_gap) = model.value_before(key, next);
    let field =
        [Field::Balance, Field::Nonce, Field::Code][model::KEYS.binary_search(&key.1).unwrap()];
    (value, is_in_gap || value.is_some() && is_doubted(doubts, key.0, field, next))
}

fn assert_account(account: &Account, model: &Model, doubts: &[Doubt], address: Address, next: u64) {
    let [balance, nonce, code] = [Key::Balance, Key::Nonce, Key::Code]
        .map(|key| expected(model, doubts, (address, key), next));
    let place = format!("{address} before {next}");
    assert_eq!(
        (account.balance, account.nonce, account.code_hash),
        (balance.0.map(model::balance), nonce.0.map(model::nonce), code.0.map(model::code_hash)),
        "{place}"
    );
    assert_eq!(
        [Field::Balance, Field::Nonce, Field::Code].map(|field| account.uncertain.contains(field)),
        [balance.1, nonce.1, code.1],
        "{place}"
    );

    // A slot that only a much later block shows need not count towards existence.
    let (mut at_the_time, mut in_hindsight) = (model.known_before(next), model.known_before(next));
    for (place, key) in model::KEYS.into_iter().enumerate() {
        let value = model.value_before((address, key), next).0.map(|value| ((address, key), value));
        in_hindsight.extend(value);
        at_the_time.extend(value.filter(|_| place < 3));
    }
    let has_slot_gap = model.blocks.iter().any(|(_, outcome)| {
        SLOTS.iter().any(|slot| outcome.gaps.contains(&(address, Key::Slot(*slot))))
    });
    assert!(
        has_slot_gap
            || [at_the_time, in_hindsight]
                .iter()
                .any(|values| model::exists(values, address) == account.exists),
        "{place}: {account:?}"
    );
}

fn assert_state(snapshot: &Snapshot, model: &Model, doubts: &[Doubt], block: u64) {
    let listed = all(snapshot.accounts(block));
    assert!(listed.is_sorted_by(|a, b| a.0 < b.0));
    for address in ADDRESSES {
        let account = snapshot.account(address, block).unwrap();
        assert_account(&account, model, doubts, address, block + 1);
        if let Some(exists) = account.exists {
            assert_eq!(listed.contains(&(address, account)), exists, "{address} at {block}");
        }
        match expected(model, doubts, (address, Key::Code), block + 1) {
            (Some(code), false) => {
                assert_eq!(snapshot.code(address, block).unwrap(), model::code(code))
            }
            (Some(_), true) => {
                assert!(matches!(snapshot.code(address, block), Err(Error::Uncertain { .. })))
            }
            (None, _) => {
                assert!(matches!(snapshot.code(address, block), Err(Error::Unknown { .. })))
            }
        }
        let mut live = Vec::new();
        for slot in SLOTS {
            let (value, uncertain) = model.value_before((address, Key::Slot(slot)), block + 1);
            let found = snapshot.storage(address, slot, block).unwrap();
            let is_doubted = is_doubted(doubts, address, Field::Storage, block + 1);
            let uncertain = uncertain || found.uncertain && is_doubted;
            assert_eq!(
                (found.value, found.uncertain),
                (value.map(|value| model::balance(value).into()), uncertain),
                "{address} {slot} at {block}"
            );
            live.extend(value.is_some_and(|value| value != 0).then_some(slot));
        }
        let slots = all(snapshot.slots(address, block));
        assert_eq!(
            slots.iter().map(|(slot, _)| *slot).collect::<Vec<_>>(),
            live,
            "{address} at {block}"
        );
    }
}

fn assert_history(snapshot: &Snapshot, model: &Model, subject: Subject) {
    let is_pruned = |block: u64| model.is_pruned() && block < model.oldest();
    let landmarks = model.landmarks();
    for op in OPS {
        let changes: Vec<Change> = model
            .history(subject)
            .into_iter()
            .filter(|(_, its)| op.is_none_or(|op| op == *its))
            .map(|(block, op)| Change::new(block, op))
            .collect();
        let history = snapshot.history(subject).op(op);
        assert_eq!(all(history.iter()), changes, "{subject:?} {op:?}");
        assert_eq!(history.count().unwrap(), changes.len() as u64);
        for (&from, &to) in
            landmarks.iter().zip(landmarks.iter().skip(4).chain(std::iter::repeat(&u64::MAX)))
        {
            let (forward, back) = (
                snapshot.seek(Seek::forward(subject, from).op(op)),
                snapshot.seek(Seek::back(subject, from).op(op)),
            );
            let ranged = history.from(from).to(to);
            if is_pruned(from) {
                assert!(forward.is_err() && back.is_err() && ranged.iter().is_err());
                continue;
            }
            assert_eq!(
                forward.unwrap(),
                changes.iter().copied().find(|change| change.block >= from),
                "{subject:?} {op:?} from {from}"
            );
            match changes.iter().rfind(|change| change.block <= from) {
                None if model.is_pruned() => {
                    assert!(matches!(back, Err(Error::BelowOldest { .. })))
                }
                expected => assert_eq!(
                    back.unwrap().as_ref(),
                    expected,
                    "{subject:?} {op:?} back from {from}"
                ),
            }
            let within: Vec<Change> = changes
                .iter()
                .copied()
                .filter(|change| (from..=to).contains(&change.block))
                .rev()
                .collect();
            assert_eq!(all(ranged.reverse(true).iter()), within);
            assert_eq!(ranged.count().unwrap(), within.len() as u64);
        }
    }
}

fn assert_changes(snapshot: &Snapshot, model: &Model, doubts: &[Doubt], head: u64) {
    let expected = |of_slots: bool| -> Vec<_> {
        let ops = model.kept().flat_map(|(block, outcome)| {
            outcome.ops.iter().map(|(subject, op)| (block.number, *subject, *op))
        });
        ops.filter(|(_, subject, _)| subject.slot.is_some() == of_slots).collect()
    };
    let blocks = model.oldest().max(model.first())..=head;
    assert_eq!(snapshot.changes(model.oldest()..=head).is_ok(), blocks.contains(&model.oldest()));
    let (changes, slots) =
        (all(snapshot.changes(blocks.clone())), all(snapshot.storage_changes(blocks)));
    assert_eq!(
        changes
            .iter()
            .map(|change| (change.block, change.address.into(), change.op))
            .collect::<Vec<_>>(),
        expected(false)
    );
    assert_eq!(
        slots
            .iter()
            .map(|change| (change.block, (change.address, change.slot).into(), change.op))
            .collect::<Vec<_>>(),
        expected(true)
    );
    for change in &changes {
        assert_account(&change.before, model, doubts, change.address, change.block);
        assert_account(&change.after, model, doubts, change.address, change.block + 1);
    }
    for change in &slots {
        let value = |next| {
            model
                .value_before((change.address, Key::Slot(change.slot)), next)
                .0
                .map(|value| model::balance(value).into())
        };
        assert_eq!(
            (change.before.value, change.after.value),
            (value(change.block), value(change.block + 1))
        );
    }
    let status = snapshot.status().unwrap();
    let gaps: usize = model.kept().map(|(_, outcome)| outcome.gaps.len()).sum();
    assert_eq!(
        (status.changes, status.storage_changes, status.gaps),
        (changes.len() as u64, slots.len() as u64, gaps as u64)
    );
    assert_eq!(status.accounts, all(snapshot.accounts(head)).len() as u64);
}

pub fn assert_same_values(one: &Snapshot, other: &Snapshot, blocks: impl IntoIterator<Item = u64>) {
    for (block, address) in blocks.into_iter().flat_map(|block| ADDRESSES.map(|at| (block, at))) {
        let [one, other] = [one, other].map(|snapshot| {
            let account = snapshot.account(address, block).ok();
            let slots = SLOTS.map(|slot| snapshot.storage(address, slot, block).ok());
            (account.map(|it| (it.balance, it.nonce, it.code_hash, it.uncertain)), slots)
        });
        assert_eq!(one, other, "{address} at {block}");
    }
}
