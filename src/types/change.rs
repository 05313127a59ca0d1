//! History entries, and the questions that find them.

use std::fmt;
use std::str::FromStr;

use alloy_primitives::{Address, B256};

use crate::Error;

/// What a block did to an account or a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    /// `C`: from absent, or zero, to present.
    Create,
    /// `U`: any other change, and one of which the dump does not show the kind.
    Update,
    /// `D`: from present to absent, or zero.
    Delete,
}

impl Op {
    /// `C`, `U` or `D`.
    pub const fn letter(self) -> char {
        match self {
            Self::Create => 'C',
            Self::Update => 'U',
            Self::Delete => 'D',
        }
    }

    /// The op that leads from one presence to another, where `None` is unknown.
    pub(crate) fn between(before: Option<bool>, after: Option<bool>) -> Self {
        match (before, after) {
            (Some(false), Some(true)) => Self::Create,
            (Some(true), Some(false)) => Self::Delete,
            _ => Self::Update,
        }
    }
}

impl fmt::Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.letter().fmt(f)
    }
}

/// Takes the letter or a word, such as `create` or `created`, in any case.
impl FromStr for Op {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim();
        let spellings = [
            (Self::Create, ["c", "create", "created", "creation"]),
            (Self::Update, ["u", "update", "updated", "modified"]),
            (Self::Delete, ["d", "delete", "deleted", "deletion"]),
        ];
        spellings
            .into_iter()
            .find(|(_, words)| words.iter().any(|word| word.eq_ignore_ascii_case(text)))
            .map(|(op, _)| op)
            .ok_or_else(|| Error::invalid("an op is C, U or D, or created, updated or deleted"))
    }
}

/// One entry of a history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Change {
    /// The block that made the change.
    pub block: u64,
    /// Its kind.
    pub op: Op,
}

impl Change {
    /// An entry, for comparing with those read.
    pub const fn new(block: u64, op: Op) -> Self {
        Self { block, op }
    }
}

/// Something with a history. An [`Address`] and an `(Address, B256)` pair convert into one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Subject {
    /// The account.
    pub address: Address,
    /// One of its storage slots, or `None` for the account as a whole.
    pub slot: Option<B256>,
}

impl From<Address> for Subject {
    fn from(address: Address) -> Self {
        Self { address, slot: None }
    }
}

impl From<(Address, B256)> for Subject {
    fn from((address, slot): (Address, B256)) -> Self {
        Self { address, slot: Some(slot) }
    }
}

impl From<(Address, Option<B256>)> for Subject {
    fn from((address, slot): (Address, Option<B256>)) -> Self {
        Self { address, slot }
    }
}

/// The question "which change is nearest to this block?".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seek {
    pub(crate) subject: Subject,
    pub(crate) block: u64,
    pub(crate) op: Option<Op>,
    pub(crate) back: bool,
}

impl Seek {
    /// The first change at or after `block`.
    #[inline]
    pub fn forward(subject: impl Into<Subject>, block: u64) -> Self {
        Self { subject: subject.into(), block, op: None, back: false }
    }

    /// The last change at or before `block`.
    #[inline]
    pub fn back(subject: impl Into<Subject>, block: u64) -> Self {
        Self { back: true, ..Self::forward(subject, block) }
    }

    /// Looks only at changes of this kind.
    #[must_use]
    pub fn op(self, op: impl Into<Option<Op>>) -> Self {
        Self { op: op.into(), ..self }
    }
}
