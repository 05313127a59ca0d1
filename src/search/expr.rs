//! Expressions: the properties of an address that can be compared, ordered by and indexed.
//!
//! An expression is an attribute of the account or its label, with at most one function applied. An
//! index's definition is stored as the printed form of its expressions, so what `Display` writes
//! must always parse back to the same expression.

use std::fmt;

/// The attribute of an address that an expression reads.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Attribute {
    Balance,
    Nonce,
    CodeHash,
    /// The block of the account's latest creation.
    Created,
    /// The block of the account's latest change.
    Changed,
    /// The values in the label at this path of member names.
    Label(Vec<String>),
    /// `label.*`: every value in the label.
    AnyLabel,
}

/// A conversion of each of an attribute's values. See [`Expr::lower`] and [`Expr::number`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Function {
    Lower,
    Number,
}

/// A property of an account or its label. It may have no value or one, or several if its path leads
/// through an array in the label.
///
/// It parses from, and prints as, text such as `balance` or `lower(label.team.name)`. Text that
/// does not parse gives [`Error::Syntax`](crate::Error::Syntax).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Expr {
    pub(super) attribute: Attribute,
    pub(super) function: Option<Function>,
}

impl Expr {
    pub(super) const fn of(attribute: Attribute) -> Self {
        Self { attribute, function: None }
    }

    /// The balance in wei.
    pub const fn balance() -> Self {
        Self::of(Attribute::Balance)
    }

    /// The nonce.
    pub const fn nonce() -> Self {
        Self::of(Attribute::Nonce)
    }

    /// The hash of the code.
    pub const fn code_hash() -> Self {
        Self::of(Attribute::CodeHash)
    }

    /// The block of the latest creation.
    pub const fn created() -> Self {
        Self::of(Attribute::Created)
    }

    /// The block of the latest change.
    pub const fn changed() -> Self {
        Self::of(Attribute::Changed)
    }

    /// The label's values at this path of member names.
    pub fn label<S: Into<String>>(path: impl IntoIterator<Item = S>) -> Self {
        Self::of(Attribute::Label(path.into_iter().map(Into::into).collect()))
    }

    /// `label.*`: every value in the label. An index on it serves every label path.
    pub const fn any_label() -> Self {
        Self::of(Attribute::AnyLabel)
    }

    /// Converts text to lower case, and leaves other values as they are. It replaces any function
    /// that the expression had.
    pub fn lower(self) -> Self {
        Self { function: Some(Function::Lower), ..self }
    }

    /// Keeps numbers, converts text that is a number, and drops all other values. It replaces any
    /// function that the expression had.
    pub fn number(self) -> Self {
        Self { function: Some(Function::Number), ..self }
    }

    pub(super) fn is_label(&self) -> bool {
        matches!(self.attribute, Attribute::Label(_) | Attribute::AnyLabel)
    }
}

/// Whether the lexer reads `text` as one word, so that it needs no quotes in a label's path.
pub(super) fn is_word(text: &str) -> bool {
    text.starts_with(|first: char| first.is_alphabetic() || first == '_')
        && text.chars().all(is_word_letter)
}

pub(super) fn is_word_letter(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_' || letter == '-'
}

impl fmt::Display for Attribute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Balance => "balance",
            Self::Nonce => "nonce",
            Self::CodeHash => "code_hash",
            Self::Created => "created",
            Self::Changed => "changed",
            Self::Label(_) => "label",
            Self::AnyLabel => "label.*",
        })?;
        let Self::Label(path) = self else { return Ok(()) };
        path.iter().try_for_each(|name| match is_word(name) {
            true => write!(f, ".{name}"),
            false => write!(f, ".{}", serde_json::Value::from(name.as_str())),
        })
    }
}

impl fmt::Display for Expr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.function {
            Some(Function::Lower) => write!(f, "lower({})", self.attribute),
            Some(Function::Number) => write!(f, "number({})", self.attribute),
            None => self.attribute.fmt(f),
        }
    }
}
