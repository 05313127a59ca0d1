//! Parses a contract's storage layout, as solc or Vyper prints it.
//!
//! Tools wrap the layout in various larger JSON documents, so the parser searches the document and
//! requires exactly one. Both compilers' layouts end up in solc's shape: a list of variables, and a
//! table of types by id. References between types are not checked here. `location.rs` reports a
//! broken one when a path reaches it.

use std::collections::HashMap;
use std::str::FromStr;

use alloy_primitives::U256;
use serde::Deserialize;
use serde_json::Value;

use super::location::{Language, ScalarKind};
use super::vyper;
use crate::{Error, Result};

/// The limit on the text of a layout, in bytes. The whole document is parsed in memory.
const MAX_LAYOUT_BYTES: usize = 64 << 20;
/// How many contracts an error names when a file has several layouts, to keep it readable.
const OWNERS_SHOWN: usize = 8;

/// The names, types and slots of a contract's variables.
///
/// Parse one from solc's `storageLayout`: alone, as `forge inspect --json` prints it, or within a
/// forge artifact or solc's output for one contract. What `vyper -f layout` prints is accepted too.
/// Parsing gives [`Error::Invalid`] unless the text is JSON of at most 64 MiB, with exactly one
/// layout that has variables.
///
/// ```
/// use blockseek::B256;
/// use blockseek::storage::{Layout, Location};
///
/// let layout: Layout = r#"{
///     "storage": [{"label": "owner", "slot": "2", "offset": 0, "type": "t_address"}],
///     "types": {"t_address": {"encoding": "inplace", "label": "address", "numberOfBytes": "20"}}
/// }"#
/// .parse()?;
///
/// let owner = Location::parse("owner", Some(&layout))?;
/// assert_eq!(owner.slot(), B256::with_last_byte(2));
/// assert_eq!(owner.type_name(), Some("address"));
/// # Ok::<(), blockseek::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Layout {
    pub(super) language: Language,
    pub(super) variables: Vec<Member>,
    types: HashMap<String, Type>,
}

/// The JSON of solc's `storageLayout`.
#[derive(Deserialize)]
struct SolcLayout {
    storage: Vec<Member>,
    types: Option<HashMap<String, Type>>,
}

/// A state variable or a struct's member, as solc describes it.
#[derive(Clone, Debug, Deserialize)]
pub(super) struct Member {
    /// Its name.
    pub label: String,
    /// In decimal. A struct's member counts from the struct's first slot.
    pub slot: String,
    /// In bytes, from the low end of the slot.
    pub offset: u8,
    #[serde(rename = "type")]
    pub type_id: String,
}

/// A type, as solc describes it.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Type {
    /// `inplace`, `mapping`, `dynamic_array`, or `bytes` for strings and byte arrays.
    pub encoding: String,
    /// Its name in the source, such as `uint8[3]`.
    pub label: String,
    pub number_of_bytes: String,
    /// For a mapping, the id of its keys' type.
    pub key: Option<String>,
    /// For a mapping, the id of its values' type.
    pub value: Option<String>,
    /// For an array, the id of its elements' type.
    pub base: Option<String>,
    /// For a struct, its members.
    pub members: Option<Vec<Member>>,
    /// For a Vyper type, the number of slots that a value takes, if the layout shows that.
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

    /// How a value of this type is decoded, and its size in bytes. A string or a byte array counts
    /// as a scalar, with the size of its first slot. Returns `None` for a mapping, an array or a
    /// struct.
    pub fn scalar(&self) -> Option<(ScalarKind, usize)> {
        let is_whole = self.key.is_none() && self.base.is_none() && self.members.is_none();
        let size =
            self.number_of_bytes.parse().ok().filter(|size| is_whole && (1..=32).contains(size))?;
        // The name without its size or anything after it: `uint` for `uint128`, `enum` for
        // `enum A`.
        let stem =
            self.label.split([' ', '[']).next()?.trim_end_matches(|it: char| it.is_ascii_digit());
        let kind = match (stem, self.encoding == "bytes") {
            ("string" | "String", true) => ScalarKind::Text,
            (_, true) => ScalarKind::Bytes,
            ("uint" | "enum", _) => ScalarKind::Unsigned,
            ("int", _) => ScalarKind::Signed,
            ("bool", _) => ScalarKind::Bool,
            ("address" | "contract", _) => ScalarKind::Address,
            ("bytes", _) => ScalarKind::FixedBytes,
            _ => ScalarKind::Opaque,
        };
        Some((kind, size))
    }
}

