//! Creates, lists and drops secondary indexes.
//!
//! The `index` table maps each name to a definition: a 4-byte id, and then the expressions as text,
//! one on each line. The contents of all indexes are in the `posting` table, which `postings.rs`
//! fills and maintains. A definition and its postings always change in the same transaction.

use super::expr::Attribute;
use super::label::stored_text;
use super::{Expr, postings};
use crate::kv::Txn;
use crate::schema::encoding::{Decoder, Encoder, malformed};
use crate::schema::{INDEX, POSTING};
use crate::{Database, Error, Result, Snapshot};

/// In bytes.
const MAX_NAME_BYTES: usize = 64;
const MAX_EXPRESSIONS: usize = 8;

/// A named secondary index.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Index {
    /// Its name.
    pub name: String,
    /// What it orders accounts by, the most significant first.
    pub exprs: Vec<Expr>,
    /// The first four bytes of each of its keys. A new index gets a higher id than any existing
    /// one, so its postings can be appended to the table.
    pub(super) id: u32,
}

impl Index {
    /// Whether this is an index on `label.*`. Its keys have a path before each value, so it can
    /// serve a condition on any path.
    pub(super) fn is_wildcard(&self) -> bool {
        self.exprs[0].attribute == Attribute::AnyLabel
    }

    /// All indexes in the order of their ids, which is also the order of their postings.
    pub(super) fn all(txn: &Txn) -> Result<Vec<Self>> {
        let (mut stored, mut indexes) = (txn.cursor(INDEX)?, Vec::new());
        while let Some((name, definition)) = stored.next()? {
            let mut definition = Decoder(definition);
            let id = definition.u32()?;
            let exprs = stored_text(definition.0)?
                .split('\n')
                .map(str::parse)
                .collect::<Result<_>>()
                .map_err(|_| malformed())?;
            indexes.push(Self { name: stored_text(name)?.into(), exprs, id });
        }
        indexes.sort_by_key(|index| index.id);
        Ok(indexes)
    }
}

impl std::fmt::Display for Index {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{} ({})",
            self.name,
            self.exprs.iter().map(Expr::to_string).collect::<Vec<_>>().join(", ")
        )
    }
}

impl Snapshot {
    /// The secondary indexes, oldest first.
    ///
    /// # Errors
    /// Fails only if the index cannot be read.
    pub fn indexes(&self) -> Result<Vec<Index>> {
        Index::all(&self.txn)
    }
}

impl Database {
    /// Creates a secondary index and fills it. From then on every write keeps it up to date.
    ///
    /// A name has 1 to 64 letters, digits, `_`, `-` and `.`. An index has 1 to 8 expressions.
    ///
    /// # Errors
    /// - [`Error::Invalid`] if the name or the number of expressions breaks those rules, the name
    ///   is taken, or `label.*` is one of several expressions.
    /// - [`Error::Syntax`] if an expression is too long to appear in a query.
    /// - [`Error::ReadOnly`] if the database is open read-only.
    pub fn create_index(&self, name: &str, exprs: &[Expr]) -> Result<()> {
        if !(1..=MAX_NAME_BYTES).contains(&name.len())
            || !name.chars().all(|letter| letter.is_alphanumeric() || "_-.".contains(letter))
        {
            return Err(Error::invalid(format!(
                "an index name is 1 to {MAX_NAME_BYTES} letters, digits, `_`, `-` or `.`"
            )));
        }
        if !(1..=MAX_EXPRESSIONS).contains(&exprs.len()) {
            return Err(Error::invalid(format!("an index has 1 to {MAX_EXPRESSIONS} expressions")));
        }
        if exprs.len() > 1 && exprs.iter().any(|expr| expr.attribute == Attribute::AnyLabel) {
            return Err(Error::invalid("`label.*` cannot be part of a composite index"));
        }
        let texts: Vec<String> = exprs.iter().map(Expr::to_string).collect();
        // The definition is stored as text and parsed on each use, so refuse an expression that is
        // over the parser's length limit.
        texts.iter().try_for_each(|text| text.parse::<Expr>().map(drop))?;
        self.write(|writer| {
            let indexes = Index::all(&writer.txn)?;
            if let Some(taken) = indexes.iter().find(|index| index.name == name) {
                return Err(Error::invalid(format!("there is already an index {taken}")));
            }
            let id = indexes
                .last()
                .map_or(Some(0), |last| last.id.checked_add(1))
                .ok_or_else(malformed)?;
            let mut definition = Vec::new();
            definition.put_u32(id);
            definition.extend_from_slice(texts.join("\n").as_bytes());
            writer.txn.put(INDEX, name.as_bytes(), &definition)?;
            postings::fill_new(self, writer, Index { name: name.into(), exprs: exprs.into(), id })
        })
    }

    /// Removes a secondary index, and returns whether there was one of that name.
    ///
    /// # Errors
    /// [`Error::ReadOnly`] if the database is open read-only.
    pub fn drop_index(&self, name: &str) -> Result<bool> {
        self.write(|writer| {
            let indexes = Index::all(&writer.txn)?;
            let Some(index) = indexes.iter().find(|index| index.name == name) else {
                return Ok(false);
            };
            writer.txn.delete(INDEX, name.as_bytes(), None)?;
            // All postings belong to the only index, so there is no need to delete key by key.
            if indexes.len() == 1 {
                writer.txn.clear(POSTING)?;
            }
            let prefix = index.id.to_be_bytes();
            loop {
                let next =
                    writer.txn.cursor(POSTING)?.at_or_after(&prefix)?.map(|(key, _)| key.to_vec());
                let Some(key) = next.filter(|key| key.starts_with(&prefix)) else {
                    return Ok(true);
                };
                writer.txn.delete(POSTING, &key, None)?;
            }
        })
    }
}
