//! A history's entries, and the seeks that find them.
//!
//! Each account and each storage slot has a *history*: one [`Change`] for every block in which its
//! value differs from the block before. A [`Seek`] asks for the entry that is nearest to a block.

use std::fmt;
use std::str::FromStr;

use alloy_primitives::{Address, B256};

use crate::Error;

/// What a block did to an account or a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    /// `C`: an account began to exist, or a slot went from zero to another value.
    Create,
    /// `U`: any other change. It also stands for a change whose kind the input does not show.
    Update,
    /// `D`: an account ceased to exist, or a slot went to zero.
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

    /// The op of a change, given whether the subject existed before it and after it. `None` means
    /// that this is unknown.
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
    /// Makes an entry, for example to compare with one that was read.
    pub const fn new(block: u64, op: Op) -> Self {
        Self { block, op }
    }
}

/// An account or a storage slot, which are the two things that have a history.
///
/// An [`Address`] converts into one, and so does an `(Address, B256)` pair.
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

/// A request for the change that is nearest to a block, in one direction.
///
/// ```
/// use blockseek::{Address, B256, Op, Seek};
///
/// let token = Address::repeat_byte(0xcc);
/// // When was the contract deployed?
/// let deployment = Seek::forward(token, 0).op(Op::Create);
/// // When did its first slot last change, as of block 100?
/// let last_write = Seek::back((token, B256::ZERO), 100);
/// ```
///
/// [`Snapshot::seek`](crate::Snapshot::seek) answers it.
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
