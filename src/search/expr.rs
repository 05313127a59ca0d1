//! What can be indexed, compared and ordered by.

use std::fmt;

/// Where an expression's values come from.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Source {
    Balance,
    Nonce,
    CodeHash,
    Created,
    Changed,
    Label(Vec<String>),
    AnyLabel,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Function {
    Lower,
    Number,
}

/// A property of an account. It may have no value, one, or in a label's arrays several.
///
/// It parses from, and prints as, text such as `balance` or `lower(label.team.name)`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Expr {
    pub(super) source: Source,
    pub(super) function: Option<Function>,
}

impl Expr {
    pub(super) const fn of(source: Source) -> Self {
        Self { source, function: None }
    }

    /// The balance in wei.
    pub const fn balance() -> Self {
        Self::of(Source::Balance)
    }

    /// The nonce.
    pub const fn nonce() -> Self {
        Self::of(Source::Nonce)
    }

    /// The hash of the code.
    pub const fn code_hash() -> Self {
        Self::of(Source::CodeHash)
    }

    /// The block of the latest creation.
    pub const fn created() -> Self {
        Self::of(Source::Created)
    }

    /// The block of the latest change.
    pub const fn changed() -> Self {
        Self::of(Source::Changed)
    }

    /// The label's values at this path of member names.
    pub fn label<S: Into<String>>(path: impl IntoIterator<Item = S>) -> Self {
        Self::of(Source::Label(path.into_iter().map(Into::into).collect()))
    }

    /// `label.*`: every value in the label. An index on it serves every label path.
    pub const fn any_label() -> Self {
        Self::of(Source::AnyLabel)
    }

    /// Text in lower case, and other values as they are. It replaces any other function.
    pub fn lower(self) -> Self {
        Self { function: Some(Function::Lower), ..self }
    }

    /// Numbers, and text that spells one; nothing else. It replaces any other function.
    pub fn number(self) -> Self {
        Self { function: Some(Function::Number), ..self }
    }

    pub(super) fn is_label(&self) -> bool {
        matches!(self.source, Source::Label(_) | Source::AnyLabel)
    }
}

pub(super) fn is_word(text: &str) -> bool {
    text.starts_with(|first: char| first.is_alphabetic() || first == '_')
        && text.chars().all(is_word_letter)
}

pub(super) fn is_word_letter(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_' || letter == '-'
}

impl fmt::Display for Source {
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
            Some(Function::Lower) => write!(f, "lower({})", self.source),
            Some(Function::Number) => write!(f, "number({})", self.source),
            None => self.source.fmt(f),
        }
    }
}
