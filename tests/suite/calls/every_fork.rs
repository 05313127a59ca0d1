//! Under every fork that revm has, a call that loads state as it needs it ends just as one that
//! plain revm runs on the whole state.

use alloy_primitives::{Address, B256, Bytes, TxKind, U256, hex};
use blockseek::archive::{Call, Ending};
use blockseek::revm::engine::context::result::ExecutionResult;
use blockseek::revm::engine::context::{CfgEnv, TxEnv};
use blockseek::revm::engine::database::{CacheDB, EmptyDB};
use blockseek::revm::engine::primitives::hardfork::SpecId;
use blockseek::revm::engine::state::{AccountInfo, Bytecode};
use blockseek::revm::engine::{Context, ExecuteEvm, MainBuilder, MainContext};
use blockseek::{Block, ChainSpec};
use fastrand::Rng;
use proptest::prelude::*;
use serde_json::json;

use crate::support::{Scratch, address, cases, wei, word};

/// Block N is the first under the fork in place N, and its time is N too.
const FORKS: [(&str, SpecId); 15] = [
    ("frontierBlock", SpecId::FRONTIER),
    ("homesteadBlock", SpecId::HOMESTEAD),
    ("eip150Block", SpecId::TANGERINE),
    ("eip158Block", SpecId::SPURIOUS_DRAGON),
    ("byzantiumBlock", SpecId::BYZANTIUM),
    ("petersburgBlock", SpecId::PETERSBURG),
    ("istanbulBlock", SpecId::ISTANBUL),
    ("berlinBlock", SpecId::BERLIN),
    ("londonBlock", SpecId::LONDON),
    ("parisBlock", SpecId::MERGE),
    ("shanghaiTime", SpecId::SHANGHAI),
    ("cancunTime", SpecId::CANCUN),
    ("pragueTime", SpecId::PRAGUE),
    ("osakaTime", SpecId::OSAKA),
    ("amsterdamTime", SpecId::AMSTERDAM),
];
const CONTRACTS: [u8; 3] = [0xC0, 0xC1, 0xC2];
const CALLER: u8 = 0xAA;
/// Deploys one byte of code.
const CONSTRUCTOR: [u8; 5] = hex!("60016000f3");

#[derive(Clone, Default)]
struct Account {
    balance: u64,
    nonce: u64,
    code: Vec<u8>,
}

/// The caller, a wallet, a precompile, the contracts, and the addresses that those may deploy to.
fn known_addresses() -> Vec<Address> {
    let creators = [CALLER].into_iter().chain(CONTRACTS).map(address);
    let created = creators.clone().flat_map(|creator| {
        let by_salt = creator.create2_from_code(B256::ZERO, CONSTRUCTOR);
        [creator.create(0), creator.create(1), creator.create(2), by_salt]
    });
    creators.chain([address(0xBB), Address::with_last_byte(4)]).chain(created).collect()
}

/// Code that adds up what a few instructions give, and returns the sum.
fn program(rng: &mut Rng, addresses: &[Address]) -> Vec<u8> {
    let mut code = format!("64{} 6000 52 6000", hex::encode(CONSTRUCTOR));
    for _ in 0..rng.usize(1..5) {
        let among = if rng.bool() { 6 } else { addresses.len() };
        let (other, value) = (format!("73{:x}", addresses[rng.usize(..among)]), rng.u8(..3));
        let (gas, slot) = (["611000", "6201ffff", "6207ffff"][rng.usize(..3)], rng.u8(..2));
        let result = "6020 6020 6000 6000";
        code += &match rng.u8(..16) {
            0 => format!("{other} 31"),
            1 => format!("{other} 3b"),
            2 => format!("{other} 3f"),
            3 => "47".into(),
            4 => format!("60{slot:02x} 54"),
            5 => format!("60{value:02x} 60{slot:02x} 55 5a"),
            6 | 7 => format!("{result} 60{value:02x} {other} {gas} f1 6020 51 01"),
            8 => format!("{result} 60{value:02x} {other} {gas} f2"),
            9 => format!("{result} {other} {gas} f4 6020 51 01"),
            10 => format!("{result} {other} {gas} fa"),
            11 | 12 => format!("6005 601b 60{value:02x} f0"),
            13 | 14 => format!("6000 6005 601b 60{value:02x} f5"),
            _ => format!("{other} ff"),
        };
        code += "01";
    }
    hex::decode((code + "6000 52 6020 6000 f3").replace(' ', "")).unwrap()
}

