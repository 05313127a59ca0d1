//! A contract's storage layout, from solc or from Vyper.

use std::collections::HashMap;
use std::str::FromStr;

use alloy_primitives::U256;
use serde::Deserialize;
use serde_json::Value;

use super::location::{Kind, Language};
use super::vyper;
use crate::{Error, Result};

const LARGEST: usize = 64 << 20;

/// The names, types and places of a contract's variables.
///
/// It parses solc's `storageLayout`: alone, as `forge inspect --json` prints it, or within a forge
/// artifact or solc's output for one contract. It also parses what `vyper -f layout` prints.
#[derive(Clone, Debug)]
pub struct Layout {
    pub(super) language: Language,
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
    /// Of a Vyper type: the slots that a value takes, if the layout tells.
    #[serde(skip)]
    pub slots: Option<U256>,
}

impl Type {
    /// A type of one slot, of which only the name is known.
    pub fn named(label: &str) -> Self {
        Self {
            encoding: "inplace".into(),
            label: label.into(),
            number_of_bytes: "32".into(),
            key: None,
            value: None,
            base: None,
            members: None,
            slots: None,
        }
    }

    /// `None` for a mapping, an array or a struct.
    pub fn scalar(&self) -> Option<(Kind, usize)> {
        let is_whole = self.key.is_none() && self.base.is_none() && self.members.is_none();
        let size =
            self.number_of_bytes.parse().ok().filter(|size| is_whole && (1..=32).contains(size))?;
        let stem =
            self.label.split([' ', '[']).next()?.trim_end_matches(|it: char| it.is_ascii_digit());
        let kind = match (stem, self.encoding == "bytes") {
            ("string" | "String", true) => Kind::Text,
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

/// Each layout with variables within `json`, with the key of the contract that has it.
fn gather(json: Value, owner: &str, found: &mut Vec<(String, Language, Value)>) {
    let Value::Object(members) = json else { return };
    if let Some(Value::Array(variables)) = members.get("storage") {
        let has_variables = !variables.is_empty();
        return found
            .extend(has_variables.then(|| (owner.into(), Language::Solidity, members.into())));
    }
    // Before 0.3.2, Vyper printed the variables with nothing around them.
    if members.values().any(vyper::is_variable) {
        return found.push((owner.into(), Language::Vyper, members.into()));
    }
    for (key, member) in members {
        match (key.as_str(), member) {
            // Transient variables and immutables are not in storage.
            (
                "transientStorageLayout"
                | "transient-storage-layout"
                | "transient_storage_layout"
                | "code_layout",
                _,
            ) => {}
            // Older compilers quote it in their combined output.
            ("storage-layout", Value::String(text)) => {
                gather(serde_json::from_str(&text).unwrap_or_default(), owner, found)
            }
            ("storage_layout", Value::Object(variables)) if !variables.contains_key("types") => {
                found.extend(
                    (!variables.is_empty())
                        .then(|| (owner.into(), Language::Vyper, variables.into())),
                )
            }
            ("storage-layout" | "storageLayout" | "storage_layout" | "layout", member) => {
                gather(member, owner, found)
            }
            (_, member) => gather(member, &key, found),
        }
    }
}

impl Layout {
    /// Reads a file in UTF-8 or UTF-16.
    ///
    /// # Errors
    /// Fails if the file cannot be read, or does not hold exactly one layout.
    #[cfg(feature = "dump")]
    pub fn read(path: impl AsRef<std::path::Path>) -> Result<Self> {
        use std::io::Read;

        use crate::error::IoContext;
        let (path, mut text) = (path.as_ref(), String::new());
        // A byte over the limit, in the widest encoding, is enough to have the text refused.
        let limited = |file: std::fs::File| file.take(2 * LARGEST as u64 + 4);
        let mut read =
            |file| encoding_rs_io::DecodeReaderBytes::new(file).read_to_string(&mut text);
        std::fs::File::open(path).map(limited).and_then(&mut read).context(path.display())?;
        text.parse().map_err(|cause| Error::input(path.display(), cause))
    }

    fn of(language: Language, json: Value) -> Result<Self, String> {
        let (variables, types) = match (language, json) {
            (Language::Vyper, Value::Object(written)) => {
                let mut types = vyper::Types::default();
                // One variable may give the size of a struct that an earlier one has in an array.
                types.variables(&written, "module ")?;
                (types.variables(&written, "module ")?, types.0)
            }
            (_, json) => {
                let written: Written = serde_json::from_value(json).map_err(|it| it.to_string())?;
                (written.storage, written.types.unwrap_or_default())
            }
        };
        Ok(Self { language, variables, types })
    }
}

impl FromStr for Layout {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let refuse = |cause: String| {
            Error::invalid(format!(
                "{cause}; `forge inspect NAME storageLayout --json` or `vyper -f layout FILE` writes one"
            ))
        };
        if text.len() > LARGEST {
            return Err(refuse(format!("a storage layout has at most {} MiB", LARGEST >> 20)));
        }
        let json = serde_json::from_str(text.trim_start_matches('\u{FEFF}'))
            .map_err(|error| refuse(format!("the storage layout is not JSON ({error})")))?;
        let mut found = Vec::new();
        gather(json, "", &mut found);
        if found.len() > 1 {
            let owners = Vec::from_iter(found.iter().take(8).map(|(owner, ..)| owner.as_str()));
            return Err(refuse(format!("it has the layouts of {owners:?}, and one is needed")));
        }
        let none = || refuse("it has no storage layout with variables".into());
        let (_, language, json) = found.pop().ok_or_else(none)?;
        Self::of(language, json)
            .map_err(|cause| refuse(format!("the storage layout is malformed ({cause})")))
    }
}
