//! From a path to a slot, and a part of it.

use alloy_primitives::{B256, U256, keccak256};

use super::key::{self, Key, number};
use super::layout::{Layout, Member, Type};
use super::path::{Path, Step, mistake};
use super::proxy;
use crate::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Shown in hex.
    Opaque,
    Unsigned,
    Signed,
    Bool,
    Address,
    FixedBytes,
    Text,
    Bytes,
}

/// Whose rules place a mapping's entries, an array's elements and a string's bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Language {
    #[default]
    Solidity,
    Vyper,
}

/// Where a variable lies in a contract's storage. A [`B256`] converts into a whole slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    slot: B256,
    /// In bytes, from the slot's low end.
    pub(super) offset: usize,
    pub(super) size: usize,
    pub(super) kind: Kind,
    pub(super) language: Language,
    type_name: Option<String>,
    notes: Vec<String>,
    /// For each dynamic array on the way, the slot of its length and the index taken.
    pub(super) indexes: Vec<(B256, U256)>,
}

impl From<B256> for Location {
    fn from(slot: B256) -> Self {
        Self {
            slot,
            offset: 0,
            size: 32,
            kind: Kind::Opaque,
            language: Language::Solidity,
            type_name: None,
            notes: Vec::new(),
            indexes: Vec::new(),
        }
    }
}

/// What a path has led to so far.
#[derive(Clone, Default)]
pub(super) struct Place<'l> {
    pub slot: U256,
    offset: usize,
    pub typed: Option<(&'l Layout, &'l Type)>,
    is_length: bool,
    language: Language,
    notes: Vec<String>,
    indexes: Vec<(B256, U256)>,
}

type Stepped = Result<(), String>;

fn names(members: &[Member]) -> String {
    let names = Vec::from_iter(members.iter().take(30).map(|member| member.label.as_str()));
    names.join(", ") + if members.len() > names.len() { ", …" } else { "" }
}

impl<'l> Place<'l> {
    /// Where the variables of a contract in `language` count from.
    pub fn root(language: Language) -> Self {
        Self { language, ..Self::default() }
    }

    fn member(&mut self, layout: &'l Layout, members: &'l [Member], name: &str) -> Stepped {
        let member = match Vec::from_iter(members.iter().filter(|it| it.label == name))[..] {
            [member] => member,
            [] => return Err(format!("there is no `{name}`; there are {}", names(members))),
            [one, other, ..] => {
                let slots = format!("{} and {}", one.slot, other.slot);
                return Err(format!("`{name}` is at slots {slots}; give the number instead"));
            }
        };
        self.enter(layout, member)
    }

    pub fn enter(&mut self, layout: &'l Layout, member: &Member) -> Stepped {
        let slot: U256 = member.slot.parse().map_err(|_| "the layout's slot is no number")?;
        (self.slot, self.offset) = (self.slot.wrapping_add(slot), member.offset.into());
        self.typed = Some((layout, layout.type_of(&member.type_id)?));
        Ok(())
    }

    /// `is_dynamic` is for a key that is a string or bytes.
    fn hash_with(&mut self, key: Key, is_dynamic: bool) {
        let slot = self.slot.to_be_bytes::<32>();
        let input = match self.language {
            Language::Solidity => [&key.bytes[..], &slot].concat(),
            Language::Vyper if is_dynamic => [slot, keccak256(&key.bytes).0].concat(),
            Language::Vyper => [&slot[..], &key.bytes].concat(),
        };
        self.slot = keccak256(input).into();
        self.notes.extend(key.note);
    }

    fn entry(&mut self, layout: &'l Layout, [key, value]: [&str; 2], text: &str) -> Stepped {
        let key_type = layout.type_of(key)?;
        let key = key_type.scalar().and_then(|(kind, size)| key::typed(text, kind, size));
        let key = key.ok_or_else(|| format!("expected a key of type {}", key_type.label))?;
        self.hash_with(key, key_type.encoding == "bytes");
        self.typed = Some((layout, layout.type_of(value)?));
        Ok(())
    }

    fn element(&mut self, layout: &'l Layout, array: &Type, base: &str, text: &str) -> Stepped {
        let (index, base) = (number(text).ok_or("expected an index")?, layout.type_of(base)?);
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
        let (slots, place) = index.div_rem((word / size).max(U256::ONE));
        self.slot = self.slot.wrapping_add(slots.wrapping_mul(size.div_ceil(word)));
        (self.offset, self.typed) = ((place * size).to(), Some((layout, base)));
        Ok(())
    }

