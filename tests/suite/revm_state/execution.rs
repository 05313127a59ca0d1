//! Real execution of a contract that is destroyed and made anew, against what the EVM then reads.

use alloy_primitives::{Bytes, TxKind, bytes};
use blockseek::revm::engine::context::TxEnv;
use blockseek::revm::engine::database::states::bundle_state::BundleRetention;
use blockseek::revm::engine::database::{BundleState, State};
use blockseek::revm::engine::primitives::hardfork::SpecId;
use blockseek::revm::engine::state::Bytecode;
use blockseek::revm::engine::{
    Context, Database as Engine, ExecuteCommitEvm, MainBuilder, MainContext,
};
use blockseek::{Address, B256, Block, Database, U256};
use proptest::prelude::*;

use crate::support::{Scratch, address, all, assert_sound, cases, wei, word};

const SLOTS: u64 = 3;
/// Has CREATE2 run its input, with the value sent.
const FACTORY: Bytes = bytes!("365f5f375f365f34f500");
/// Stores the value sent in slot 0, and deploys [`RUNTIME`].
const DEPLOYER: Bytes = bytes!("345f556017600d5f3960175ff3");
/// With no input it takes the payment. With two words it stores; with one byte it destroys itself.
const RUNTIME: Bytes = bytes!("3615601257366001146014576020355f35555b005b33ff");

#[derive(Clone, Copy, Debug)]
enum Step {
    Create { slot_0: u64 },
    Store { slot: u64, value: u64 },
    Pay,
    Destroy,
}

use Step::{Create, Destroy, Pay, Store};

/// How a program gets each block out of revm.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Transitions,
    Bundle,
    BundleWithReverts,
    /// As after serialisation.
    CopiedBundle,
    FreshStateEachBlock,
}

fn init_code() -> Bytes {
    [&DEPLOYER[..], &RUNTIME].concat().into()
}

fn phoenix() -> Address {
    address(0xFA).create2_from_code(B256::ZERO, init_code())
}

/// The contract's balance, nonce and slots, if it exists.
type Seen = Option<(U256, u64, Vec<U256>)>;

fn execute<D: Engine>(state: &mut State<D>, steps: &[Step]) -> Seen {
    for step in steps {
        let (to, value, data) = match *step {
            Create { slot_0 } => (address(0xFA), slot_0, init_code()),
            Store { slot, value } => (phoenix(), 0, [word(slot), word(value)].concat().into()),
            Pay => (phoenix(), 1, Bytes::new()),
            Destroy => (phoenix(), 0, bytes!("ff")),
        };
        let transaction = TxEnv {
            caller: address(0xA1),
            nonce: state.basic(address(0xA1)).unwrap().unwrap().nonce,
            kind: TxKind::Call(to),
            value: wei(value),
            data,
            gas_limit: 1_000_000,
            ..TxEnv::default()
        };
        // The last fork in which SELFDESTRUCT destroys an old contract.
        let context = Context::mainnet()
            .modify_cfg_chained(|cfg| cfg.set_spec_and_mainnet_gas_params(SpecId::SHANGHAI));
        let outcome = context.with_db(&mut *state).build_mainnet().transact_commit(transaction);
        assert!(outcome.unwrap().is_success());
    }
    let info = state.basic(phoenix()).unwrap()?;
    let slots = (0..SLOTS).map(|slot| state.storage(phoenix(), wei(slot)).unwrap());
    Some((info.balance, info.nonce, slots.collect()))
}

fn share_nothing(bundle: &mut BundleState) {
    let infos = bundle.state.values_mut().filter_map(|account| account.info.as_mut());
    for code in infos.filter_map(|info| info.code.as_mut()) {
        *code = Bytecode::new_raw(code.original_byte_slice().to_vec().into());
    }
}

fn take_block<D: Engine>(state: &mut State<D>, number: u64, way: Way) -> Block {
    let direct = Block::from_transitions(number, state.transition_state.as_ref().unwrap());
    state.merge_transitions(match way {
        Way::BundleWithReverts | Way::CopiedBundle => BundleRetention::Reverts,
        _ => BundleRetention::PlainState,
    });
    let mut bundle = state.take_bundle();
    if way == Way::CopiedBundle {
        share_nothing(&mut bundle);
    }
    if way == Way::Transitions { direct } else { Block::from_bundle(number, &bundle) }.unwrap()
}

