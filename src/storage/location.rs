//! Resolves a path to a [`Location`], by the compiler's rules for placing variables.
//!
//! [`Location::parse`] starts at a slot or a named variable, and applies the path's steps one at a
//! time to a [`PartialLocation`]. No state is read, so an index into a dynamic array cannot be
//! checked here. It is recorded in the location, and `variable.rs` compares it with the array's
//! length at the block that is read.
//!
//! ```text
//!                           Solidity                    Vyper
//! entry of mapping at p     keccak(key ‖ p)             keccak(p ‖ key)
//! dynamic array at p        length at p, elements       length at p, elements
//!                           from keccak(p)              from p + 1
//! values under 32 bytes     share a slot                take a slot each
//! ```

use alloy_primitives::{B256, U256, keccak256};

use super::key::{self, MappingKey, number};
use super::layout::{Layout, Member, Type};
use super::path::{PathParser, PathStep, syntax_error};
use super::proxy;
use crate::Result;

/// How many variables or members an error lists, to keep it readable.
const NAMES_SHOWN: usize = 30;

/// How a scalar is decoded, and how a mapping key of that type is encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ScalarKind {
    /// The type is not known, or is a user-defined value type. The value is shown in hex.
    Opaque,
    Unsigned,
    Signed,
    Bool,
    Address,
    /// `bytes1` to `bytes32`.
    FixedBytes,
    /// A string.
    Text,
    /// A byte array of dynamic length.
    Bytes,
}

/// The language whose rules place a mapping's entries, an array's elements and a string's bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Language {
    #[default]
    Solidity,
    Vyper,
}

/// Where a variable lies in a contract's storage. A [`B256`] converts into a whole slot.
///
/// ```
/// use blockseek::storage::Location;
/// use blockseek::{Address, B256, Block, Database};
///
/// # let dir = tempfile::tempdir()?;
/// let db = Database::create(dir.path())?;
/// let (contract, value) = (Address::repeat_byte(0xcc), B256::with_last_byte(42));
///
/// // The entry for the key 7 in the mapping at slot 3.
/// let entry = Location::parse("3[7]", None)?;
/// let mut genesis = Block::base_state(0);
/// genesis.account(contract).nonce(1).storage(entry.slot(), value);
/// db.apply(&genesis)?;
///
/// let variable = db.snapshot()?.variable(contract, &entry, 0)?;
/// assert_eq!(variable.slot.value, Some(value));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    slot: B256,
    /// In bytes, from the slot's low end.
    pub(super) offset: usize,
    /// In bytes. For a string or a byte array, this covers only its first slot.
    pub(super) size: usize,
    pub(super) kind: ScalarKind,
    pub(super) language: Language,
    type_name: Option<String>,
    notes: Vec<String>,
    /// For each dynamic array in the path, the slot of its length and the index that was used.
    pub(super) indexes: Vec<(B256, U256)>,
}

impl From<B256> for Location {
    fn from(slot: B256) -> Self {
        Self {
            slot,
            offset: 0,
            size: 32,
            kind: ScalarKind::Opaque,
            language: Language::Solidity,
            type_name: None,
            notes: Vec::new(),
            indexes: Vec::new(),
        }
    }
}

/// A location while its path is being resolved. Unlike a [`Location`], it may be a whole mapping,
/// array or struct.
#[derive(Clone, Default)]
pub(super) struct PartialLocation<'l> {
    pub slot: U256,
    offset: usize,
    /// The type of what lies here, and its layout. `None` if the path began with a slot's number,
    /// or has had a `+`.
    pub typed: Option<(&'l Layout, &'l Type)>,
    /// The last step was `.length` of a dynamic array.
    is_length: bool,
    language: Language,
    notes: Vec<String>,
    indexes: Vec<(B256, U256)>,
}

/// The error is the cause of a syntax error. The caller adds the position.
type StepResult = Result<(), String>;

/// Lists the first members' names, for an error message.
fn names(members: &[Member]) -> String {
    let names =
        Vec::from_iter(members.iter().take(NAMES_SHOWN).map(|member| member.label.as_str()));
    names.join(", ") + if members.len() > names.len() { ", …" } else { "" }
}

impl<'l> PartialLocation<'l> {
    /// Slot 0, from which the slots of a contract's variables count.
    pub fn root(language: Language) -> Self {
        Self { language, ..Self::default() }
    }

    /// Moves to the member called `name`. A layout can have two of one name, which is an error.
    fn member(&mut self, layout: &'l Layout, members: &'l [Member], name: &str) -> StepResult {
        let member = match Vec::from_iter(members.iter().filter(|it| it.label == name))[..] {
            [member] => member,
            [] => return Err(format!("there is no `{name}`; there are {}", names(members))),
            [one, other, ..] => {
                let slots = format!("{} and {}", one.slot, other.slot);
                return Err(format!(
                    "`{name}` is ambiguous: the layout has it at slots {slots}; give the slot's number instead"
                ));
            }
        };
        self.enter(layout, member)
    }

