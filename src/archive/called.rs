//! The outcome of a call, and the decoding of revert reasons.
//!
//! A revert or an exceptional halt is an ordinary outcome, not an error. Its description uses
//! geth's wording, because clients match on that text.

use alloy_dyn_abi::{DynSolType, DynSolValue};
use alloy_primitives::{Bytes, U256};
use serde::ser::{Serialize, SerializeMap, Serializer};

/// The outcome of a call at one block.
///
/// It serialises with the keys `block` and `result`. If the call did not return, `result` is null,
/// `error` says why, and after a revert `data` has the revert data.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Called {
    /// The block whose state and header the call ran on.
    pub block: u64,
    /// Whether the call returned, reverted or halted, and with what data.
    pub ending: Ending,
    /// The gas that the call used, after refunds. It is zero if the call could not start, or ended
    /// with [`Ending::Unknown`].
    pub gas_used: u64,
    /// For a [lenient](super::Call::lenient) call, a description of the first uncertain value that
    /// it read. If there is one, the outcome may differ from the chain's.
    pub uncertain: Option<String>,
    /// Set if the index could not determine the block's fork. The call then ran under the newest
    /// fork that is possible, and this is its name.
    pub assumed_fork: Option<&'static str>,
    /// For [`Ending::Unknown`], the cause and the remedy that the error of a strict call would have
    /// added.
    pub(super) detail: String,
}

/// How a call ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// The call succeeded, and returned these bytes.
    Returned(Bytes),
    /// The call reverted, with this revert data.
    Reverted(Bytes),
    /// The call was invalid or halted exceptionally, for example by running out of gas. The text
    /// gives the reason.
    Halted(String),
    /// A [lenient](super::Call::lenient) call needed a value that the index does not know. The text
    /// names that value.
    Unknown(String),
}

/// The selector of Solidity's `Error(string)`.
const ERROR_SELECTOR: [u8; 4] = [0x08, 0xc3, 0x79, 0xa0];
/// The selector of Solidity's `Panic(uint256)`.
const PANIC_SELECTOR: [u8; 4] = [0x4e, 0x48, 0x7b, 0x71];

/// The meanings of Solidity's `Panic` codes. The wording is geth's, because clients match on it.
const PANICS: [(u8, &str); 10] = [
    (0x00, "generic panic"),
    (0x01, "assert(false)"),
    (0x11, "arithmetic underflow or overflow"),
    (0x12, "division or modulo by zero"),
    (0x21, "enum overflow"),
    (0x22, "invalid encoded storage byte array accessed"),
    (0x31, "out-of-bounds array access; popping on an empty array"),
    (0x32, "out-of-bounds access of an array or bytesN"),
    (0x41, "out of memory"),
    (0x51, "uninitialized function"),
];

/// Decodes an ABI-encoded `string`.
pub(super) fn abi_string(bytes: &[u8]) -> Option<String> {
    match DynSolType::String.abi_decode(bytes) {
        Ok(DynSolValue::String(text)) => Some(text),
        _ => None,
    }
}

/// Decodes revert data that holds Solidity's `Error(string)` or `Panic(uint256)`.
fn reason(data: &[u8]) -> Option<String> {
    match data.split_first_chunk::<4>()? {
        (&ERROR_SELECTOR, rest) => abi_string(rest),
        (&PANIC_SELECTOR, rest) => {
            let code = U256::from_be_bytes::<32>(rest.try_into().ok()?);
            let known = PANICS.iter().find(|(known, _)| code == U256::from(*known));
            Some(known.map_or(format!("unknown panic code: {code:#x}"), |(_, it)| (*it).into()))
        }
        _ => None,
    }
}

impl Called {
    /// The bytes that the call returned, or `None` if it did not succeed.
    pub fn output(&self) -> Option<&Bytes> {
        match &self.ending {
            Ending::Returned(output) => Some(output),
            _ => None,
        }
    }

    /// The first 32 bytes of the output as a number, such as a balance. It is `None` if the call
    /// did not succeed, or returned fewer bytes.
    pub fn number(&self) -> Option<U256> {
        self.output()?.first_chunk::<32>().map(|word| U256::from_be_bytes(*word))
    }

    /// Why the call did not succeed, or `None` if it did. A revert's reason is decoded where it is
    /// Solidity's `Error(string)` or `Panic(uint256)`.
    pub fn failure(&self) -> Option<String> {
        Some(match &self.ending {
            Ending::Returned(_) => return None,
            Ending::Reverted(data) => reason(data)
                .map_or("execution reverted".into(), |it| format!("execution reverted: {it}")),
            Ending::Halted(cause) => cause.clone(),
            Ending::Unknown(what) => {
                crate::Error::Unknown { what: what.clone(), detail: self.detail.clone() }
                    .to_string()
            }
        })
    }
}

impl Serialize for Called {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("block", &self.block)?;
        map.serialize_entry("result", &self.output().map(Bytes::to_string))?;
        if let Some(failure) = self.failure() {
            map.serialize_entry("error", &failure)?;
        }
        if let Ending::Reverted(data) = &self.ending {
            map.serialize_entry("data", &data.to_string())?;
        }
        map.end()
    }
}