fn world(rng: &mut Rng) -> Vec<(Address, Account)> {
    let addresses = known_addresses();
    let accounts = addresses.iter().map(|own| {
        let (balance, nonce) = (rng.u64(..3), rng.u64(..3));
        let account = match rng.u8(..6) {
            _ if CONTRACTS.map(address).contains(own) => {
                Account { balance, nonce, code: program(rng, &addresses) }
            }
            _ if *own == address(CALLER) => Account { balance, nonce, ..Account::default() },
            0 | 1 => Account { balance: 1, ..Account::default() },
            2 => Account { nonce: 1, ..Account::default() },
            3 if *own == address(0xBB) => {
                Account { code: [&hex!("ef0100")[..], &[0xC1; 20]].concat(), ..Account::default() }
            }
            _ => Account::default(),
        };
        (*own, account)
    });
    accounts.filter(|(_, it)| it.balance + it.nonce > 0 || !it.code.is_empty()).collect()
}

/// What the call returns, unless it fails, and the gas that it uses.
fn with_whole_state(
    world: &[(Address, Account)],
    spec: SpecId,
    mut transaction: TxEnv,
) -> (Option<Bytes>, u64) {
    let mut state = CacheDB::new(EmptyDB::new());
    for (own, Account { balance, nonce, code }) in world {
        let code = match spec.is_enabled_in(SpecId::PRAGUE) {
            true => Bytecode::new_raw(code.clone().into()),
            false => Bytecode::new_legacy(code.clone().into()),
        };
        let info = AccountInfo::default().with_balance(wei(*balance)).with_nonce(*nonce);
        state.insert_account_info(*own, info.with_code(code));
        if CONTRACTS.map(address).contains(own) {
            state.insert_account_storage(*own, U256::ZERO, U256::ONE).unwrap();
        }
        transaction.nonce = if *own == transaction.caller { *nonce } else { transaction.nonce };
    }
    let context = Context::mainnet().with_db(state).with_cfg(CfgEnv::new_with_spec(spec));
    match context.build_mainnet().transact_one(transaction) {
        Ok(result @ ExecutionResult::Success { .. }) => {
            (result.output().cloned(), result.tx_gas_used())
        }
        Ok(result) => (None, result.tx_gas_used()),
        Err(_) => (None, 0),
    }
}

#[test]
fn the_list_has_every_fork_that_revm_has() {
    let all = (0..=u8::MAX).filter_map(SpecId::try_from_u8);
    assert_eq!(Vec::from_iter(all), FORKS.map(|(_, spec)| spec));
}

proptest! {
    #![proptest_config(cases(48))]

    #[test]
    fn loading_lazily_changes_no_result_and_no_gas(seed: u64) {
        let (scratch, mut rng) = (Scratch::new(), Rng::with_seed(seed));
        let (db, world, mut genesis) = (scratch.db(), world(&mut rng), Block::base_state(0));
        for (own, Account { balance, nonce, code }) in &world {
            genesis.account(*own).balance(wei(*balance)).nonce(*nonce).code(code.clone());
            if CONTRACTS.map(address).contains(own) {
                genesis.account(*own).storage(word(0), word(1));
            }
        }
        let later = (1..FORKS.len() as u64).map(|number| Block::new(number).timestamp(number));
        later.fold(db.transaction().apply(genesis.timestamp(0)), |all, it| all.apply(it)).commit().unwrap();
        let config = serde_json::Map::from_iter((0..).zip(FORKS).map(|(at, (key, _))| (key.into(), json!(at))));
        let chain = scratch.write("chain.json", json!({"config": config}).to_string());
        db.set_chain(&ChainSpec::read(chain).unwrap()).unwrap();

        let (snapshot, addresses) = (db.snapshot().unwrap(), known_addresses());
        for (block, (_, spec)) in (0..).zip(FORKS) {
            for _ in 0..if spec == SpecId::AMSTERDAM { 24 } else { 4 } {
                let to = match rng.u8(..8) {
                    0 | 1 => None,
                    2 => Some(addresses[rng.usize(..addresses.len())]),
                    _ => Some(address(CONTRACTS[rng.usize(..3)])),
                };
                let data = if to.is_none() { program(&mut rng, &addresses) } else { Vec::new() };
                // A tight limit shows a charge that was made for a wrong guess.
                let gas = if rng.bool() { rng.u64(20_000..300_000) } else { 2_000_000 };
                let (caller, value) = (address(CALLER), wei(rng.u64(..2)));
                let call = to.map_or_else(Call::default, Call::new).data(data.clone());
                let called = snapshot.archive().call(&call.caller(caller).value(value).gas(gas), block).unwrap();
                prop_assert!(!matches!(called.ending, Ending::Unknown(_)) && called.assumed_fork.is_none());

                let kind = to.map_or(TxKind::Create, TxKind::Call);
                let transaction =
                    TxEnv { caller, kind, value, gas_limit: gas, data: data.into(), ..TxEnv::default() };
                let expected = with_whole_state(&world, spec, transaction);
                prop_assert_eq!((called.output().cloned(), called.gas_used), expected, "{:?}", spec);
            }
        }
    }
}