/// Indexes `blocks`, and compares each with what one `State` that ran them all reads.
fn assert_indexed(blocks: &[Vec<Step>], way: Way) -> Vec<Seen> {
    let scratch = Scratch::new();
    let (db, mut genesis) = (Database::create(scratch.path("db")).unwrap(), Block::base_state(0));
    genesis.account(address(0xA1)).balance(wei(1 << 60));
    genesis.account(address(0xFA)).nonce(1).code(FACTORY);
    db.apply(&genesis).unwrap();

    let start = db.snapshot().unwrap();
    let state_on = |state| State::builder().with_database_ref(state).with_bundle_update().build();
    let (mut kept, mut truth) = (state_on(start.state_at(0).unwrap()), vec![None]);
    for (steps, number) in blocks.iter().zip(1..) {
        truth.push(execute(&mut kept, steps));
        let block = if way == Way::FreshStateEachBlock {
            let snapshot = db.snapshot().unwrap();
            let parent = snapshot.state_at(number - 1).unwrap();
            let mut fresh = State::builder().with_database_ref(parent).with_bundle_update().build();
            execute(&mut fresh, steps);
            take_block(&mut fresh, number, way)
        } else {
            take_block(&mut kept, number, way)
        };
        db.apply(&block).unwrap();
    }

    let snapshot = db.snapshot().unwrap();
    let slot_at = |slot: u64, block: u64| {
        truth[block as usize].as_ref().map_or(U256::ZERO, |seen| seen.2[slot as usize]).into()
    };
    for (expected, block) in truth.iter().zip(0..) {
        let account = snapshot.account(phoenix(), block).unwrap();
        let slots = (0..SLOTS).map(|slot| {
            let found = snapshot.storage(phoenix(), word(slot), block).unwrap();
            assert!(!found.uncertain && account.uncertain.is_empty(), "{way:?} at {block}");
            found.value.unwrap().into()
        });
        let found = (account.balance.unwrap(), account.nonce.unwrap(), slots.collect());
        assert_eq!(&account.exists.unwrap().then_some(found), expected, "{way:?} at {block}");
    }
    for block in 1..truth.len() as u64 {
        let changed = (0..SLOTS)
            .map(|slot| (word(slot), Some(slot_at(slot, block - 1)), Some(slot_at(slot, block))))
            .filter(|(_, before, after)| before != after);
        let recorded = all(snapshot.storage_changes(block..=block))
            .into_iter()
            .map(|change| (change.slot, change.before.value, change.after.value));
        assert_eq!(Vec::from_iter(recorded), Vec::from_iter(changed), "{way:?} at {block}");
    }
    assert_eq!(snapshot.status().unwrap().gaps, 0, "{way:?}");
    assert_sound(&db);
    truth
}

#[test]
fn a_recreated_contract_keeps_its_slots_through_later_changes() {
    let blocks = [
        vec![Create { slot_0: 1 }, Store { slot: 1, value: 5 }],
        vec![Destroy],
        vec![Create { slot_0: 2 }],
        vec![Store { slot: 2, value: 6 }],
        vec![Store { slot: 2, value: 7 }],
        vec![Destroy, Create { slot_0: 2 }],
        vec![Store { slot: 1, value: 8 }],
    ];
    for way in [
        Way::Transitions,
        Way::Bundle,
        Way::BundleWithReverts,
        Way::CopiedBundle,
        Way::FreshStateEachBlock,
    ] {
        let truth = assert_indexed(&blocks, way);
        let slots = |block: usize| truth[block].as_ref().unwrap().2.clone();
        assert_eq!([5, 6, 7].map(slots), [[2, 0, 7], [2, 0, 0], [2, 8, 0]].map(|row| row.map(wei)));
    }
}

#[test]
fn transitions_show_the_recreation_that_a_bundle_leaves_out() {
    let blocks = [
        vec![Create { slot_0: 0 }, Destroy, Create { slot_0: 0 }, Store { slot: 1, value: 5 }],
        vec![Destroy, Create { slot_0: 0 }],
    ];
    let truth = assert_indexed(&blocks, Way::Transitions);
    assert_eq!(truth[2], Some((wei(0), 1, vec![wei(0); 3])));
}

fn chains(least_in_slot_0: u64) -> impl Strategy<Value = Vec<Vec<Step>>> {
    let step = prop_oneof![
        3 => (least_in_slot_0..3).prop_map(|slot_0| Create { slot_0 }),
        3 => (1..SLOTS, 0..3u64).prop_map(|(slot, value)| Store { slot, value }),
        1 => Just(Pay),
        2 => Just(Destroy),
    ];
    prop::collection::vec(prop::collection::vec(step, 0..5), 1..10)
}

proptest! {
    #![proptest_config(cases(12))]

    #[test]
    fn any_life_is_indexed_as_the_evm_ran_it(blocks in chains(0)) {
        assert_indexed(&blocks, Way::Transitions);
        assert_indexed(&blocks, Way::FreshStateEachBlock);
    }

    /// A constructor that stores something keeps the contract in the bundle.
    #[test]
    fn bundles_of_one_kept_state_are_indexed_as_the_evm_ran_them(blocks in chains(1)) {
        assert_indexed(&blocks, Way::Bundle);
        assert_indexed(&blocks, Way::BundleWithReverts);
    }
}