impl Layout {
    pub(super) fn type_of(&self, id: &str) -> Result<&Type, String> {
        self.types.get(id).ok_or_else(|| format!("the layout lacks the type {id:?}"))
    }
}

/// Searches `json` for layouts that have variables, and adds them to `found`. Each comes with its
/// `owner`: the nearest key above it that is not a name for the layout itself, which is normally
/// the contract's name.
fn find_layouts(json: Value, owner: &str, found: &mut Vec<(String, Language, Value)>) {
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
            // In the combined output of older compilers, the layout is a string that holds JSON.
            ("storage-layout", Value::String(text)) => {
                find_layouts(serde_json::from_str(&text).unwrap_or_default(), owner, found)
            }
            ("storage_layout", Value::Object(variables)) if !variables.contains_key("types") => {
                found.extend(
                    (!variables.is_empty())
                        .then(|| (owner.into(), Language::Vyper, variables.into())),
                )
            }
            ("storage-layout" | "storageLayout" | "storage_layout" | "layout", member) => {
                find_layouts(member, owner, found)
            }
            (_, member) => find_layouts(member, &key, found),
        }
    }
}

impl Layout {
    /// Reads a layout from a file in UTF-8 or UTF-16.
    ///
    /// # Errors
    /// [`Error::Io`] if the file cannot be read, and [`Error::Input`] if it does not hold exactly
    /// one layout.
    #[cfg(feature = "dump")]
    pub fn read(path: impl AsRef<std::path::Path>) -> Result<Self> {
        use std::io::Read;

        use crate::error::IoContext;
        let (path, mut text) = (path.as_ref(), String::new());
        // UTF-16 takes up to twice the bytes of UTF-8, and a byte order mark. Reading just over
        // twice the limit is therefore enough for the parser to see that a file is too large.
        let limited = |file: std::fs::File| file.take(2 * MAX_LAYOUT_BYTES as u64 + 4);
        let mut read =
            |file| encoding_rs_io::DecodeReaderBytes::new(file).read_to_string(&mut text);
        std::fs::File::open(path).map(limited).and_then(&mut read).context(path.display())?;
        text.parse().map_err(|cause| Error::input(path.display(), cause))
    }

    fn of(language: Language, json: Value) -> Result<Self, String> {
        let (variables, types) = match (language, json) {
            (Language::Vyper, Value::Object(written)) => {
                let mut types = vyper::Types::default();
                // Make two passes, because a later variable may give the size of a struct that an
                // earlier one has in an array.
                types.variables(&written, "module ")?;
                (types.variables(&written, "module ")?, types.0)
            }
            (_, json) => {
                let written: SolcLayout =
                    serde_json::from_value(json).map_err(|it| it.to_string())?;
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
                "{cause}; `forge inspect NAME storageLayout --json` or `vyper -f layout FILE` writes a usable layout"
            ))
        };
        if text.len() > MAX_LAYOUT_BYTES {
            return Err(refuse(format!(
                "a storage layout has at most {} MiB",
                MAX_LAYOUT_BYTES >> 20
            )));
        }
        let json = serde_json::from_str(text.trim_start_matches('\u{FEFF}'))
            .map_err(|error| refuse(format!("the storage layout is not JSON ({error})")))?;
        let mut found = Vec::new();
        find_layouts(json, "", &mut found);
        if found.len() > 1 {
            let owners =
                Vec::from_iter(found.iter().take(OWNERS_SHOWN).map(|(owner, ..)| owner.as_str()));
            return Err(refuse(format!(
                "it has the storage layouts of several contracts, {owners:?}, but must have only one"
            )));
        }
        let none = || refuse("it has no storage layout with variables".into());
        let (_, language, json) = found.pop().ok_or_else(none)?;
        Self::of(language, json)
            .map_err(|cause| refuse(format!("the storage layout is malformed ({cause})")))
    }
}
