//! Gives the EVM each field of the block at the moment that an instruction needs it.
//!
//! So a call fails for an unknown field only if it reads that field. The call's block overrides come
//! first, then the index, and then the node, if there is one.

use alloy_primitives::{Address, B256, U256};
use revm::bytecode::opcode;
use revm::context_interface::block::BlobExcessGasAndPrice;
use revm::primitives::hardfork::SpecId;

use super::family::{self, Family, difference};
use super::state::State;
use crate::{Error, FullHeader, HeaderField, Result};

/// Beyond this many times the divisor, the price of blobs would not fit 128 bits.
const STEEPEST_BLOB_PRICE: u64 = 40;

impl State<'_> {
    /// What `read` finds in the index's header of the block, or else in the node's.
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

    fn header_word(&mut self, field: HeaderField) -> Result<U256> {
        self.of_block.get_or_insert(field.name());
        match self.call.block.word(field) {
            Some(overridden) => Ok(overridden),
            None => self.in_header(|it| it.word(field))?.ok_or_else(|| self.unknown(field.name())),
        }
    }

    fn number(&mut self) -> Result<u64> {
        self.of_block.get_or_insert("number");
        match self.call.block.number {
            None if self.rules.family == Family::Arbitrum => self
                .in_header(family::l1_block_number)?
                .ok_or_else(|| self.unknown(HeaderField::L1BlockNumber.name())),
            overridden => Ok(overridden.unwrap_or(self.block)),
        }
    }

    /// The result of the instruction that was DIFFICULTY and became PREVRANDAO. Chains that never
    /// had a merge took the later forks without that change, and their headers keep a difficulty.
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
            .filter(|it| (1..1 << 32).contains(it) && excess / it < STEEPEST_BLOB_PRICE)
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

    /// Puts into `env` what `instruction` reads of the block.
    pub fn load_for(&mut self, instruction: u8) -> Result<()> {
        let pays_fees = self.fees().0 > 0;
        let is_overridden =
            instruction == opcode::COINBASE && self.call.block.word(HeaderField::Miner).is_some();
        let why = self.rules.family.instruction_difference(instruction, pays_fees);
        if let Some(why) = why.filter(|_| !is_overridden) {
            return Err(difference(why));
        }
        match instruction {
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

    /// The hash of an earlier block, from its own header or from its child's.
    pub fn hash_of_block(&self, block: u64) -> Result<B256> {
        // Only an overridden number brings these within reach, and geth gives zero for them.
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
