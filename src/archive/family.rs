//! The families of chains whose EVM differs from Ethereum's, and the ways in which each differs.
//!
//! A call on such a chain gets that chain's answer where blockseek can reproduce it. Otherwise it
//! fails with an error that names the difference, and it never gets Ethereum's answer instead.
//! `rules.rs` determines a block's family, and `block_env.rs` and `precompiles.rs` consult it while
//! a call runs. `docs/chains.md` has the same information as a table.

use alloy_primitives::{Address, address};
use revm::bytecode::opcode;
use revm::primitives::hardfork::SpecId;

use crate::chain::{OP_STACK, other_rules};
use crate::{Error, FullHeader, HeaderField};

/// The `miner` of Arbitrum's blocks. Its last bytes spell "sequencer".
const ARBITRUM_SEQUENCER: Address = address!("a4b000000000000000000073657175656e636572");
/// The first bytes of a Stylus program, which is WebAssembly and not EVM code.
pub(super) const STYLUS_PREFIX: [u8; 2] = [0xEF, 0xF0];
/// The first ArbOS version that has each of Ethereum's forks, newest first.
const ARBOS_FORKS: [(u64, SpecId); 4] =
    [(50, SpecId::OSAKA), (40, SpecId::PRAGUE), (20, SpecId::CANCUN), (11, SpecId::SHANGHAI)];
/// The first ArbOS version that has the P-256 precompile.
pub(super) const ARBOS_WITH_P256: u64 = 30;
/// The OP Stack's forks that adopt one of Ethereum's.
pub(super) const OP_STACK_FORKS: [(&str, SpecId); 5] = [
    ("bedrock", SpecId::MERGE),
    ("canyon", SpecId::SHANGHAI),
    ("ecotone", SpecId::CANCUN),
    ("isthmus", SpecId::PRAGUE),
    ("karst", SpecId::OSAKA),
];
/// Some forks of the OP Stack limit the input of the pairing and BLS precompiles. These are their
/// addresses, each with the longest input in bytes that every fork accepts.
const OP_STACK_INPUT_LIMITS: [(u32, usize); 4] =
    [(0x08, 57_600), (0x0C, 288_960), (0x0E, 278_784), (0x0F, 156_672)];
/// The address of the KZG point evaluation precompile (EIP-4844).
const KZG_ADDRESS: u32 = 0x0A;
/// The address of the P-256 precompile.
const P256_ADDRESS: u32 = 0x100;
/// Where Arbitrum's `mixHash` holds the Ethereum block number and the ArbOS version.
const L1_BLOCK_NUMBER_PLACE: usize = 1;
const ARBOS_VERSION_PLACE: usize = 2;

/// A group of chains whose EVMs differ from Ethereum's in the same ways.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Family {
    /// Ethereum, and any chain that is not known to differ from it.
    Ethereum,
    Clique,
    OpStack,
    Arbitrum,
    Bsc,
    Polygon,
}

/// The error for a call that cannot be reproduced. The text completes "the call cannot be run,
/// because".
pub(super) fn difference(difference: impl Into<String>) -> Error {
    Error::ChainDifference { difference: difference.into() }
}

/// An address as a number, if it is small enough to be a precompile's.
pub(super) fn small_number(address: Address) -> Option<u32> {
    let (high, low) = address.split_last_chunk()?;
    high.iter().all(|byte| *byte == 0).then(|| u32::from_be_bytes(*low))
}

/// Arbitrum packs three 64-bit numbers into a header's `mixHash`. Returns the one at `place`, which
/// counts from 0.
fn packed_number(header: &FullHeader, place: usize) -> Option<u64> {
    let (numbers, _) = header.bytes(HeaderField::MixHash)?.as_chunks();
    numbers.get(place).copied().map(u64::from_be_bytes)
}

pub(super) fn arbos_version(header: &FullHeader) -> Option<u64> {
    packed_number(header, ARBOS_VERSION_PLACE)
}

/// The Ethereum fork whose EVM this ArbOS version has.
pub(super) fn spec_of_arbos(version: u64) -> SpecId {
    let newest = ARBOS_FORKS.into_iter().find(|(first, _)| *first <= version);
    newest.map_or(SpecId::LONDON, |(_, spec)| spec)
}

/// The number of the Ethereum block at which an Arbitrum block was made. Blocks from before Nitro
/// have no ArbOS version, and their `mixHash` does not hold this number.
pub(super) fn l1_block_number(header: &FullHeader) -> Option<u64> {
    let stated = header.word(HeaderField::L1BlockNumber).map(|number| number.saturating_to());
    stated
        .or(packed_number(header, L1_BLOCK_NUMBER_PLACE)
            .filter(|_| arbos_version(header) > Some(0)))
}