    /// Moves to a member of the struct that starts here, or from the root to a variable.
    pub fn enter(&mut self, layout: &'l Layout, member: &Member) -> StepResult {
        let slot: U256 =
            member.slot.parse().map_err(|_| "the layout has a slot that is not a number")?;
        (self.slot, self.offset) = (self.slot.wrapping_add(slot), member.offset.into());
        self.typed = Some((layout, layout.type_of(&member.type_id)?));
        Ok(())
    }

    /// Moves from a mapping to the slot of its entry for `key`. `is_dynamic` says that the key is a
    /// string or a byte array, which Vyper hashes on its own first.
    fn hash_with(&mut self, key: MappingKey, is_dynamic: bool) {
        let slot = self.slot.to_be_bytes::<32>();
        let input = match self.language {
            Language::Solidity => [&key.bytes[..], &slot].concat(),
            Language::Vyper if is_dynamic => [slot, keccak256(&key.bytes).0].concat(),
            Language::Vyper => [&slot[..], &key.bytes].concat(),
        };
        self.slot = keccak256(input).into();
        self.notes.extend(key.note);
    }

    /// Moves to an entry of a mapping, given the ids of its key and value types, and the key's
    /// text.
    fn entry(&mut self, layout: &'l Layout, [key, value]: [&str; 2], text: &str) -> StepResult {
        let key_type = layout.type_of(key)?;
        let key = key_type.scalar().and_then(|(kind, size)| key::typed(text, kind, size));
        let key = key.ok_or_else(|| format!("expected a key of type {}", key_type.label))?;
        self.hash_with(key, key_type.encoding == "bytes");
        self.typed = Some((layout, layout.type_of(value)?));
        Ok(())
    }

    /// Moves to the element of `array` whose index is `text`. `base` is the id of the elements'
    /// type.
    fn element(&mut self, layout: &'l Layout, array: &Type, base: &str, text: &str) -> StepResult {
        let (index, base) = (number(text).ok_or("expected an index")?, layout.type_of(base)?);
        // A fixed array's name ends with its length, as in `uint8[3]`.
        let length = array.label.rsplit('[').next().and_then(|it| number(it.strip_suffix(']')?));
        match length {
            Some(length) if index >= length => {
                return Err(format!("the array has {length} elements"));
            }
            Some(_) => {}
            // The first slot of a dynamic array has its length.
            None => {
                self.indexes.push((self.slot.into(), index));
                self.slot = match self.language {
                    Language::Solidity => keccak256(self.slot.to_be_bytes::<32>()).into(),
                    Language::Vyper => self.slot.wrapping_add(U256::ONE),
                };
            }
        }
        let word = U256::from(32);
        let size = match self.language {
            Language::Solidity => base.number_of_bytes.parse().ok(),
            Language::Vyper => base.slots.and_then(|slots| slots.checked_mul(word)),
        };
        let unknown = || format!("the layout does not give the size of {}", base.label);
        let size = size.filter(|size: &U256| !size.is_zero()).ok_or_else(unknown)?;
        // Small elements share a slot, as many as fit whole, and large ones take whole slots. One
        // formula covers both, since either the elements per slot or the slots per element are 1.
        let (slots, place) = index.div_rem((word / size).max(U256::ONE));
        self.slot = self.slot.wrapping_add(slots.wrapping_mul(size.div_ceil(word)));
        (self.offset, self.typed) = ((place * size).to(), Some((layout, base)));
        Ok(())
    }

    /// Applies one step of a path.
    pub fn take(&mut self, step: PathStep<'_>) -> StepResult {
        match (step, self.typed) {
            (PathStep::Plus(text), _) => {
                self.slot = self.slot.wrapping_add(key::word(text).ok_or("expected a number")?);
                (self.offset, self.typed, self.is_length) = (0, None, false);
            }
            _ if self.is_length => {
                return Err("`.length` is a number, so it has no keys or members".into());
            }
            (PathStep::Key(text, is_quoted), None) => self.hash_with(
                key::untyped(&text, is_quoted)
                    .ok_or("a key is an address, a number, true, false or \"text\"")?,
                is_quoted,
            ),
            (PathStep::Member(_), None) => {
                return Err("members can be named only with a layout, in a path that starts with a variable's name; use `+1` for the next slot".into());
            }
            (PathStep::Key(text, _), Some((layout, outer))) => match outer {
                Type { key: Some(key), value: Some(value), .. } => {
                    self.entry(layout, [key, value], &text)?
                }
                Type { base: Some(base), .. } => self.element(layout, outer, base, &text)?,
                _ => {
                    return Err(format!(
                        "{} is not a mapping or an array, so it takes no key",
                        outer.label
                    ));
                }
            },
            (PathStep::Member(name), Some((layout, outer))) => match &outer.members {
                Some(members) => self.member(layout, members, name)?,
                None if name == "length" && outer.encoding == "dynamic_array" => {
                    self.is_length = true
                }
                None => return Err(format!("{} has no members", outer.label)),
            },
        }
        Ok(())
    }

