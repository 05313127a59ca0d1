//! The four fields of an account, and sets of them.
//!
//! A set says which fields an index tracks, or which fields of an answer are uncertain. Its bits
//! are stored in the index, so the order of [`Field`] is fixed.

use std::fmt;

/// A part of an account.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Field {
    /// Its balance in wei.
    Balance,
    /// Its nonce.
    Nonce,
    /// Its code.
    Code,
    /// Its storage slots.
    Storage,
}

impl Field {
    pub(crate) const ALL: [Self; 4] = [Self::Balance, Self::Nonce, Self::Code, Self::Storage];
    /// The fields of which an account has one value each. `field as usize` is an index into this
    /// array.
    pub(crate) const SCALAR: [Self; 3] = [Self::Balance, Self::Nonce, Self::Code];

    /// The field's name in lower case.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Balance => "balance",
            Self::Nonce => "nonce",
            Self::Code => "code",
            Self::Storage => "storage",
        }
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A set of [`Field`]s.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Fields(u8);

impl Fields {
    /// No field.
    pub const NONE: Self = Self(0);
    /// Balance, nonce, code and storage.
    pub const ALL: Self = Self(0b1111);

    /// Whether the set holds `field`.
    pub const fn contains(self, field: Field) -> bool {
        self.0 & (1 << field as u8) != 0
    }

    /// Whether the set holds nothing.
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The members.
    pub fn iter(self) -> impl Iterator<Item = Field> {
        Field::ALL.into_iter().filter(move |field| self.contains(*field))
    }

    pub(crate) fn insert(&mut self, field: Field) {
        self.0 |= 1 << field as u8;
    }

    pub(crate) const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub(crate) const fn bits(self) -> u8 {
        self.0
    }

    pub(crate) const fn from_bits(bits: u8) -> Self {
        Self(bits & Self::ALL.0)
    }
}

impl FromIterator<Field> for Fields {
    fn from_iter<I: IntoIterator<Item = Field>>(fields: I) -> Self {
        let mut set = Self::NONE;
        fields.into_iter().for_each(|field| set.insert(field));
        set
    }
}

impl fmt::Debug for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

impl fmt::Display for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.iter().map(Field::name).collect::<Vec<_>>().join(", "))
    }
}
