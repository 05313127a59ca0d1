//! Works out which rules a block is executed under, from the index's fork schedule and the block's
//! header.
//!
//! [`Schedule`] is built once for a load, and gives the [`Rules`] of each block, which configure
//! alloy-evm. A chain whose rules are not Ethereum's is refused, and so is a header whose fields
//! contradict the schedule.

use alloy_consensus::Header;
use alloy_eips::eip6110::MAINNET_DEPOSIT_CONTRACT_ADDRESS;
use alloy_eips::eip7840::BlobParams;
use alloy_evm::EvmEnv;
use alloy_evm::eth::spec::EthExecutorSpec;
use alloy_hardforks::{EthereumHardfork, EthereumHardforks, ForkCondition};
use alloy_primitives::{Address, B256, b256};
use revm::primitives::hardfork::SpecId;

use super::Rejection;
use crate::chain::networks::{NETWORKS, Network, usual_blobs};
use crate::chain::schedule;
use crate::revm::SPECS;
use crate::schema::header::forks;
use crate::{Activation, Error, Fork, HeaderField, Result, Snapshot};

/// The `mixHash` of every block under IBFT and QBFT.
const BFT_MIX_HASH: B256 =
    b256!("63746963616c2062797a616e74696e65206661756c7420746f6c6572616e6365");
/// Clique's extra data has 32 free bytes and a signature. Ethereum allows 32 in all.
const CLIQUE_EXTRA_DATA: usize = 32 + 65;

/// A fork that added a field to the header, with that field and a test for its presence.
type AddedField = (SpecId, HeaderField, fn(&Header) -> bool);
const ADDED_FIELDS: [AddedField; 5] = [
    (SpecId::LONDON, HeaderField::BaseFeePerGas, |it| it.base_fee_per_gas.is_some()),
    (SpecId::SHANGHAI, HeaderField::WithdrawalsRoot, |it| it.withdrawals_root.is_some()),
    (SpecId::CANCUN, HeaderField::ParentBeaconBlockRoot, |it| {
        it.parent_beacon_block_root.is_some()
    }),
    (SpecId::PRAGUE, HeaderField::RequestsHash, |it| it.requests_hash.is_some()),
    (SpecId::AMSTERDAM, HeaderField::BlockAccessListHash, |it| it.block_access_list_hash.is_some()),
];

/// The message that refuses a chain whose rules have this name.
pub(super) fn other_rules_cause(name: &str) -> String {
    format!(
        "the chain runs under the rules of {name}, and blockseek executes only Ethereum's; load traces of it instead, or follow a node that has a tracer"
    )
}

/// A chain's rules over time.
pub(crate) struct Schedule {
    pub chain_id: u64,
    forks: Vec<Fork>,
    /// The forks that change execution, newest first.
    specs: Vec<(Activation, SpecId)>,
    deposit_contract: Address,
}

impl Schedule {
    /// Loads the index's schedule. Fails if the chain's id is unknown, or its rules are not
    /// Ethereum's. `stated_id` is the chain id that the source of the blocks states, if it states
    /// one.
    pub fn of(snapshot: &Snapshot, stated_id: Option<u64>) -> Result<Self> {
        let known_id = snapshot.meta.chain_id.or(stated_id);
        let stored = forks::load(&snapshot.txn, known_id)?;
        if let Some(name) = stored.other_rules() {
            return Err(Error::invalid(format!(
                "blocks cannot be executed: {}",
                other_rules_cause(name)
            )));
        }
        let chain_id = known_id.or_else(|| id_by_genesis(snapshot)).ok_or_else(|| {
            Error::invalid(
                "blocks cannot be executed: the index does not know its chain id; give --chain with the network's name or its genesis file",
            )
        })?;
        let forks = schedule::built_in(Some(chain_id), &stored.forks).unwrap_or(stored.forks);
        let specs = SPECS.into_iter().rev().filter_map(|(name, spec)| {
            schedule::find(&forks, name).map(|fork| (fork.activation, spec))
        });
        let stated = stored.params.deposit_contract.and_then(|text| text.parse().ok());
        let built_in = Network::of(Some(chain_id)).map(|network| network.deposit_contract);
        let deposit_contract = stated.or(built_in).unwrap_or(MAINNET_DEPOSIT_CONTRACT_ADDRESS);
        Ok(Self { chain_id, specs: specs.collect(), forks, deposit_contract })
    }

