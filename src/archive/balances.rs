//! Reads the ether or token balances of many addresses at one block, in parallel.
//!
//! The addresses are split into chunks, and each chunk reuses one cursor or one EVM. A balance that
//! cannot be determined is reported in its own [`Balance`], so that it does not fail the others.

use alloy_primitives::{Address, U256};
use rayon::prelude::*;

use super::run::CallEvm;
use super::{Archive, Call, Called};
use crate::read::ValueKey;
use crate::{Error, Field, Result};

/// The number of addresses in a chunk. Setting up an EVM and analysing a token's code cost as much
/// as several calls, so larger chunks spread that cost, while smaller ones give more parallelism.
const CALLS_FOR_ONE_EVM: usize = 128;

/// One address's balance of ether or of a token.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Balance {
    /// The amount, in wei or in the token's base units. It is `None` if the amount is unknown, or
    /// if the token's `balanceOf` did not return a number.
    pub units: Option<U256>,
    /// Whether the amount depends on a value that a gap or a doubt makes uncertain.
    pub is_uncertain: bool,
    /// If `units` is `None`, the reason.
    pub error: Option<String>,
    /// See [`Called::assumed_fork`]. It is always `None` for ether.
    pub assumed_fork: Option<&'static str>,
}

impl Balance {
    fn of_call(called: Result<Called>) -> Result<Self> {
        match called {
            Ok(called) => Ok(Self {
                units: called.number(),
                is_uncertain: called.uncertain.is_some(),
                error: crate::frontend::no_balance(&called),
                assumed_fork: called.assumed_fork,
            }),
            // One misbehaving token must not fail a report that has other balances too.
            Err(error @ (Error::Limit { .. } | Error::ChainDifference { .. })) => {
                Ok(Self { error: Some(error.to_string()), ..Self::default() })
            }
            Err(error) => Err(error),
        }
    }
}

impl Archive<'_> {
    fn ether_balances(&self, owners: &[Address], block: u64) -> Result<Vec<Balance>> {
        (self.check_cancelled)()?;
        let mut cursor = self.snapshot.cursor();
        let mut balance = |owner: Address| {
            let key = ValueKey::field(owner, Field::Balance);
            let reading = self.read(&mut cursor, key, block)?;
            let why = if cursor.keeps(owner)? {
                ""
            } else {
                ", which keeps only the addresses given with --only"
            };
            let unknown =
                || Error::Unknown { what: reading.describe(key, block), detail: why.into() };
            Ok(Balance {
                units: reading.word.value.map(Into::into),
                is_uncertain: reading.word.uncertain,
                error: reading.word.value.is_none().then(|| unknown().to_string()),
                assumed_fork: None,
            })
        };
        owners.iter().map(|owner| balance(*owner)).collect()
    }

    fn token_balances(
        &self,
        owners: &[Address],
        token: Address,
        block: u64,
    ) -> Result<Vec<Balance>> {
        let calls =
            Vec::from_iter(owners.iter().map(|owner| Call::balance_of(token, *owner).lenient()));
        let Some(first) = calls.first() else { return Ok(Vec::new()) };
        let mut evm = CallEvm::at(*self, first, block)?;
        let balance = |call| {
            // The calls differ only in their data, so the EVM's configuration suits them all.
            evm.call = call;
            evm.reset_for_next_call();
            Balance::of_call(evm.run_with_own_gas())
        };
        calls.iter().map(balance).collect()
    }

    /// Returns the balance of each of `owners` after `block`, in the same order.
    ///
    /// The balances are of the ERC-20 `token`, or of ether if that is `None`. If the token has no
    /// code at that block, they are zero.
    ///
    /// # Errors
    /// [`Error::AboveHead`], [`Error::BelowOldest`] or [`Error::Empty`] if the index has no state
    /// for `block`. A balance that is unknown, or whose call fails, is not an error: see
    /// [`Balance::error`].
    pub fn balances(
        &self,
        owners: &[Address],
        token: Option<Address>,
        block: u64,
    ) -> Result<Vec<Balance>> {
        self.snapshot.meta.span()?.check(block)?;
        let chunks = owners.par_chunks(CALLS_FOR_ONE_EVM).map(|owners| match token {
            Some(token) => self.token_balances(owners, token, block),
            None => self.ether_balances(owners, block),
        });
        Ok(chunks.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }
}
