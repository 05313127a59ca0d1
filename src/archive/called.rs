//! How a call ended.

use alloy_dyn_abi::{DynSolType, DynSolValue};
use alloy_primitives::{Bytes, U256};
use serde::ser::{Serialize, SerializeMap, Serializer};

/// A call's outcome at one block. It serialises as `block` and `result`; or, where that is null,
/// with `error` and any `data` of a revert.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Called {
    /// The block whose state and header it ran on.
    pub block: u64,
    /// Its result.
    pub ending: Ending,
    /// The gas that it used, after refunds.
    pub gas_used: u64,
    /// For a [lenient](super::Call::lenient) call, the first uncertain value that it read.
    pub uncertain: Option<String>,
    /// The fork whose rules it ran under, if the index could not tell and took the newest that
    /// is possible.
    pub assumed_fork: Option<&'static str>,
    /// For [`Ending::Unknown`], what the error would have added about the cause and the remedy.
    pub(super) detail: String,
}

/// How a call ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// It returned these bytes.
    Returned(Bytes),
    /// It reverted with these.
    Reverted(Bytes),
    /// It could not start or go on, as for want of gas.
    Halted(String),
    /// A [lenient](super::Call::lenient) call needed this value, which is unknown.
    Unknown(String),
}

/// Solidity's `Panic` codes, in geth's words, which clients compare.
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

pub(super) fn abi_string(bytes: &[u8]) -> Option<String> {
    match DynSolType::String.abi_decode(bytes) {
        Ok(DynSolValue::String(text)) => Some(text),
        _ => None,
    }
}

fn reason(data: &[u8]) -> Option<String> {
    match data.split_first_chunk()? {
        ([0x08, 0xc3, 0x79, 0xa0], rest) => abi_string(rest),
        ([0x4e, 0x48, 0x7b, 0x71], rest) => {
            let code = U256::from_be_bytes::<32>(rest.try_into().ok()?);
            let known = PANICS.iter().find(|(known, _)| code == U256::from(*known));
            Some(known.map_or(format!("unknown panic code: {code:#x}"), |(_, it)| (*it).into()))
        }
        _ => None,
    }
}

impl Called {
    /// What it returned.
    pub fn output(&self) -> Option<&Bytes> {
        match &self.ending {
            Ending::Returned(output) => Some(output),
            _ => None,
        }
    }

    /// The first word that it returned, such as a balance.
    pub fn number(&self) -> Option<U256> {
        self.output()?.first_chunk::<32>().map(|word| U256::from_be_bytes(*word))
    }

    /// Why it returned nothing, with a revert's reason decoded.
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