    /// The rules for the block with this header. It also recognises, and refuses, the headers of
    /// proof-of-authority chains.
    pub(super) fn rules(&self, header: &Header) -> Result<Rules, Rejection> {
        if header.mix_hash == BFT_MIX_HASH {
            return Err(Rejection::Invalid(other_rules_cause("QBFT or IBFT")));
        }
        let difficulty = header.difficulty.saturating_to::<u8>();
        if matches!(difficulty, 1 | 2) && header.extra_data.len() >= CLIQUE_EXTRA_DATA {
            return Err(Rejection::Invalid(other_rules_cause("Clique, or of a chain like it")));
        }
        // A genesis may give only a total difficulty for the merge. A merged block is recognised by
        // its difficulty of zero instead.
        let is_merged = header.difficulty.is_zero();
        let has_come = |activation| match activation {
            Activation::Block(first) => first <= header.number,
            Activation::TotalDifficulty(_) => is_merged,
            // Every fork that has a time came after the merge.
            Activation::Time(start) => is_merged && start <= header.timestamp,
        };
        let spec = if self.forks.is_empty() {
            // Development nodes often state no forks. Use the oldest fork that has all of the
            // header's fields.
            ADDED_FIELDS.iter().rfind(|(_, _, is_in)| is_in(header)).map(|(spec, ..)| *spec)
        } else {
            self.specs.iter().find(|(activation, _)| has_come(*activation)).map(|(_, spec)| *spec)
        };
        let spec = match spec.unwrap_or(SpecId::FRONTIER) {
            SpecId::LONDON if is_merged => SpecId::MERGE,
            spec => spec,
        };
        let is_dao_fork = |fork: &Fork| {
            fork.activation == Activation::Block(header.number) && fork.name == "daofork"
        };
        let rules = Rules {
            spec,
            is_merged,
            is_dao_fork: self.forks.iter().any(is_dao_fork),
            blobs: self.blob_params(spec, has_come),
            chain_id: self.chain_id,
            deposit_contract: self.deposit_contract,
        };
        rules.check_fields(header).map(|()| rules)
    }

    /// The blob limits of the newest active fork that has any, or `None` before Cancun. That
    /// includes the forks that change nothing but these limits (BPO forks).
    fn blob_params(
        &self,
        spec: SpecId,
        has_come: impl Fn(Activation) -> bool,
    ) -> Option<BlobParams> {
        let usual = match spec {
            _ if !spec.is_enabled_in(SpecId::CANCUN) => return None,
            SpecId::CANCUN => BlobParams::cancun(),
            SpecId::PRAGUE => BlobParams::prague(),
            _ => BlobParams::osaka(),
        };
        let mut come = self.forks.iter().rev().filter(|fork| has_come(fork.activation));
        // A fork whose limits the schedule leaves out has mainnet's.
        let limits = come.find_map(|fork| fork.blobs.or_else(|| usual_blobs(&fork.name)));
        Some(limits.map_or(usual, |limits| BlobParams {
            target_blob_count: limits.target,
            max_blob_count: limits.max,
            update_fraction: limits.base_fee_update_fraction.max(1).into(),
            max_blobs_per_tx: match spec.is_enabled_in(SpecId::OSAKA) {
                true => usual.max_blobs_per_tx,
                false => limits.max,
            },
            ..usual
        }))
    }
}

