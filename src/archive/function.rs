//! Signatures and arguments, spelt as for `cast`.

use std::str::FromStr;

use alloy_dyn_abi::{DynSolType, DynSolValue, Specifier};
use alloy_json_abi::Param;
use alloy_primitives::{Bytes, Selector, hex};
use serde_json::Value;

use crate::{Error, Result};

const LONGEST_SIGNATURE: usize = 4096;
/// Fixed arrays are given room before any byte is read.
const MOST_VALUES: usize = 1 << 20;

/// A function, parsed from a signature such as `balanceOf(address)(uint256)`.
#[derive(Clone, Debug)]
pub struct Function {
    selector: Selector,
    inputs: Vec<DynSolType>,
    outputs: Vec<DynSolType>,
}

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
                "a signature is spelt like balanceOf(address)(uint256): {cause}"
            ))
        };
        if text.len() > LONGEST_SIGNATURE {
            return Err(refuse(format!("this is longer than {LONGEST_SIGNATURE} bytes")));
        }
        let parsed = alloy_json_abi::Function::parse(text.trim())
            .map_err(|_| refuse(format!("{text:?} is not")))?;
        let resolve = |param: &Param| match param.resolve() {
            Ok(kind) if least_values(&kind) <= MOST_VALUES => Ok(kind),
            Ok(_) => Err(refuse(format!("{:?} is too large", param.ty))),
            Err(_) => Err(refuse(format!("{:?} is no type", param.ty))),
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
    /// The data of a call with these arguments, such as `0xabc…`, `1.5ether` or `[1,2]`.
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

    /// The types of its arguments, and of what it returns.
    #[doc(hidden)]
    pub fn types(&self) -> [&[DynSolType]; 2] {
        [&self.inputs, &self.outputs]
    }

    #[doc(hidden)]
    pub fn encode_values(&self, values: Vec<DynSolValue>) -> Bytes {
        [self.selector.as_slice(), &DynSolValue::Tuple(values).abi_encode_params()].concat().into()
    }

    /// How many values the signature says that it returns.
    pub fn returns(&self) -> usize {
        self.outputs.len()
    }

    /// The values in what it returned. Numbers are decimal strings, addresses and bytes are hex,
    /// and arrays and tuples are lists.
    pub fn decode(&self, output: &[u8]) -> Result<Vec<Value>> {
        Ok(self.decode_values(output)?.iter().map(json).collect())
    }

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
            _ => {
                Err(Error::invalid(format!("the {} bytes returned are not {kinds}", output.len())))
            }
        }
    }
}

/// The decoder keeps a number that is too wide for its type.
fn fits(value: &DynSolValue) -> bool {
    match value {
        DynSolValue::Int(number, bits) => number.bits() as usize <= *bits,
        DynSolValue::Uint(number, bits) => number.bit_len() <= *bits,
        _ => value.as_fixed_seq().or(value.as_array()).unwrap_or_default().iter().all(fits),
    }
}

/// It also cuts a word down to an address or a truth value.
fn is_canonical(values: &DynSolValue, output: &[u8]) -> bool {
    values.is_dynamic() || output.starts_with(&values.abi_encode_params())
}
