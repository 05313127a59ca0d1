//! The ether and token balances of many addresses at one block, read on all cores.

use alloy_primitives::{Address, U256};
use rayon::prelude::*;

use super::run::Machine;
use super::{Archive, Call, Called};
use crate::read::ValueKey;
use crate::{Error, Field, Result};

/// One EVM serves this many calls. Setting it up, and analysing a token's code, cost several calls.
const CALLS_FOR_ONE_EVM: usize = 128;

/// What an address holds of one asset.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Balance {
    /// In wei, or in the token's base units. It is `None` if it is unknown, or if the token gives none.
    pub units: Option<U256>,
    /// It rests on a value in a gap or a doubt.
    pub is_uncertain: bool,
    /// Why `units` is `None`.
    pub error: Option<String>,
    /// As in [`Called`].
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
            // One odd token must not cost the balances of all the others.
            Err(error @ (Error::Limit { .. } | Error::ChainDifference { .. })) => {
                Ok(Self { error: Some(error.to_string()), ..Self::default() })
            }
            Err(error) => Err(error),
        }
    }
}

impl Archive<'_> {
    fn ether_balances(&self, owners: &[Address], block: u64) -> Result<Vec<Balance>> {
        (self.goes_on)()?;
        let mut cursor = self.snapshot.cursor();
        let mut balance = |owner: Address| {
            let part = ValueKey::field(owner, Field::Balance);
            let reading = self.read(&mut cursor, part, block)?;
            let why = if cursor.keeps(owner)? {
                ""
            } else {
                ", which keeps only the addresses given with --only"
            };
            let unknown =
                || Error::Unknown { what: reading.describe(part, block), detail: why.into() };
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
        let mut machine = Machine::at(*self, first, block)?;
        let balance = |call| {
            // The calls differ only in their data, so the EVM's configuration suits them all.
            machine.call = call;
            machine.forget_run();
            Balance::of_call(machine.run_as_asked())
        };
        calls.iter().map(balance).collect()
    }

    /// What each of `owners` holds after `block`, in their order: of an ERC-20 `token`, or with `None`
    /// of ether. A token that has no code at that block gives zero.
    ///
    /// # Errors
    /// Fails for a block outside the index's range. An unknown balance is no error.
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
