//! Builds chains of signed blocks. The whole state is in revm's own memory database, and is copied
//! after each block, so it shares nothing with blockseek's caches, batches and root computation.

use std::collections::BTreeMap;
use std::ops::RangeBounds;

use alloy_consensus::crypto::secp256k1::sign_message;
use alloy_consensus::proofs::{
    calculate_ommers_root, calculate_receipt_root, calculate_transaction_root,
    calculate_withdrawals_root,
};
use alloy_consensus::transaction::{Recovered, SignerRecoverable};
use alloy_consensus::{BlockBody, Header, SignableTransaction, TxEnvelope, TxLegacy, TxReceipt};
use alloy_eips::eip4895::{Withdrawal, Withdrawals};
use alloy_eips::eip7840::BlobParams;
use alloy_evm::block::BlockExecutor;
use alloy_evm::eth::receipt_builder::AlloyReceiptBuilder;
use alloy_evm::eth::spec::EthExecutorSpec;
use alloy_evm::eth::{EthBlockExecutionCtx, EthBlockExecutor};
use alloy_evm::{EthEvmFactory, EvmEnv, EvmFactory};
use alloy_hardforks::EthereumHardfork::{self, *};
use alloy_hardforks::{EthereumHardforks, ForkCondition};
use alloy_primitives::{B256, Bloom, Bytes, KECCAK256_EMPTY, TxKind, U256, hex};
use alloy_trie::TrieAccount;
use alloy_trie::root::{state_root_unhashed, storage_root_unhashed};
use blockseek::{Address, Audit, Snapshot};
use fastrand::Rng;
use revm::database::{CacheState, InMemoryDB, State};
use revm::state::{AccountInfo, Bytecode};
use serde_json::{Value, json};

use crate::support::{address, all, word};

pub type Block = alloy_consensus::Block<TxEnvelope>;

pub const CHAIN_ID: u64 = 7007;
const GENESIS_TIME: u64 = 1_700_000_000;
const SECRET: B256 = B256::repeat_byte(7);

/// Stores its second word under its first, or without data destroys itself.
pub const STORE: Address = Address::repeat_byte(0xC1);
const STORE_CODE: &[u8] = &hex!("3615600d5760203560003555005b33ff");
const DEPLOY_STORE: &[u8] = &hex!("6f3615600d5760203560003555005b33ff60005260106010f3");
/// Deploys its call data with `CREATE2`.
const FACTORY: Address = Address::repeat_byte(0xC2);
/// Stores the hash of the block in its first word under that number, and logs the number.
pub const HASHES: Address = Address::repeat_byte(0xC3);
/// Returns the gas that a call to the address in its first word costs.
pub const METER: Address = Address::repeat_byte(0xC4);
/// Loops until its gas is gone.
pub const SPINNER: Address = Address::repeat_byte(0xC5);
const CONTRACTS: [(Address, &[u8]); 5] = [
    (STORE, STORE_CODE),
    (FACTORY, &hex!("366000600037600036600034f500")),
    (HASHES, &hex!("600035406000355560003560006000a100")),
    (METER, &hex!("5a600060006000600060006000356000f1505a900360005260206000f3")),
    (SPINNER, &hex!("5b600056")),
];
/// The genesis lists it with nothing in it.
pub const EMPTY: Address = Address::repeat_byte(0xE0);

const FORKS: [(EthereumHardfork, &[&str]); 14] = [
    (Homestead, &["homesteadBlock"]),
    (Tangerine, &["eip150Block"]),
    (SpuriousDragon, &["eip155Block", "eip158Block"]),
    (Byzantium, &["byzantiumBlock"]),
    (Petersburg, &["constantinopleBlock", "petersburgBlock"]),
    (Istanbul, &["istanbulBlock"]),
    (Berlin, &["berlinBlock"]),
    (London, &["londonBlock"]),
    (Paris, &[]),
    (Shanghai, &["shanghaiTime"]),
    (Cancun, &["cancunTime"]),
    (Prague, &["pragueTime"]),
    (Osaka, &["osakaTime"]),
    (Amsterdam, &["amsterdamTime"]),
];

fn time_of(block: u64) -> u64 {
    GENESIS_TIME + 12 * block
}

/// The first block of each of [`FORKS`], as far as the chain has them.
#[derive(Clone)]
pub struct Forks(Vec<u64>);

impl Forks {
    /// Every fork up to `last` holds from the genesis on.
    pub fn up_to(last: EthereumHardfork) -> Self {
        Self(vec![0; FORKS.iter().position(|(fork, _)| *fork == last).map_or(0, |place| place + 1)])
    }

