//! solc's storage layout.

use std::collections::HashMap;
use std::str::FromStr;

use serde::Deserialize;
use serde_json::Value;

use super::location::Kind;
use crate::{Error, Result};

const LARGEST: usize = 64 << 20;

/// The names, types and places of a contract's variables.
///
/// It parses solc's `storageLayout`: alone, as `forge inspect --json` prints it, or within a forge
/// artifact or solc's output for one contract.
#[derive(Clone, Debug)]
pub struct Layout {
    pub(super) variables: Vec<Member>,
    types: HashMap<String, Type>,
}

#[derive(Deserialize)]
struct Written {
    storage: Vec<Member>,
    types: Option<HashMap<String, Type>>,
}

#[derive(Clone, Debug, Deserialize)]
pub(super) struct Member {
    pub label: String,
    pub slot: String,
    pub offset: u8,
    #[serde(rename = "type")]
    pub type_id: String,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Type {
    pub encoding: String,
    pub label: String,
    pub number_of_bytes: String,
    pub key: Option<String>,
    pub value: Option<String>,
    pub base: Option<String>,
    pub members: Option<Vec<Member>>,
}

impl Type {
    /// `None` for a mapping, an array or a struct.
    pub fn scalar(&self) -> Option<(Kind, usize)> {
        let is_whole = self.key.is_none() && self.base.is_none() && self.members.is_none();
        let size =
            self.number_of_bytes.parse().ok().filter(|size| is_whole && (1..=32).contains(size))?;
        let stem = self.label.split(' ').next()?.trim_end_matches(|it: char| it.is_ascii_digit());
        let kind = match (stem, self.encoding == "bytes") {
            ("string", true) => Kind::Text,
            (_, true) => Kind::Bytes,
            ("uint" | "enum", _) => Kind::Unsigned,
            ("int", _) => Kind::Signed,
            ("bool", _) => Kind::Bool,
            ("address" | "contract", _) => Kind::Address,
            ("bytes", _) => Kind::FixedBytes,
            _ => Kind::Opaque,
        };
        Some((kind, size))
    }
}

impl Layout {
    pub(super) fn type_of(&self, id: &str) -> Result<&Type, String> {
        self.types.get(id).ok_or_else(|| format!("the layout lacks the type {id:?}"))
    }
}

/// Each layout within `json`, with the key of the contract that has it.
fn gather(json: Value, owner: &str, found: &mut Vec<(String, Value)>) {
    let Value::Object(members) = json else { return };
    if members.get("storage").is_some_and(Value::is_array) {
        return found.push((owner.into(), members.into()));
    }
    for (key, member) in members {
        match (key.as_str(), member) {
            // Older compilers quote it in their combined output.
            ("storage-layout", Value::String(text)) => {
                gather(serde_json::from_str(&text).unwrap_or_default(), owner, found)
            }
            ("storage-layout" | "storageLayout", member) => gather(member, owner, found),
            (_, member) => gather(member, &key, found),
        }
    }
}

impl FromStr for Layout {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let refuse = |cause: String| {
            Error::invalid(format!("{cause}; `forge inspect NAME storageLayout --json` writes one"))
        };
        if text.len() > LARGEST {
            return Err(refuse(format!("a storage layout has at most {} MiB", LARGEST >> 20)));
        }
        let json = serde_json::from_str(text.trim_start_matches('\u{FEFF}'))
            .map_err(|error| refuse(format!("the storage layout is not JSON ({error})")))?;
        let mut found = Vec::new();
        gather(json, "", &mut found);
        found.retain(|(_, layout)| layout["storage"].get(0).is_some());
        if found.len() > 1 {
            let owners = Vec::from_iter(found.iter().take(8).map(|(owner, _)| owner.as_str()));
            return Err(refuse(format!("it has the layouts of {owners:?}, and one is needed")));
        }
        let none = || refuse("it has no storage layout with variables".into());
        let written: Written = serde_json::from_value(found.pop().ok_or_else(none)?.1)
            .map_err(|error| refuse(format!("the storage layout is malformed ({error})")))?;
        Ok(Self { variables: written.storage, types: written.types.unwrap_or_default() })
    }
}
