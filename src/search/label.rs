//! Labels: the JSON documents that users attach to addresses.
//!
//! A label is validated once, when it is parsed, and stored as text in the `label` table. Labels
//! have no history. Queries and indexes read a label through [`visit_leaves`], which keeps numbers
//! as text so that none is rounded.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use alloy_primitives::Address;
use serde_json::value::RawValue;

use super::value;
use crate::json::{Members, Text};
use crate::schema::LABEL;
use crate::schema::encoding::{Decoder, malformed};
use crate::write::Writer;
use crate::{Database, Error, Result, Snapshot};

/// A JSON document to attach to an address. Its numbers keep every digit.
///
/// Parse one from text. That gives [`Error::Invalid`] if the text is not JSON, exceeds
/// [`MAX_SIZE`](Self::MAX_SIZE) or [`MAX_DEPTH`](Self::MAX_DEPTH), or has a number with a decimal
/// exponent beyond ±30,000.
///
/// ```
/// use blockseek::search::Label;
/// use blockseek::{Address, Database};
///
/// # let dir = tempfile::tempdir()?;
/// let db = Database::create(dir.path())?;
/// let address = Address::repeat_byte(1);
/// let label: Label = r#"{ "name": "Big Exchange" }"#.parse()?;
/// db.put_label(address, label)?;
///
/// let snapshot = db.snapshot()?;
/// assert_eq!(snapshot.label(address)?, Some(r#"{"name":"Big Exchange"}"#));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label(String);

impl Label {
    /// The largest label, in bytes.
    pub const MAX_SIZE: usize = 1 << 20;
    /// The deepest nesting of objects and arrays.
    pub const MAX_DEPTH: usize = 32;

    /// The document, on one line.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl FromStr for Label {
    type Err = Error;

    fn from_str(json: &str) -> Result<Self> {
        if json.len() > Self::MAX_SIZE {
            return Err(Error::invalid(format!(
                "a label is over the limit of {} bytes",
                Self::MAX_SIZE
            )));
        }
        let not_json = |error| Error::invalid(format!("a label is not valid JSON: {error}"));
        serde_json::from_str::<&RawValue>(json).map_err(not_json)?;
        // The text is valid JSON. One pass drops the white space outside strings, and checks the
        // depth, which bounds the recursion of `visit_leaves`.
        let (mut compact, mut in_text, mut escaped, mut depth) =
            (String::with_capacity(json.len()), false, false, 0);
        for letter in json.chars() {
            match letter {
                _ if escaped => escaped = false,
                '\\' => escaped = true,
                '"' => in_text = !in_text,
                _ if in_text => {}
                ' ' | '\t' | '\r' | '\n' => continue,
                '{' | '[' if depth == Self::MAX_DEPTH => {
                    return Err(Error::invalid(format!(
                        "a label is nested deeper than the limit of {depth}"
                    )));
                }
                '{' | '[' => depth += 1,
                '}' | ']' => depth -= 1,
                _ => {}
            }
            compact.push(letter);
        }
        // Every number must have an encoding, or it could be neither indexed nor compared.
        let mut is_in_range = true;
        let mut check = |_: &[Text<'_>], leaf| is_in_range &= !matches!(leaf, Leaf::Number(text) if value::put_number(&mut Vec::new(), text, 0).is_none());
        visit_leaves(&compact, None, &mut Vec::new(), &mut check).map_err(not_json)?;
        if is_in_range {
            Ok(Self(compact))
        } else {
            Err(Error::invalid("a label has a number beyond 1e±30000"))
        }
    }
}

/// A scalar in a label. A number is kept as it was written.
pub(super) enum Leaf<'a> {
    Null,
    Bool(bool),
    Number(&'a str),
    Text(Cow<'a, str>),
}

/// Calls `visit` with the path and the value of each scalar at the path `wanted`, or of every
/// scalar if that is `None`.
///
/// `json` must not start with white space, and `path` holds the member names that led to it. An
/// array adds nothing to a path, so each element has the path of the array itself.
pub(super) fn visit_leaves<'a>(
    json: &'a str,
    wanted: Option<&[String]>,
    path: &mut Vec<Text<'a>>,
    visit: &mut dyn FnMut(&[Text<'a>], Leaf<'a>),
) -> serde_json::Result<()> {
    let leaf = match json.as_bytes().first() {
        Some(b'[') => {
            let elements: Vec<&RawValue> = serde_json::from_str(json)?;
            return elements
                .into_iter()
                .try_for_each(|element| visit_leaves(element.get(), wanted, path, visit));
        }
        Some(b'{') => {
            for (name, value) in serde_json::from_str::<Members<'_>>(json)?.0 {
                let rest = match wanted {
                    Some([next, rest @ ..]) if *next == name.0 => Some(rest),
                    Some(_) => continue,
                    None => None,
                };
                path.push(name);
                visit_leaves(value.get(), rest, path, visit)?;
                path.pop();
            }
            return Ok(());
        }
        // This is a scalar, but the wanted path leads further down.
        _ if wanted.is_some_and(|rest| !rest.is_empty()) => return Ok(()),
        Some(b'"') => Leaf::Text(serde_json::from_str::<Text<'_>>(json)?.0),
        Some(b'n') => Leaf::Null,
        Some(first @ (b't' | b'f')) => Leaf::Bool(*first == b't'),
        _ => Leaf::Number(json),
    };
    visit(path, leaf);
    Ok(())
}

pub(super) fn stored_text(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|_| malformed())
}

impl Writer<'_> {
    /// Stores the text of a [`Label`], or with `None` deletes the label. Returns whether the
    /// address had one before.
    pub(crate) fn set_label(&mut self, address: Address, json: Option<&[u8]>) -> Result<bool> {
        self.touched.add(address);
        let had_one = self.txn.get(LABEL, address.as_slice())?.is_some();
        match json {
            Some(json) => self.txn.put(LABEL, address.as_slice(), json)?,
            None => _ = self.txn.delete(LABEL, address.as_slice(), None)?,
        }
        Ok(had_one)
    }
}

impl Database {
    /// Gives an address a label, and returns whether that replaced one. Labels have no history.
    ///
    /// # Errors
    /// [`Error::ReadOnly`] if the index is open read-only.
    pub fn put_label(&self, address: Address, label: Label) -> Result<bool> {
        self.write(|writer| writer.set_label(address, Some(label.0.as_bytes())))
    }

    /// Deletes an address's label, and returns whether it had one.
    ///
    /// # Errors
    /// [`Error::ReadOnly`] if the index is open read-only.
    pub fn delete_label(&self, address: Address) -> Result<bool> {
        self.write(|writer| writer.set_label(address, None))
    }
}

impl Snapshot {
    /// The JSON text of an address's label.
    ///
    /// # Errors
    /// Fails only if the index cannot be read.
    pub fn label(&self, address: Address) -> Result<Option<&str>> {
        self.txn.get(LABEL, address.as_slice())?.map(stored_text).transpose()
    }

    /// Every label, in address order.
    ///
    /// # Errors
    /// Fails only if the index cannot be read.
    pub fn labels(&self) -> Result<impl Iterator<Item = Result<(Address, &str)>>> {
        let mut labels = self.txn.cursor(LABEL)?;
        Ok(crate::read::until_error(move || {
            labels
                .next()?
                .map(|(key, text)| Ok((Decoder(key).address()?, stored_text(text)?)))
                .transpose()
        }))
    }
}
