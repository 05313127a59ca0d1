//! What differs between two blocks, and what one account changed.

use blockseek::frontend::{account_changes, slot_changes};
use blockseek::{Address, B256, Field, Snapshot, U256};
use proptest::prelude::*;
use serde_json::json;

use super::columns;
use crate::support::chain::life;
use crate::support::model::{ADDRESSES, SLOTS};
use crate::support::{Scratch, all, assert_mentions, cases, hex, repository, token_sample, word};

type Reading = (Address, Field, Option<B256>, Option<B256>);
type Values = Vec<Reading>;

/// Deleting an account turns all its unknown slots to zero, and those cannot be listed.
fn is_listable(((_, field, _, before), after): &(Reading, Option<B256>)) -> bool {
    *field != Field::Storage || before.unwrap_or_default() != after.unwrap_or_default()
}

/// Every value that the model can have, read singly, in the order of a diff.
fn state(snapshot: &Snapshot, block: u64) -> Values {
    let (mut addresses, mut values) = (ADDRESSES, Values::new());
    addresses.sort();
    for at in addresses {
        let account = snapshot.account(at, block).unwrap();
        values.push((at, Field::Balance, None, account.balance.map(B256::from)));
        values.push((at, Field::Nonce, None, account.nonce.map(|it| U256::from(it).into())));
        values.push((at, Field::Code, None, account.code_hash));
        for slot in SLOTS {
            let value = snapshot.storage(at, slot, block).unwrap().value;
            values.push((at, Field::Storage, Some(slot), value));
        }
    }
    values
}

proptest! {
    #![proptest_config(cases(30))]

    #[test]
    fn a_diff_is_the_single_reads_that_differ(life in life(any::<bool>(), true), is_old: bool) {
        let scratch = Scratch::new();
        let db = if is_old { scratch.old_db("db") } else { scratch.db() };
        let (model, snapshot) = (life.live(&db), db.snapshot().unwrap());
        let Some(head) = model.head() else { return Ok(()) };
        let blocks = Vec::from_iter(model.landmarks().range(model.oldest()..=head).copied());
        let states = Vec::from_iter(blocks.iter().map(|block| (*block, state(&snapshot, *block))));
        for ((from, old), (to, new)) in states.iter().flat_map(|it| states.iter().map(move |to| (it, to))) {
            for only in [None].into_iter().chain(ADDRESSES.map(Some)) {
                let pairs = old.iter().zip(new).filter(|(old, _)| only.is_none_or(|it| it == old.0));
                let differing = pairs.filter(|(old, new)| old != new);
                let found = all(snapshot.diff(*from, *to, only));
                let found = found.iter().map(|it| ((it.address, it.field, it.slot, it.before.value), it.after.value));
                prop_assert_eq!(
                    Vec::from_iter(found.filter(is_listable)),
                    Vec::from_iter(differing.map(|(old, new)| (*old, new.3)).filter(is_listable)),
                    "{} to {}, of {:?}", from, to, only
                );
            }
        }
    }

    #[test]
    fn the_changes_of_one_address_are_its_share_of_all(life in life(any::<bool>(), true), is_old: bool) {
        let scratch = Scratch::new();
        let db = if is_old { scratch.old_db("db") } else { scratch.db() };
        let (model, snapshot) = (life.live(&db), db.snapshot().unwrap());
        let Some(blocks) = model.head().map(|head| model.first().max(model.oldest())..=head) else { return Ok(()) };
        for at in ADDRESSES {
            let mut accounts = all(snapshot.changes(blocks.clone()));
            let mut slots = all(snapshot.storage_changes(blocks.clone()));
            accounts.retain(|change| change.address == at);
            slots.retain(|change| change.address == at);
            prop_assert_eq!(all(account_changes(&snapshot, Some(blocks.clone()), Some(at))), accounts);
            prop_assert_eq!(all(slot_changes(&snapshot, Some(blocks.clone()), Some(at))), slots);
        }
    }
}

#[test]
fn values_are_spelt_as_by_get_and_a_standard_slot_is_named() {
    let (scratch, _) = token_sample();
    let rows = scratch.json("diff db 7 8");
    let get = |byte, block| scratch.json(&format!("get db {} --at {block}", hex(byte))).remove(0);
    let keys = ["address", "field", "before", "after", "uncertain"];
    let of = |byte, field: &str| {
        json!([hex(byte), field, get(byte, 7)[field], get(byte, 8)[field], false])
    };
    let [old, new] = [0xC1, 0xC2].map(|byte| Address::repeat_byte(byte).into_word().to_string());
    let upgrade = json!([hex(0xCC), "storage", old, new, false]);
    assert_eq!(
        columns(&rows, &keys),
        json!([of(0, "balance"), of(0xAA, "balance"), of(0xAA, "nonce"), upgrade])
    );
    assert_eq!(rows[3]["name"], "eip1967.proxy.implementation");
    assert_eq!(scratch.json("diff db 8 7")[3]["after"], old);
    assert_eq!(scratch.json("diff db 2024-01 2024-02"), scratch.json("diff db 3 6"));
    assert!(scratch.json("diff db 8 8").is_empty());
    scratch.run("diff db 8 11").fails(1, &["above the head"]);

    for spelling in ["implementation", "eip1967.implementation", "eip1967.proxy.implementation"] {
        let read = scratch.json(&format!("get db {} --slot {spelling}", hex(0xCC)));
        assert_eq!(read[0]["value"], new, "{spelling}");
    }
    let listed = scratch.json(&format!("changes db 8 --storage --address {}", hex(0xCC)));
    assert_eq!(columns(&listed, &["name"]), json!([["eip1967.proxy.implementation"]]));
}

#[test]
fn each_standard_slot_is_one_less_than_the_hash_of_its_name() {
    for name in ["implementation", "beacon", "admin"].map(|it| format!("eip1967.proxy.{it}")) {
        let slot = U256::from_be_bytes(alloy_primitives::keccak256(&name).0) - U256::ONE;
        assert_eq!(blockseek::frontend::slot_name(slot.into()), Some(name.as_str()));
    }
}

#[test]
fn a_layout_names_variables_and_the_entries_whose_keys_can_be_guessed() {
    let (scratch, _) = token_sample();
    let (holder, friend, layout) = (hex(0xAA), hex(0xBB), repository("testdata/token/layout.json"));
    let diff =
        |ends| format!("diff db {ends} --address {} --layout {}", hex(0xCC), layout.display());

    // Of the slot's five variables, only one differs.
    let paused = scratch.json(&diff("8 9"));
    assert_eq!(
        columns(&paused, &["slot", "variables"]),
        json!([[
            word(3).to_string(),
            [{"name": "config.paused", "type": "bool", "before": "false", "after": "true"}]
        ]])
    );

    let whole = scratch.run(&diff("0 10"));
    assert_mentions(&whole.stderr, &["names 12 of 13 slots"]);
    let text = whole.ok();
    for line in [
        &format!("balances[{friend}]  0 → 230625000"),
        &format!("allowance[{holder}][{friend}]  0 → 5000000"),
        "config.drift  0 → -7",
        "marks[1]  none → 9",
        "notice  \"\" → \"Each token has counted twice since 15 Mar 2024.\"",
    ] {
        assert_eq!(text.lines().filter(|it| *it == line).count(), 1, "{line} in {text}");
    }
    scratch.run(&format!("diff db 0 1 --layout {}", layout.display())).fails(2, &["--address"]);
}