    /// From Frontier to Amsterdam, with a new fork after every `blocks` blocks.
    pub fn every(blocks: u64) -> Self {
        Self((1..=FORKS.len() as u64).map(|place| place * blocks).collect())
    }

    fn config(&self) -> Value {
        let mut config = json!({"chainId": CHAIN_ID});
        for ((fork, keys), block) in FORKS.iter().zip(&self.0) {
            for key in *keys {
                config[key] = json!(if key.ends_with("Time") { time_of(*block) } else { *block });
            }
            if *fork == Paris {
                config["terminalTotalDifficulty"] = json!(block * 0x20000);
            }
        }
        config
    }

    fn has(&self, fork: EthereumHardfork, block: u64) -> bool {
        self.ethereum_fork_activation(fork).active_at_timestamp_or_number(time_of(block), block)
    }
}

impl EthereumHardforks for Forks {
    fn ethereum_fork_activation(&self, fork: EthereumHardfork) -> ForkCondition {
        let fork = if fork == Constantinople { Petersburg } else { fork };
        match FORKS.iter().zip(&self.0).find(|((known, _), _)| *known == fork) {
            Some(((_, [key]), block)) if key.ends_with("Time") => {
                ForkCondition::Timestamp(time_of(*block))
            }
            Some((_, block)) => ForkCondition::Block(*block),
            None => ForkCondition::Never,
        }
    }
}

impl EthExecutorSpec for Forks {
    fn deposit_contract_address(&self) -> Option<Address> {
        None
    }
}

/// A transaction from the one account that has a key.
#[derive(Clone, Default)]
pub struct Call {
    pub to: Option<Address>,
    pub value: u64,
    pub data: Vec<u8>,
}

pub fn pay(to: Address, value: u64) -> Call {
    Call { to: Some(to), value, data: Vec::new() }
}

pub fn call(to: Address, words: &[u64]) -> Call {
    Call { to: Some(to), value: 0, data: words.iter().flat_map(|it| word(*it).0).collect() }
}

pub fn sign(nonce: u64, gas_limit: u64, call: &Call) -> TxEnvelope {
    let transaction = TxLegacy {
        chain_id: None,
        nonce,
        gas_price: 10,
        gas_limit,
        to: call.to.map_or(TxKind::Create, TxKind::Call),
        value: U256::from(call.value),
        input: call.data.clone().into(),
    };
    let signature = sign_message(SECRET, transaction.signature_hash()).unwrap();
    transaction.into_signed(signature).into()
}

pub fn sender() -> Address {
    sign(0, 0, &Call::default()).recover_signer().unwrap()
}

#[derive(Clone, PartialEq)]
pub struct Account {
    pub balance: U256,
    nonce: u64,
    code_hash: B256,
    storage: BTreeMap<B256, B256>,
}

impl Account {
    fn is_empty(&self) -> bool {
        (self.balance, self.nonce, self.code_hash) == (U256::ZERO, 0, KECCAK256_EMPTY)
            && self.storage.is_empty()
    }
}

pub struct Chain {
    forks: Forks,
    /// A `State` cannot be shared between threads, so only its contents are kept between blocks.
    cache: CacheState,
    pub genesis: Value,
    /// From block 0 on.
    pub blocks: Vec<Block>,
    /// The state trie after each block, empty accounts included.
    pub worlds: Vec<BTreeMap<Address, Account>>,
}

impl Chain {
    pub fn new(forks: Forks) -> Self {
        let (mut state, mut alloc) = (CacheState::new(), json!({}));
        let accounts = [(sender(), U256::from(u128::MAX), &[][..]), (EMPTY, U256::ZERO, &[])];
        for (address, balance, code) in
            accounts.into_iter().chain(CONTRACTS.map(|(at, code)| (at, U256::ZERO, code)))
        {
            alloc[address.to_string()] =
                json!({"balance": balance.to_string(), "code": hex::encode_prefixed(code)});
            let info = AccountInfo::from_bytecode(Bytecode::new_legacy(Bytes::from(code)));
            state.insert_account(address, AccountInfo { balance, nonce: 0, ..info });
        }
        let mut chain = Self {
            forks,
            cache: state,
            genesis: Value::Null,
            blocks: Vec::new(),
            worlds: Vec::new(),
        };
        let header = Header { beneficiary: Address::ZERO, ..chain.next_header() };
        chain.genesis = json!({
            "config": chain.forks.config(), "alloc": alloc, "timestamp": header.timestamp, "baseFeePerGas": 7,
            "gasLimit": header.gas_limit, "difficulty": header.difficulty.to_string(),
        });
        let withdrawals = header.withdrawals_root.map(|_| Withdrawals::default());
        chain.seal(header, BlockBody { withdrawals, ..BlockBody::default() });
        chain
    }

