//! How a token's amounts are written.

use alloy_primitives::{Address, KECCAK256_EMPTY, U256};

use super::called::abi_string;
use super::{Archive, Call, Called};
use crate::read::ValueKey;
use crate::{Error, Field, Op, Result, Seek};

const DECIMALS: [u8; 4] = [0x31, 0x3c, 0xe5, 0x67];
const SYMBOL: [u8; 4] = [0x95, 0xd8, 0x9b, 0x41];
const LONGEST_SYMBOL: usize = 64;

/// What an ERC-20 token says of itself. Either is `None` if it does not, or the index cannot tell.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Token {
    /// How many of an amount's digits follow the point.
    pub decimals: Option<u8>,
    /// Its short name, cut to 64 characters. Anybody may have written it.
    pub symbol: Option<String>,
}

impl Token {
    /// Ether, as if it were one.
    pub fn ether() -> Self {
        Self { decimals: Some(18), symbol: Some("ether".into()) }
    }

    /// An amount of base units in whole tokens, exactly, if the decimals are known.
    pub fn amount(&self, units: U256) -> Option<String> {
        let decimals = usize::from(self.decimals?);
        let digits = format!("{:0>1$}", units.to_string(), decimals + 1);
        let (whole, fraction) = digits.split_at(digits.len() - decimals);
        Some(format!("{whole}.{fraction}").trim_end_matches('0').trim_end_matches('.').into())
    }
}

fn symbol(output: &[u8]) -> Option<String> {
    // Some early tokens return a `bytes32`.
    let text = match output.len() {
        32 => str::from_utf8(output).ok()?.trim_end_matches('\0').into(),
        _ => abi_string(output)?,
    };
    (!text.is_empty()).then(|| text.chars().take(LONGEST_SYMBOL).collect())
}

impl Archive<'_> {
    /// The token at `address`, as of `block`, or of the head if it has no code then. An address
    /// that never was a contract is an error.
    pub fn token(&self, address: Address, block: u64) -> Result<Token> {
        let (mut cursor, head) = (self.snapshot.cursor(), self.snapshot.meta.span()?.head.into());
        let mut lacks_code = |block| -> Result<bool> {
            let word = self.read(&mut cursor, ValueKey::field(address, Field::Code), block)?.word;
            Ok(word.value == Some(KECCAK256_EMPTY) && !word.uncertain)
        };
        let block = if lacks_code(block)? { head } else { block };
        let deletion = Seek::forward(address, 0).op(Op::Delete);
        if lacks_code(block)? && cursor.nearest_entry(deletion)?.is_none() {
            return Err(Error::invalid(format!("{address:#x} is no token: it has no code")));
        }
        let ask = |selector: [u8; 4]| -> Result<Option<Called>> {
            let called = self.call(&Call::new(address).data(selector).lenient(), block)?;
            Ok(called.uncertain.is_none().then_some(called))
        };
        Ok(Token {
            decimals: ask(DECIMALS)?.and_then(|it| it.number()?.try_into().ok()),
            symbol: ask(SYMBOL)?.and_then(|it| symbol(it.output()?)),
        })
    }

    /// Why the decimals of the token at `address` are unknown at `block`, if they are.
    #[cfg(feature = "rpc")]
    pub(crate) fn why_no_decimals(&self, address: Address, block: u64) -> Result<Option<String>> {
        if self.token(address, block)?.decimals.is_some() {
            return Ok(None);
        }
        let called = self.call(&Call::new(address).data(DECIMALS).lenient(), block)?;
        Ok(Some(match (called.failure(), &called.uncertain) {
            _ if matches!(called.ending, super::Ending::Unknown(_)) => {
                "its `decimals()` needs a value that the index does not know; `serve --fill-from URL` would ask a node".into()
            }
            (Some(failure), _) => format!("its `decimals()` failed ({failure})"),
            (None, Some(_)) => "its `decimals()` reads a value that is uncertain".into(),
            (None, None) => "its `decimals()` does not return a number from 0 to 255".into(),
        }))
    }
}