    /// Ends the path. It must have reached a scalar, an array's length, or a slot without a type.
    pub fn finish(self) -> Result<Location, String> {
        let Self { indexes, notes, language, .. } = self;
        let whole = Location { indexes, notes, language, ..B256::from(self.slot).into() };
        let Some((_, last)) = self.typed else { return Ok(whole) };
        let (label, offset) = (&last.label, self.offset);
        match last.scalar() {
            _ if self.is_length => Ok(Location {
                kind: ScalarKind::Unsigned,
                type_name: Some("uint256".into()),
                ..whole
            }),
            Some((kind, size)) if offset + size <= 32 => {
                // Vyper stores a `bytesN` at the high end of its slot.
                let is_high = (language, kind) == (Language::Vyper, ScalarKind::FixedBytes);
                let offset = if is_high { 32 - size } else { offset };
                Ok(Location { offset, size, kind, type_name: Some(label.clone()), ..whole })
            }
            _ => Err(match &last.members {
                Some(members) => format!("add a member of {label}: {}", names(members)),
                None if last.key.is_some() => format!("add a key of {label}, in brackets"),
                None if last.base.is_some() => format!("add an index of {label}, in brackets"),
                None => format!("the layout's {label} does not fit its slot"),
            }),
        }
    }
}

impl Location {
    /// Resolves a path such as `3[0xabc…]+1` or `config.owner`.
    ///
    /// A path starts with a slot's number, or with a variable's name if there is a `layout`. Any
    /// number of `[key]`, `.member`, `.length` and `+slots` may follow.
    ///
    /// Without a layout, a key is placed by Solidity's rule, or by Vyper's if the path has the
    /// prefix `vyper:`. The slots of EIP-1967 have names even without a layout, such as
    /// `eip1967.proxy.implementation`.
    ///
    /// # Errors
    /// [`Error::Syntax`](crate::Error::Syntax) if the path does not parse, does not fit the layout,
    /// or ends at a whole mapping, array or struct.
    pub fn parse(text: &str, layout: Option<&Layout>) -> Result<Self> {
        if let Some(slot) = proxy::slot_named(text, layout.is_none()) {
            return Ok(Self::of_address(slot));
        }
        let mut path = PathParser::new(text)?;
        let mut place = PartialLocation::root(match path.skip_prefix("vyper:") {
            true => Language::Vyper,
            false => layout.map_or(Language::Solidity, |layout| layout.language),
        });
        let (start, first) = (path.offset(), path.word()?);
        match (key::word(first), layout) {
            (Some(slot), _) => place.slot = slot,
            (None, _) if first.starts_with(|character: char| character.is_ascii_digit()) => {
                let cause = "a slot is a decimal or 0x hex number below 2^256, or 64 hex digits";
                return Err(syntax_error(start, cause));
            }
            (None, None) => {
                return Err(syntax_error(start, "a slot is a number; a name needs a layout"));
            }
            (None, Some(layout)) if layout.language != place.language => {
                return Err(syntax_error(0, "the layout is Solidity's, so leave `vyper:` out"));
            }
            (None, Some(layout)) => place
                .member(layout, &layout.variables, first)
                .map_err(|cause| syntax_error(start, cause))?,
        }
        while let Some((start, step)) = path.step()? {
            place.take(step).map_err(|cause| syntax_error(start, cause))?;
        }
        place.finish().map_err(|cause| syntax_error(text.len(), cause))
    }

    /// A slot that holds one address.
    pub(super) fn of_address(slot: B256) -> Self {
        Self {
            size: 20,
            kind: ScalarKind::Address,
            type_name: Some("address".into()),
            ..slot.into()
        }
    }

    /// The variable's slot. For a string that takes several, this is the one with its length.
    pub fn slot(&self) -> B256 {
        self.slot
    }

    /// A sentence for each key in the path that could be read in two ways, saying how it was read.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// The name of the variable's type, if that is known.
    pub fn type_name(&self) -> Option<&str> {
        self.type_name.as_deref()
    }

    /// Whether the variable is exactly one slot, so that its history is that of the slot.
    pub fn is_whole_slot(&self) -> bool {
        self.size == 32 && !self.is_text()
    }

    /// Whether it is a string or a byte array, which may continue in further slots.
    pub(super) fn is_text(&self) -> bool {
        matches!(self.kind, ScalarKind::Text | ScalarKind::Bytes)
    }
}