/// Recognises a public network by the hash of block 0. Mainnet's genesis is often published without
/// a `config`, and so without a chain id.
fn id_by_genesis(snapshot: &Snapshot) -> Option<u64> {
    let hash = snapshot.full_header(0).ok()?.hash_of(HeaderField::Hash)?;
    NETWORKS.iter().find(|network| network.genesis_hash == hash).map(|network| network.id)
}

/// The rules of one block.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rules {
    pub spec: SpecId,
    /// Whether the block has a difficulty of zero, in which case no block reward is paid.
    is_merged: bool,
    /// Whether this is the one block in which the DAO's ether is moved.
    pub is_dao_fork: bool,
    blobs: Option<BlobParams>,
    chain_id: u64,
    deposit_contract: Address,
}

impl Rules {
    /// The fork's name in a schedule.
    pub fn name(&self) -> &'static str {
        SPECS.iter().rfind(|(_, spec)| *spec == self.spec).map_or("frontier", |(name, _)| name)
    }

    /// Checks that the header has exactly the fields of its fork. This detects at once a schedule
    /// that is wrong about a recent fork.
    fn check_fields(&self, header: &Header) -> Result<(), Rejection> {
        let wrong = |what: String| {
            Rejection::Mismatch(format!(
                "the fork schedule puts it under {}, but its header {what}; give the right schedule with --chain",
                self.name()
            ))
        };
        for (spec, field, is_in) in ADDED_FIELDS {
            if is_in(header) != self.spec.is_enabled_in(spec) {
                let verb = if is_in(header) { "has" } else { "lacks" };
                return Err(wrong(format!("{verb} `{}`", field.name())));
            }
        }
        if self.spec.is_enabled_in(SpecId::MERGE) && !self.is_merged {
            return Err(wrong("has a difficulty".into()));
        }
        Ok(())
    }

    pub fn evm_env(&self, header: &Header) -> EvmEnv {
        let mut env = EvmEnv::for_eth_block(header, self, self.chain_id, self.blobs);
        // alloy-evm infers the merge's EVM from the lack of rewards, but a development node pays
        // none under older forks either.
        if env.cfg_env.spec != self.spec {
            env.cfg_env.set_spec_and_mainnet_gas_params(self.spec);
        }
        env
    }
}

/// Describes the rules to alloy-evm. They are for one block only, so each fork is reported either
/// as active since the genesis or as never active.
impl EthereumHardforks for Rules {
    fn ethereum_fork_activation(&self, fork: EthereumHardfork) -> ForkCondition {
        use EthereumHardfork::*;
        let since =
            |spec, start| if self.spec.is_enabled_in(spec) { start } else { ForkCondition::Never };
        let (by_block, by_time) = (ForkCondition::Block(0), ForkCondition::Timestamp(0));
        match fork {
            Frontier => by_block,
            Homestead => since(SpecId::HOMESTEAD, by_block),
            Tangerine => since(SpecId::TANGERINE, by_block),
            SpuriousDragon => since(SpecId::SPURIOUS_DRAGON, by_block),
            Byzantium => since(SpecId::BYZANTIUM, by_block),
            Constantinople | Petersburg => since(SpecId::PETERSBURG, by_block),
            Istanbul => since(SpecId::ISTANBUL, by_block),
            Berlin => since(SpecId::BERLIN, by_block),
            London => since(SpecId::LONDON, by_block),
            Paris if self.is_merged => by_block,
            Shanghai => since(SpecId::SHANGHAI, by_time),
            Cancun => since(SpecId::CANCUN, by_time),
            Prague => since(SpecId::PRAGUE, by_time),
            Osaka => since(SpecId::OSAKA, by_time),
            Amsterdam => since(SpecId::AMSTERDAM, by_time),
            // alloy-evm would move the DAO's ether after the transactions. `evm` does it before
            // them, as geth does.
            _ => ForkCondition::Never,
        }
    }
}

impl EthExecutorSpec for Rules {
    fn deposit_contract_address(&self) -> Option<Address> {
        Some(self.deposit_contract)
    }
}