    /// Few addresses and slots are used, so that the blocks often undo and redo each other's work.
    pub fn random(seed: u64, forks: Forks, blocks: u64) -> Self {
        let (mut chain, rng) = (Self::new(forks), &mut Rng::with_seed(seed));
        (0..blocks).for_each(|_| chain.mine_random(rng));
        chain
    }

    pub fn mine_random(&mut self, rng: &mut Rng) {
        let (number, child) =
            (self.blocks.len() as u64, FACTORY.create2_from_code(B256::ZERO, DEPLOY_STORE));
        let random_call = |rng: &mut Rng| {
            let (store, someone) = ([STORE, child][rng.usize(..2)], address(0xE0 + rng.u8(..6)));
            match rng.u8(..16) {
                0..4 => pay(someone, 0),
                4 => pay(someone, rng.u64(1..9)),
                5..10 => call(store, &[rng.u64(..4), rng.u64(..3)]),
                10 => pay(store, rng.u64(..2)),
                11 | 12 => {
                    Call { to: Some(FACTORY), value: rng.u64(..2), data: DEPLOY_STORE.into() }
                }
                13 => call(HASHES, &[rng.u64(..=number)]),
                // Before EIP-161, these leave an empty account, and one with nothing but storage.
                14 => Call::default(),
                _ => Call { data: hex!("6001600155").into(), ..Call::default() },
            }
        };
        let calls: Vec<Call> = (0..rng.u8(..6)).map(|_| random_call(rng)).collect();
        let extra = rng.bool().then(|| (address(0xE0 + rng.u8(..6)), rng.u64(..2)));
        self.mine_with(&calls, extra);
    }

    pub fn mine(&mut self, calls: &[Call]) {
        self.mine_with(calls, None);
    }

    /// `extra` is an uncle's miner before the merge, and a withdrawal in gwei from Shanghai on.
    pub fn mine_with(&mut self, calls: &[Call], extra: Option<(Address, u64)>) {
        let (mut header, nonce) =
            (self.next_header(), self.worlds.last().unwrap()[&sender()].nonce);
        let uncle = |(beneficiary, _)| Header {
            beneficiary,
            number: header.number - 1,
            ..Header::default()
        };
        let withdrawal =
            |(address, amount)| Withdrawal { address, amount, ..Withdrawal::default() };
        let body = BlockBody {
            transactions: (nonce..)
                .zip(calls)
                .map(|(nonce, call)| sign(nonce, 2_000_000, call))
                .collect(),
            ommers: Vec::from_iter(extra.filter(|_| !header.difficulty.is_zero()).map(uncle)),
            withdrawals: header
                .withdrawals_root
                .map(|_| Withdrawals(Vec::from_iter(extra.map(withdrawal)))),
        };
        let context = EthBlockExecutionCtx {
            parent_hash: header.parent_hash,
            parent_beacon_block_root: header.parent_beacon_block_root,
            ommers: &body.ommers,
            withdrawals: body.withdrawals.as_ref().map(|it| it.0.clone().into()),
            extra_data: Bytes::new(),
            tx_count_hint: None,
            slot_number: header.slot_number,
        };
        let env = EvmEnv::for_eth_block(&header, &self.forks, CHAIN_ID, Some(BlobParams::cancun()));
        let hashes = self.blocks.iter().map(|block| (block.number, block.hash_slow()));
        let mut ancestors = InMemoryDB::default();
        ancestors
            .cache
            .block_hashes
            .extend(hashes.map(|(number, hash)| (U256::from(number), hash)));
        let before = std::mem::take(&mut self.cache);
        let mut state =
            State::builder().with_database(ancestors).with_cached_prestate(before).build();
        let evm = EthEvmFactory::default().create_evm(&mut state, env);
        let executor =
            EthBlockExecutor::new(evm, context, &self.forks, AlloyReceiptBuilder::default());
        let from = sender();
        let result = executor
            .execute_block(body.transactions.iter().map(|it| Recovered::new_unchecked(it, from)))
            .unwrap();
        header.gas_used = result.gas_used;
        header.receipts_root = calculate_receipt_root(&result.receipts);
        header.logs_bloom =
            result.receipts.iter().fold(Bloom::ZERO, |bloom, receipt| bloom | receipt.bloom());
        header.requests_hash = header.requests_hash.map(|_| result.requests.requests_hash());
        self.cache = state.cache;
        self.seal(header, body);
    }