    pub fn take(&mut self, step: Step<'_>) -> Stepped {
        match (step, self.typed) {
            (Step::Plus(text), _) => {
                self.slot = self.slot.wrapping_add(key::word(text).ok_or("expected a number")?);
                (self.offset, self.typed, self.is_length) = (0, None, false);
            }
            _ if self.is_length => return Err("a length has no parts".into()),
            (Step::Key(text, is_quoted), None) => self.hash_with(
                key::untyped(&text, is_quoted)
                    .ok_or("a key is an address, a number, true, false or \"text\"")?,
                is_quoted,
            ),
            (Step::Member(_), None) => {
                return Err("only a name from a layout has members; `+1` is the next slot".into());
            }
            (Step::Key(text, _), Some((layout, outer))) => match outer {
                Type { key: Some(key), value: Some(value), .. } => {
                    self.entry(layout, [key, value], &text)?
                }
                Type { base: Some(base), .. } => self.element(layout, outer, base, &text)?,
                _ => return Err(format!("{} takes no key", outer.label)),
            },
            (Step::Member(name), Some((layout, outer))) => match &outer.members {
                Some(members) => self.member(layout, members, name)?,
                None if name == "length" && outer.encoding == "dynamic_array" => {
                    self.is_length = true
                }
                None => return Err(format!("{} has no members", outer.label)),
            },
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Location, String> {
        let Self { indexes, notes, language, .. } = self;
        let whole = Location { indexes, notes, language, ..B256::from(self.slot).into() };
        let Some((_, last)) = self.typed else { return Ok(whole) };
        let (label, offset) = (&last.label, self.offset);
        match last.scalar() {
            _ if self.is_length => {
                Ok(Location { kind: Kind::Unsigned, type_name: Some("uint256".into()), ..whole })
            }
            Some((kind, size)) if offset + size <= 32 => {
                // Vyper stores a `bytesN` at the high end of its slot.
                let is_high = (language, kind) == (Language::Vyper, Kind::FixedBytes);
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
    /// Reads a slot's number, or with a `layout` a variable's name, and then any of `[key]`,
    /// `.member`, `.length` and `+slots`. A mistake is [`Error::Syntax`](crate::Error::Syntax).
    ///
    /// Without a layout, a key is placed by Solidity's rule, or by Vyper's after the prefix `vyper:`.
    /// The slots of EIP-1967 have names without a layout, such as `eip1967.proxy.implementation`.
    pub fn parse(text: &str, layout: Option<&Layout>) -> Result<Self> {
        if let Some(slot) = proxy::slot_named(text, layout.is_none()) {
            return Ok(Self::of_address(slot));
        }
        let mut path = Path::new(text)?;
        let mut place = Place::root(match path.skip_prefix("vyper:") {
            true => Language::Vyper,
            false => layout.map_or(Language::Solidity, |layout| layout.language),
        });
        let (start, first) = (path.offset(), path.word()?);
        match (key::word(first), layout) {
            (Some(slot), _) => place.slot = slot,
            (None, _) if first.starts_with(|sign: char| sign.is_ascii_digit()) => {
                let cause = "a slot is a decimal or 0x hex number below 2^256, or 64 hex digits";
                return Err(mistake(start, cause));
            }
            (None, None) => {
                return Err(mistake(start, "a slot is a number; a name needs a layout"));
            }
            (None, Some(layout)) if layout.language != place.language => {
                return Err(mistake(0, "the layout is Solidity's, so leave `vyper:` out"));
            }
            (None, Some(layout)) => place
                .member(layout, &layout.variables, first)
                .map_err(|cause| mistake(start, cause))?,
        }
        while let Some((start, step)) = path.step()? {
            place.take(step).map_err(|cause| mistake(start, cause))?;
        }
        place.finish().map_err(|cause| mistake(text.len(), cause))
    }

    /// A slot that holds one address.
    pub(super) fn of_address(slot: B256) -> Self {
        Self { size: 20, kind: Kind::Address, type_name: Some("address".into()), ..slot.into() }
    }

    /// Its slot; for a long string, the one with its length.
    pub fn slot(&self) -> B256 {
        self.slot
    }

    /// For each key whose spelling could have meant another, a sentence on how it was read.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// Its type, if a layout told.
    pub fn type_name(&self) -> Option<&str> {
        self.type_name.as_deref()
    }

    /// Whether its value is all of one slot, so that the slot's history is its own.
    pub fn is_whole_slot(&self) -> bool {
        self.size == 32 && !self.is_text()
    }

    /// A string or bytes, which may go on in further slots.
    pub(super) fn is_text(&self) -> bool {
        matches!(self.kind, Kind::Text | Kind::Bytes)
    }
}
