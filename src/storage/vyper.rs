//! Converts what `vyper -f layout` prints into the variables and types of solc's layout.
//!
//! Vyper gives each variable's type only as text, such as `HashMap[address, uint256[3]]`, which
//! this module parses. It lists no struct's members, and gives no size for a type that occurs only
//! as a mapping's value. A type of which only the name is known is read as one raw slot.

use std::collections::HashMap;

use alloy_primitives::U256;
use serde_json::{Map, Value};

use super::layout::{Member, Type};

/// Bounds the recursion on a malformed layout. No real contract nests its types so deeply.
const MAX_TYPE_DEPTH: usize = 32;

/// Whether `json` describes one variable.
pub(super) fn is_variable(json: &Value) -> bool {
    json["type"].is_string() && json["slot"].is_number()
}

fn number(json: &Value) -> Option<U256> {
    json.as_number()?.to_string().parse().ok()
}

/// Splits `K, V` at its first comma outside brackets.
fn split_pair(text: &str) -> Option<(&str, &str)> {
    let mut depth = 0_isize;
    let (first, second) = text.split_once(|character| {
        depth += isize::from(character == '[') - isize::from(character == ']');
        character == ',' && depth == 0
    })?;
    Some((first.trim(), second.trim()))
}

/// The types found so far. A type's text is also its id.
#[derive(Default)]
pub(super) struct Types(pub HashMap<String, Type>);

impl Types {
    /// Adds the type written as `label`, and the types within it. `slots` is the number of slots
    /// that the layout gives for it, if any. Returns the number that it takes, if that can be
    /// worked out.
    fn add(&mut self, label: &str, slots: Option<U256>, depth: usize) -> Option<U256> {
        let mut new = Type::named(label);
        let parts = |name: &str| split_pair(label.strip_prefix(name)?.strip_suffix(']')?);
        // Split `T[n]` into `T` and `n`. That is a fixed array, or a string with its greatest
        // length.
        let last_length = label.strip_suffix(']').and_then(|rest| rest.rsplit_once('['));
        let last_length = last_length.and_then(|(rest, it)| Some((rest, it.parse::<U256>().ok()?)));
        // Adds an array's element type, whose size follows from the array's, and returns the slots
        // that all the elements take.
        let mut element = |base: &str, length: U256, slots: Option<U256>| {
            new.base = Some(base.into());
            let each = slots.and_then(|slots| slots.checked_div(length));
            self.add(base, each, depth + 1)?.checked_mul(length)
        };
        new.slots = match last_length {
            _ if depth > MAX_TYPE_DEPTH => return None,
            Some(("String" | "Bytes", length)) => {
                new.encoding = "bytes".into();
                length.div_ceil(U256::from(32)).checked_add(U256::ONE)
            }
            Some((base, length)) => element(base, length, slots),
            // A dynamic array has one slot for its length, and then room for all its elements.
            None if let Some((base, length)) = parts("DynArray[") => {
                let elements = slots.map(|slots| slots.saturating_sub(U256::ONE));
                let elements = element(base, length.parse().unwrap_or_default(), elements);
                new.encoding = "dynamic_array".into();
                elements.and_then(|slots| slots.checked_add(U256::ONE))
            }
            None if let Some((key, value)) = parts("HashMap[") => {
                [key, value].into_iter().for_each(|part| _ = self.add(part, None, depth + 1));
                (new.key, new.value) = (Some(key.into()), Some(value.into()));
                Some(U256::ONE)
            }
            None if let Some(size) = size_of_scalar(label) => {
                new.number_of_bytes = size.to_string();
                Some(U256::ONE)
            }
            // Only the name is known, as of a struct. Another variable may have given its size.
            None => slots.or_else(|| self.0.get(label)?.slots),
        };
        let slots = new.slots;
        self.0.insert(label.into(), new);
        slots
    }

    /// Converts the variables of a contract, or of a module that it initialises.
    ///
    /// A module's variables have absolute slots, so the module becomes a struct at slot 0 that has
    /// them as members. `path` is the module's path, from which that struct's id is made.
    pub fn variables(
        &mut self,
        json: &Map<String, Value>,
        path: &str,
    ) -> Result<Vec<Member>, String> {
        let mut members = Vec::new();
        for (name, entry) in json {
            let (slot, type_id) = match (entry["type"].as_str(), entry.as_object()) {
                // Old releases list immutables in the same table.
                _ if entry["location"].as_str().is_some_and(|it| it != "storage") => continue,
                (Some(label), _) => {
                    self.add(label, number(&entry["n_slots"]), 0);
                    let too_large =
                        || format!("the slot of `{name}` is not a whole number below 2^64");
                    (number(&entry["slot"]).ok_or_else(too_large)?, label.into())
                }
                (None, Some(module)) => {
                    let id = format!("{path}.{name}");
                    let members = Some(self.variables(module, &id)?);
                    self.0.insert(id.clone(), Type { members, ..Type::named(name) });
                    (U256::ZERO, id)
                }
                (None, None) => return Err(format!("`{name}` has no type")),
            };
            members.push(Member {
                label: name.clone(),
                slot: slot.to_string(),
                offset: 0,
                type_id,
            });
        }
        Ok(members)
    }
}

/// The size of a scalar type's values, in bytes. Vyper still gives each value a whole slot.
fn size_of_scalar(label: &str) -> Option<usize> {
    let bits = |digits: &str| digits.parse().ok().map(|bits: usize| bits / 8);
    match label {
        "bool" => Some(1),
        "address" => Some(20),
        // An interface is named by its file.
        _ if label == "decimal" || label.contains('.') => Some(32),
        _ => (label.strip_prefix("bytes").and_then(|digits| digits.parse().ok()))
            .or_else(|| bits(label.strip_prefix("uint").or(label.strip_prefix("int"))?)),
    }
}
