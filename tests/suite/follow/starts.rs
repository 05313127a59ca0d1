//! How an empty index begins: at a date, and with the values of the addresses that it keeps.

use alloy_primitives::Address;
use blockseek::rpc::{Event, Follow};
use serde_json::json;

use super::script::{AA, BB, CC, quantity};
use super::stage::{Stage, result};
use crate::support::{address, assert_mentions, assert_sound, hex, wei};

#[test]
fn an_idle_wallet_has_its_values_from_the_start() {
    let (stage, idle) = (Stage::without_base(7), address(0x1D));
    stage.mine(|block| _ = block.send(|state| state.of(idle).balance += 70));
    for _ in 0..3 {
        stage.mine(|block| _ = block.send(|state| state.of(BB).balance += 5));
    }
    let kept = [AA, BB, CC, idle, address(0x99)];
    stage.follow_with(|follow| follow.only(kept).from(3)).unwrap();

    let (snapshot, node) = (stage.db.snapshot().unwrap(), stage.node());
    for (address, block) in kept.into_iter().flat_map(|it| (2..=4).map(move |block| (it, block))) {
        let found = snapshot.account(address, block).unwrap();
        let truth = node.blocks[block as usize].state.get(address);
        assert_eq!((found.balance, found.nonce), (Some(wei(truth.balance)), Some(truth.nonce)));
        assert_eq!(snapshot.code(address, block).unwrap().is_empty(), truth.code.is_empty());
        assert!(found.uncertain.is_empty());
    }
    assert_eq!(snapshot.history(idle).count().unwrap(), 0);
    assert_sound(&stage.db);
}

#[test]
fn a_kept_proxy_whose_target_is_not_kept_is_reported_once() {
    let target = Address::repeat_byte(0x7A);
    for (kept, reports) in [(vec![CC], 1), (vec![CC, target], 0)] {
        let stage = Stage::without_base(7);
        stage.meddle(move |method, params| {
            let is_implementation = params[1].as_str().is_some_and(|it| it.starts_with("0x360894"));
            let word = if is_implementation { target } else { Address::ZERO }.into_word();
            (method == "eth_getStorageAt").then(|| result(json!(word.to_string())))
        });
        (0..3).for_each(|_| stage.mine(|block| _ = block.send(|_| {})));
        let events = stage.follow_with(|follow| follow.only(kept.clone())).unwrap();
        let names_both = |event: &&Event| {
            matches!(event, Event::MissingProxyTarget { warning, .. }
                if warning.contains(&format!("{} is a proxy for {}", hex(0xCC), hex(0x7A))))
        };
        assert_eq!(events.iter().filter(names_both).count(), reports);
    }
}

#[test]
fn a_date_starts_at_the_first_block_of_that_day() {
    const NEW_YEAR: u64 = 1_704_067_200;
    let stage = Stage::without_base(7);
    // Two blocks share each time, and the times are six hours apart.
    let time_of = |block: u64| NEW_YEAR + block / 2 * 6 * 3600;
    for number in 1..=21 {
        stage.mine(|block| block.header["timestamp"] = quantity(time_of(number)).into());
    }
    for time in (1..=21).flat_map(|block| [time_of(block) - 1, time_of(block)]) {
        let found = Follow::new(&stage.url).first_block_since(time).unwrap();
        assert_eq!(Some(found), (1..=21).find(|block| time_of(*block) >= time), "{time}");
    }

    let follow = |db: &str, from: &str| {
        stage.scratch.run(&format!("follow {db} --rpc {} --to latest --from {from}", stage.url))
    };
    for (db, from, first) in [
        ("utc", "2024-01-02", 8),
        ("tokyo", "2024-01-02 --zone Asia/Tokyo", 6),
        ("month", "2024-01", 1),
    ] {
        let run = follow(db, from);
        assert_mentions(&run.stderr, &[&format!("Starting at block {first},")]);
        run.ok();
        assert_eq!(stage.scratch.json(&format!("stat {db}"))[0]["first_block"], first);
    }
    follow("utc", "2024-01-02").ok();
    follow("late", "2024-02-01").fails(1, &["newest block, 21, is older"]);
}
