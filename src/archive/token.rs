//! Reads an ERC-20 token's decimals and symbol, and formats amounts with them.
//!
//! Both functions are optional in ERC-20, and a partial index may be unable to run them. A missing
//! answer is therefore not an error, and callers can still show amounts in base units.

use alloy_primitives::{Address, KECCAK256_EMPTY, U256};

use super::called::abi_string;
use super::{Archive, Call, Called};
use crate::read::ValueKey;
use crate::{Error, Field, Op, Result, Seek};

/// The selector of `decimals()`.
const DECIMALS: [u8; 4] = [0x31, 0x3c, 0xe5, 0x67];
/// The selector of `symbol()`.
const SYMBOL: [u8; 4] = [0x95, 0xd8, 0x9b, 0x41];
/// A contract can return a symbol of any length, so it is cut to this many characters for display.
const MAX_SYMBOL: usize = 64;

/// The decimals and the symbol of an ERC-20 token. Each is `None` if the token does not provide it,
/// or if it depends on a value that is unknown or uncertain.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Token {
    /// The number of digits after the decimal point, when an amount is written in whole tokens.
    pub decimals: Option<u8>,
    /// The token's short name, cut to 64 characters. The contract chooses it, so treat it as
    /// untrusted text.
    pub symbol: Option<String>,
}

impl Token {
    /// Ether described as a token, with 18 decimals.
    pub fn ether() -> Self {
        Self { decimals: Some(18), symbol: Some("ether".into()) }
    }

    /// Formats an amount of base units as whole tokens, without rounding or trailing zeros. Returns
    /// `None` if the decimals are unknown.
    pub fn amount(&self, units: U256) -> Option<String> {
        let decimals = usize::from(self.decimals?);
        let digits = format!("{:0>1$}", units.to_string(), decimals + 1);
        let (whole, fraction) = digits.split_at(digits.len() - decimals);
        Some(format!("{whole}.{fraction}").trim_end_matches('0').trim_end_matches('.').into())
    }
}

/// Decodes the output of `symbol()`. An empty symbol counts as none.
fn symbol(output: &[u8]) -> Option<String> {
    // Some early tokens return a `bytes32`.
    let text = match output.len() {
        32 => str::from_utf8(output).ok()?.trim_end_matches('\0').into(),
        _ => abi_string(output)?,
    };
    (!text.is_empty()).then(|| text.chars().take(MAX_SYMBOL).collect())
}

impl Archive<'_> {
    /// Reads the decimals and the symbol of the token at `address` after `block`. If the address
    /// has no code at that block, they are read at the head instead.
    ///
    /// # Errors
    /// - [`Error::Invalid`] if the address has code neither at `block` nor at the head, and its
    ///   history shows no deletion.
    /// - [`Error::AboveHead`], [`Error::BelowOldest`] or [`Error::Empty`] if the index has no state
    ///   for `block`.
    /// - [`Error::Limit`] or [`Error::ChainDifference`], as for [`call`](Self::call).
    pub fn token(&self, address: Address, block: u64) -> Result<Token> {
        let (mut cursor, head) = (self.snapshot.cursor(), self.snapshot.meta.span()?.head.into());
        let mut lacks_code = |block| -> Result<bool> {
            let word = self.read(&mut cursor, ValueKey::field(address, Field::Code), block)?.word;
            Ok(word.value == Some(KECCAK256_EMPTY) && !word.uncertain)
        };
        let block = if lacks_code(block)? { head } else { block };
        let deletion = Seek::forward(address, 0).op(Op::Delete);
        if lacks_code(block)? && cursor.nearest_entry(deletion)?.is_none() {
            return Err(Error::invalid(format!("{address:#x} is not a token: it has no code")));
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

    /// Explains to a user why the token's decimals are unknown at `block`. Returns `None` if they
    /// are known.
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
