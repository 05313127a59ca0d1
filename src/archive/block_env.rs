//! Loads each field of the block's header into the EVM when an instruction is about to read it.
//!
//! A call therefore fails for an unknown header field only if it reads that field. A field is taken
//! from the call's block overrides first, then from the index, and then from the node, if there is
//! one. The inspector in `inspector.rs` calls this for instructions, and `run.rs` for the fees that
//! are checked before the first instruction.
//!
//! Reading a field also sets `CallState::first_header_field_read`, from which `history.rs` learns
//! that the call's outcome may differ at every block.

use alloy_primitives::{Address, B256, U256};
use revm::bytecode::opcode;
use revm::context_interface::block::BlobExcessGasAndPrice;
use revm::primitives::hardfork::SpecId;

use super::family::{self, Family, difference};
use super::state::CallState;
use crate::{Error, FullHeader, HeaderField, Result};

/// The blob price grows exponentially with the excess blob gas divided by the update fraction. From
/// this ratio on, the price counts as unknown, because computing it could overflow 128 bits.
const BLOB_EXPONENT_LIMIT: u64 = 40;
/// An update fraction must be below this, for the same reason. Mainnet's are below 2^24.
const BLOB_FRACTION_LIMIT: u64 = 1 << 32;

impl CallState<'_> {
    /// Applies `read` to the index's header of the block. If that gives `None` and there is a node,
    /// applies it to the node's header.
    fn in_header<T>(&self, read: impl Fn(&FullHeader) -> Option<T>) -> Result<Option<T>> {
        match read(&self.header) {
            None if self.archive.remote.is_some() => {
                Ok(read(&self.archive.full_header(self.block)?))
            }
            own => Ok(own),
        }
    }

    fn unknown(&self, name: &str) -> Error {
        Error::unknown(format!("the {name} of block {}", self.block))
    }

    /// Returns a header field or its override, and records that the call has read the header.
    fn header_word(&mut self, field: HeaderField) -> Result<U256> {
        self.first_header_field_read.get_or_insert(field.name());
        match self.call.block.word(field) {
            Some(overridden) => Ok(overridden),
            None => self.in_header(|it| it.word(field))?.ok_or_else(|| self.unknown(field.name())),
        }
    }

    /// The result of NUMBER. On Arbitrum, that is the number of an Ethereum block, not the chain's
    /// own.
    fn number(&mut self) -> Result<u64> {
        self.first_header_field_read.get_or_insert("number");
        match self.call.block.number {
            None if self.rules.family == Family::Arbitrum => self
                .in_header(family::l1_block_number)?
                .ok_or_else(|| self.unknown(HeaderField::L1BlockNumber.name())),
            overridden => Ok(overridden.unwrap_or(self.block)),
        }
    }

    /// The result of the opcode that was DIFFICULTY, and became PREVRANDAO at the merge. Chains
    /// that never had a merge adopted the later forks without that change, and their headers still
    /// have a difficulty.
    fn difficulty_or_randomness(&mut self) -> Result<U256> {
        let has_difficulty = match self.rules.family {
            Family::Arbitrum => return Ok(U256::ONE),
            Family::Bsc | Family::Polygon => true,
            _ if !self.rules.has(SpecId::MERGE) => true,
            _ => self.in_header(|it| it.word(HeaderField::Difficulty))? > Some(U256::ZERO),
        };
        self.header_word(if has_difficulty {
            HeaderField::Difficulty
        } else {
            HeaderField::MixHash
        })
    }

    /// The price of blob gas (EIP-4844), which BLOBBASEFEE returns.
    fn blob_price(&mut self) -> Result<u128> {
        // As in geth, a call that offers nothing for its blobs sees a price of zero.
        if self.call.max_blob_fee == Some(0) {
            return Ok(0);
        }
        if let Some(overridden) = self.call.block.blob_base_fee {
            return Ok(overridden);
        }
        // The OP Stack has no blobs, so their price stays at its minimum.
        let excess = match self.rules.family {
            Family::OpStack => 0,
            _ => self.header_word(HeaderField::ExcessBlobGas)?.saturating_to(),
        };
        if excess == 0 {
            return Ok(1);
        }
        let fraction = self
            .in_header(|header| self.schedule.blob_fraction(header, self.block, self.rules))?
            .filter(|it| (1..BLOB_FRACTION_LIMIT).contains(it) && excess / it < BLOB_EXPONENT_LIMIT)
            .ok_or_else(|| Error::unknown(format!("the price of blobs at block {}", self.block)))?;
        Ok(BlobExcessGasAndPrice::new(excess, fraction).blob_gasprice)
    }

    pub fn load_blob_price(&mut self) -> Result<()> {
        let price = BlobExcessGasAndPrice { excess_blob_gas: 0, blob_gasprice: self.blob_price()? };
        self.env.blob_excess_gas_and_price = Some(price);
        Ok(())
    }

    pub fn load_base_fee(&mut self) -> Result<()> {
        self.env.basefee = self.header_word(HeaderField::BaseFeePerGas)?.saturating_to();
        Ok(())
    }

    /// Loads into `env` the header field that `instruction` reads, if it reads one. Fails if that
    /// field is unknown, or if the instruction's result on this chain cannot be reproduced.
    pub fn load_for(&mut self, instruction: u8) -> Result<()> {
        let pays_fees = self.fees().0 > 0;
        // With an overridden miner, COINBASE has a known result on every chain.
        let is_overridden =
            instruction == opcode::COINBASE && self.call.block.word(HeaderField::Miner).is_some();
        let why = self.rules.family.instruction_difference(instruction, pays_fees);
        if let Some(why) = why.filter(|_| !is_overridden) {
            return Err(difference(why));
        }
        match instruction {
            // BLOCKHASH needs the current number to decide which blocks are within its reach.
            opcode::NUMBER | opcode::BLOCKHASH => self.env.number = U256::from(self.number()?),
            opcode::COINBASE => {
                self.env.beneficiary =
                    Address::from_word(self.header_word(HeaderField::Miner)?.into())
            }
            opcode::TIMESTAMP => self.env.timestamp = self.header_word(HeaderField::Timestamp)?,
            opcode::DIFFICULTY => {
                self.env.difficulty = self.difficulty_or_randomness()?;
                self.env.prevrandao = Some(self.env.difficulty.into());
            }
            opcode::GASLIMIT => {
                self.env.gas_limit = self.header_word(HeaderField::GasLimit)?.saturating_to()
            }
            opcode::BLOBBASEFEE if self.rules.has(SpecId::CANCUN) => self.load_blob_price()?,
            opcode::SLOTNUM if self.rules.has(SpecId::AMSTERDAM) => {
                self.env.slot_num = self.header_word(HeaderField::SlotNumber)?.saturating_to()
            }
            _ => {}
        }
        Ok(())
    }

    /// The result of BLOCKHASH for `block`. The hash comes from that block's header, or else from
    /// the parent hash in the next block's header, or else from the node.
    pub fn hash_of_block(&self, block: u64) -> Result<B256> {
        // The EVM asks for such a block only if the call overrides the block number with a higher
        // one. geth returns zero in that case.
        if block >= self.block {
            return Ok(B256::ZERO);
        }
        let snapshot = self.archive.snapshot;
        let kept = |block| snapshot.meta.span().is_ok_and(|span| span.check(block).is_ok());
        let mut hash = if kept(block) { snapshot.header(block)?.hash } else { None };
        if hash.is_none() && kept(block + 1) {
            hash = snapshot.full_header(block + 1)?.hash_of(HeaderField::ParentHash);
        }
        if hash.is_none() && self.archive.remote.is_some() {
            hash = self.archive.full_header(block)?.brief().hash;
        }
        hash.ok_or_else(|| Error::unknown(format!("the hash of block {block}")))
    }
}