impl Family {
    /// The family for one of the names in `chain::other_rules`.
    pub fn named(rules: Option<&str>) -> Self {
        match rules {
            Some(other_rules::OP_STACK) => Self::OpStack,
            Some(other_rules::ARBITRUM) => Self::Arbitrum,
            Some(other_rules::BSC) => Self::Bsc,
            Some(other_rules::BOR) => Self::Polygon,
            Some(other_rules::CLIQUE) => Self::Clique,
            _ => Self::Ethereum,
        }
    }

    /// Refines the family with a block's header. The fee recipient identifies a rollup whose id is
    /// not in the table of chains, and a zero difficulty shows that a Clique chain has moved to
    /// proof of stake.
    pub fn seen_in(self, header: &FullHeader) -> Self {
        let miner = header.bytes(HeaderField::Miner).map(Address::from_slice);
        let is_proof_of_stake = header.word(HeaderField::Difficulty).is_some_and(|it| it.is_zero());
        match self {
            Self::OpStack | Self::Arbitrum | Self::Bsc | Self::Polygon => self,
            _ if miner == Some(ARBITRUM_SEQUENCER) => Self::Arbitrum,
            _ if miner.is_some_and(|miner| OP_STACK.fee_vaults.contains(&miner)) => Self::OpStack,
            Self::Clique if is_proof_of_stake => Self::Ethereum,
            _ => self,
        }
    }

    /// Why an instruction's result on this chain cannot be reproduced, or `None` if it can.
    /// `pays_fees` says whether the call has a gas price above zero.
    pub fn instruction_difference(self, instruction: u8, pays_fees: bool) -> Option<&'static str> {
        Some(match (self, instruction) {
            (Self::Arbitrum, opcode::BLOCKHASH) => {
                "on Arbitrum, BLOCKHASH gives a value that ArbOS derives, and not a block's hash"
            }
            (Self::Arbitrum, opcode::BLOBBASEFEE) => "Arbitrum does not have BLOBBASEFEE",
            (Self::Arbitrum, opcode::GASPRICE) if pays_fees => {
                "on Arbitrum, GASPRICE gives a price that ArbOS sets"
            }
            (Self::Polygon, opcode::COINBASE) => {
                "on Polygon, COINBASE gives the block's producer, which its `miner` field does not name"
            }
            (Self::Polygon, opcode::BLOBHASH | opcode::BLOBBASEFEE) => {
                "Polygon took Cancun without BLOBHASH and BLOBBASEFEE"
            }
            (Self::Clique, opcode::COINBASE) => {
                "under Clique, COINBASE gives the block's signer, which its `miner` field does not name"
            }
            _ => return None,
        })
    }

    /// Why a call to the address `number` cannot be reproduced on this chain, or `None` if it can.
    /// The text completes "it calls the address, which".
    pub fn precompile_difference(
        self,
        number: u32,
        spec: SpecId,
        has_p256: Option<bool>,
    ) -> Option<&'static str> {
        Some(match (self, number) {
            (Self::Arbitrum, 0x64..=0x74 | 0xC8 | 0xC9 | 0xFF | 0xA_4B05) => {
                "is one of Arbitrum's own precompiles"
            }
            (Self::Arbitrum, KZG_ADDRESS) if spec == SpecId::CANCUN && has_p256 == Some(false) => {
                "is a precompile that Arbitrum did not add together with Cancun"
            }
            (Self::Arbitrum, 0x0B..=0x11) if spec == SpecId::PRAGUE => {
                "is a precompile that Arbitrum did not add together with Prague"
            }
            (Self::Bsc, 0x64..=0x69) => "is one of BNB Smart Chain's own precompiles",
            (Self::Polygon, KZG_ADDRESS) if spec.is_enabled_in(SpecId::CANCUN) => {
                "is the KZG precompile, which only some of Polygon's forks have"
            }
            (Self::OpStack, P256_ADDRESS) if has_p256.is_none() => {
                "is a precompile from the OP Stack's Fjord fork on, and the index cannot tell whether this block is under it (`ingest --chain` takes a genesis with `fjordTime`)"
            }
            (Self::Bsc, P256_ADDRESS) if has_p256.is_none() => {
                "is a precompile from BNB Smart Chain's Haber fork on, and the index cannot tell whether this block is under it (`ingest --chain` takes a genesis with `haberTime`)"
            }
            _ => return None,
        })
    }

    /// The longest input with which `precompile` is sure to behave as on Ethereum, or `None` if the
    /// chain has no limit of its own.
    pub fn input_limit(self, precompile: Address) -> Option<usize> {
        let number = small_number(precompile).filter(|_| self == Self::OpStack)?;
        OP_STACK_INPUT_LIMITS.into_iter().find(|(known, _)| *known == number).map(|(_, most)| most)
    }
}
