//! Parses function signatures, encodes their arguments as calldata, and decodes their output.
//!
//! Signatures and arguments are written as for Foundry's `cast`. alloy does the ABI work. This
//! module adds size limits, since a signature is user input, and rejects output that does not fit
//! the declared types.

use std::str::FromStr;

use alloy_dyn_abi::{DynSolType, DynSolValue, Specifier};
use alloy_json_abi::Param;
use alloy_primitives::{Bytes, Selector, hex};
use serde_json::Value;

use crate::{Error, Result};

/// The limit on a signature's length in bytes, which bounds the work of parsing it.
const MAX_SIGNATURE: usize = 4096;
/// The limit on the number of values in one parameter's type. The decoder allocates a fixed-size
/// array before it reads any byte, so a type such as `uint256[99999999999]` would exhaust memory.
const MAX_VALUES: usize = 1 << 20;

/// A contract function, parsed from a signature such as `balanceOf(address)(uint256)`.
///
/// The second pair of parentheses lists the return types, and may be left out. Parsing fails with
/// [`Error::Invalid`] if the signature is malformed, names an unknown type, or is too large.
#[derive(Clone, Debug)]
pub struct Function {
    selector: Selector,
    inputs: Vec<DynSolType>,
    outputs: Vec<DynSolType>,
}

/// Roughly how many values the decoder allocates for this type, if each dynamic array has one
/// element.
fn least_values(kind: &DynSolType) -> usize {
    match kind {
        DynSolType::FixedArray(inner, len) => least_values(inner).saturating_mul(*len),
        DynSolType::Array(inner) => least_values(inner),
        DynSolType::Tuple(parts) => parts.iter().map(least_values).fold(1, usize::saturating_add),
        _ => 1,
    }
}

impl FromStr for Function {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let refuse = |cause: String| {
            Error::invalid(format!(
                "{cause}; write a function signature like balanceOf(address)(uint256)"
            ))
        };
        if text.len() > MAX_SIGNATURE {
            return Err(refuse(format!("the signature is longer than {MAX_SIGNATURE} bytes")));
        }
        let parsed = alloy_json_abi::Function::parse(text.trim())
            .map_err(|_| refuse(format!("{text:?} is not a valid signature")))?;
        let resolve = |param: &Param| match param.resolve() {
            Ok(kind) if least_values(&kind) <= MAX_VALUES => Ok(kind),
            Ok(_) => Err(refuse(format!("the type {:?} is too large", param.ty))),
            Err(_) => Err(refuse(format!("{:?} is not a Solidity type", param.ty))),
        };
        Ok(Self {
            inputs: parsed.inputs.iter().map(resolve).collect::<Result<_>>()?,
            outputs: parsed.outputs.iter().map(resolve).collect::<Result<_>>()?,
            selector: parsed.selector(),
        })
    }
}

fn json(value: &DynSolValue) -> Value {
    match value {
        DynSolValue::Bool(truth) => (*truth).into(),
        DynSolValue::Int(number, _) => number.to_string().into(),
        DynSolValue::Uint(number, _) => number.to_string().into(),
        DynSolValue::String(text) => text.as_str().into(),
        _ => match value.as_fixed_seq().or(value.as_array()) {
            Some(parts) => parts.iter().map(json).collect(),
            None => hex::encode_prefixed(value.abi_encode_packed()).into(),
        },
    }
}

impl Function {
    /// Encodes the calldata for these arguments, which are text such as `0xabc…`, `1.5ether` or
    /// `[1,2]`.
    ///
    /// # Errors
    /// [`Error::Invalid`] if the number of arguments is wrong, or one does not parse as its type.
    pub fn encode(&self, arguments: &[impl AsRef<str>]) -> Result<Bytes> {
        let (needed, given) = (self.inputs.len(), arguments.len());
        if needed != given {
            let noun = if needed == 1 { "argument" } else { "arguments" };
            return Err(Error::invalid(format!("the function takes {needed} {noun}, not {given}")));
        }
        let coerce = |((kind, text), place): ((&DynSolType, &str), u32)| {
            kind.coerce_str(text).map_err(|_| {
                Error::invalid(format!("argument {place}, {text:?}, is not of type {kind}"))
            })
        };
        let typed = self.inputs.iter().zip(arguments.iter().map(AsRef::as_ref)).zip(1..);
        Ok(self.encode_values(typed.map(coerce).collect::<Result<_>>()?))
    }

    /// The types of the arguments, and then the return types.
    #[doc(hidden)]
    pub fn types(&self) -> [&[DynSolType]; 2] {
        [&self.inputs, &self.outputs]
    }

    /// Encodes the calldata for arguments that are already typed. Their types are not checked.
    #[doc(hidden)]
    pub fn encode_values(&self, values: Vec<DynSolValue>) -> Bytes {
        [self.selector.as_slice(), &DynSolValue::Tuple(values).abi_encode_params()].concat().into()
    }

    /// The number of return types in the signature.
    pub fn returns(&self) -> usize {
        self.outputs.len()
    }

    /// Decodes a call's output into one JSON value for each return type. Numbers become decimal
    /// strings, addresses and bytes become hex strings, and arrays and tuples become lists.
    ///
    /// # Errors
    /// [`Error::Invalid`] if the output is empty or does not match the return types. A signature
    /// without return types accepts any output.
    pub fn decode(&self, output: &[u8]) -> Result<Vec<Value>> {
        Ok(self.decode_values(output)?.iter().map(json).collect())
    }

    /// Like [`decode`](Self::decode), but returns alloy's typed values.
    #[doc(hidden)]
    pub fn decode_values(&self, output: &[u8]) -> Result<Vec<DynSolValue>> {
        let kinds = DynSolType::Tuple(self.outputs.clone());
        match kinds.abi_decode_params(output) {
            _ if self.outputs.is_empty() => Ok(Vec::new()),
            Ok(values) if fits(&values) && is_canonical(&values, output) => {
                Ok(values.as_fixed_seq().unwrap_or_default().into())
            }
            _ if output.is_empty() => Err(Error::invalid(
                "the call returned nothing; is there such a contract at that block?",
            )),
            _ => Err(Error::invalid(format!(
                "the call returned {} bytes that do not decode as {kinds}; check the return types in the signature",
                output.len()
            ))),
        }
    }
}

/// Whether every number fits its declared width. alloy's decoder accepts one that is too wide.
fn fits(value: &DynSolValue) -> bool {
    match value {
        DynSolValue::Int(number, bits) => number.bits() as usize <= *bits,
        DynSolValue::Uint(number, bits) => number.bit_len() <= *bits,
        _ => value.as_fixed_seq().or(value.as_array()).unwrap_or_default().iter().all(fits),
    }
}

/// Whether encoding the values again reproduces the start of `output`. This detects a word that
/// alloy's decoder silently cut down to an address or a `bool`. Dynamic types have more than one
/// valid encoding, so they are not checked.
fn is_canonical(values: &DynSolValue, output: &[u8]) -> bool {
    values.is_dynamic() || output.starts_with(&values.abi_encode_params())
}