    fn next_header(&self) -> Header {
        let number = self.blocks.len() as u64;
        let has = |fork| self.forks.has(fork, number);
        Header {
            number,
            parent_hash: self.blocks.last().map_or(B256::ZERO, |parent| parent.hash_slow()),
            beneficiary: address(0xB0 + number as u8 % 3),
            difficulty: U256::from(if has(Paris) { 0 } else { 0x20000 }),
            gas_limit: 1 << 40,
            timestamp: time_of(number),
            base_fee_per_gas: has(London).then_some(7),
            withdrawals_root: has(Shanghai).then_some(B256::ZERO),
            blob_gas_used: has(Cancun).then_some(0),
            excess_blob_gas: has(Cancun).then_some(0),
            parent_beacon_block_root: has(Cancun).then_some(B256::ZERO),
            requests_hash: has(Prague).then_some(alloy_eips::eip7685::EMPTY_REQUESTS_HASH),
            block_access_list_hash: has(Amsterdam).then_some(B256::ZERO),
            slot_number: has(Amsterdam).then_some(number),
            ..Header::default()
        }
    }

    fn seal(&mut self, mut header: Header, body: BlockBody<TxEnvelope>) {
        let copy = |(address, plain): (Address, &revm::database::PlainAccount)| {
            let live = plain.storage.iter().filter(|(_, value)| !value.is_zero());
            let storage =
                live.map(|(slot, value)| (B256::from(*slot), B256::from(*value))).collect();
            let AccountInfo { balance, nonce, code_hash, .. } = plain.info;
            (address, Account { balance, nonce, code_hash, storage })
        };
        let world: BTreeMap<_, _> = self.cache.trie_account().into_iter().map(copy).collect();
        header.state_root = state_root_unhashed(world.iter().map(|(address, account)| {
            let storage_root = storage_root_unhashed(
                account.storage.iter().map(|(slot, value)| (*slot, (*value).into())),
            );
            let Account { balance, nonce, code_hash, .. } = *account;
            (*address, TrieAccount { nonce, balance, storage_root, code_hash })
        }));
        let block = with_body(header, body);
        self.worlds.push(world);
        self.blocks.push(block);
    }

    pub fn slice(&self, blocks: impl RangeBounds<usize>) -> &[Block] {
        &self.blocks[(blocks.start_bound().cloned(), blocks.end_bound().cloned())]
    }

    pub fn rlp(&self, blocks: impl RangeBounds<usize>) -> Vec<u8> {
        self.slice(blocks).iter().flat_map(alloy_rlp::encode).collect()
    }

    /// Compares every block that the index keeps: its accounts and slots, state root and body.
    #[track_caller]
    pub fn assert_indexed(&self, snapshot: &Snapshot) {
        let status = snapshot.status().unwrap();
        assert_eq!((status.gaps, status.doubts), (0, 0));
        for number in status.oldest_block.unwrap()..=status.head.unwrap() {
            let (block, mut world) =
                (&self.blocks[number as usize], self.worlds[number as usize].clone());
            world.retain(|_, account| !account.is_empty());
            let read = |(address, account): (Address, blockseek::Account)| {
                let slots = all(snapshot.slots(address, number)).into_iter();
                let storage = slots.map(|(slot, shown)| (slot, shown.value.unwrap())).collect();
                let (balance, nonce) = (account.balance.unwrap(), account.nonce.unwrap());
                (
                    address,
                    Account { balance, nonce, code_hash: account.code_hash.unwrap(), storage },
                )
            };
            let found: BTreeMap<_, _> =
                all(snapshot.accounts(number)).into_iter().map(read).collect();
            assert!(found == world, "the state after block {number} differs");
            let root = snapshot.audit(&Audit::new().at(number)).unwrap().root;
            assert_eq!(root, Some(block.state_root), "block {number}");
            if Some(number) != status.base_block {
                let hashes = block.body.transactions.iter().map(|it| *it.tx_hash()).collect();
                assert_eq!(snapshot.transaction_hashes(number).unwrap(), Some(hashes));
                assert_eq!(
                    snapshot.block_size(number).unwrap(),
                    Some(alloy_rlp::encode(block).len() as u32)
                );
                assert_eq!(snapshot.header(number).unwrap().hash, Some(block.hash_slow()));
                assert!(snapshot.full_header(number).unwrap().is_whole());
            }
        }
    }
}

/// Makes the header's roots fit the body.
pub fn with_body(mut header: Header, body: BlockBody<TxEnvelope>) -> Block {
    header.transactions_root = calculate_transaction_root(&body.transactions);
    header.ommers_hash = calculate_ommers_root(&body.ommers);
    header.withdrawals_root = body.withdrawals.as_ref().map(|it| calculate_withdrawals_root(it));
    body.into_block(header)
}
