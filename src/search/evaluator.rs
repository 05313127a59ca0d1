//! Evaluates expressions and conditions for one address at a time.
//!
//! Queries use this to check candidates, and `postings.rs` uses it to compute index keys. Both get
//! their values from the same code, which is why an index cannot change an answer. It runs for
//! every address of a scan, so it reads an account or a label only when needed, and reuses its
//! buffers.

use std::ops::RangeInclusive;

use alloy_primitives::{Address, U256};

use super::Expr;
use super::expr::{Attribute, Function};
use super::label::{Leaf, stored_text, visit_leaves};
use super::query::Condition;
use super::value::{self, MISSING};
use crate::read::ScanScope;
use crate::schema::encoding::malformed;
use crate::schema::{HISTORY, LABEL, entry};
use crate::{Account, Cursor, Op, Result, Seek};

/// The encoded values of one expression, in one buffer that is reused from address to address.
#[derive(Default)]
pub(super) struct Values {
    bytes: Vec<u8>,
    /// Where each value ends in `bytes`.
    ends: Vec<usize>,
}

impl Values {
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    /// Adds what `put` writes as one value. If `put` returns `None`, nothing is added.
    #[inline]
    pub fn push(&mut self, put: impl FnOnce(&mut Vec<u8>) -> Option<()>) {
        let start = self.bytes.len();
        match put(&mut self.bytes) {
            Some(()) => self.ends.push(self.bytes.len()),
            None => self.bytes.truncate(start),
        }
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.ends
            .iter()
            .scan(0, |start, end| Some(&self.bytes[std::mem::replace(start, *end)..*end]))
    }
}

/// Writes a label's path as it precedes the value in a key of a `label.*` index. The terminator
/// keeps the keys of `a` apart from those of `a.b`.
pub(super) fn put_path<'a>(out: &mut Vec<u8>, path: impl IntoIterator<Item = &'a str>) {
    path.into_iter().for_each(|name| value::put_text(out, name));
    out.push(MISSING);
}

/// Encodes a scalar after applying `function`. Returns `None` if that leaves no value.
fn put_leaf(out: &mut Vec<u8>, leaf: &Leaf<'_>, function: Option<Function>) -> Option<()> {
    match (leaf, function) {
        (Leaf::Number(text), _) => return value::put_number(out, text, 0),
        (Leaf::Text(text), Some(Function::Number)) => {
            return value::put_number(out, text.trim(), 0);
        }
        (_, Some(Function::Number)) => return None,
        (Leaf::Text(text), Some(Function::Lower)) => value::put_text(out, &text.to_lowercase()),
        (Leaf::Text(text), None) => value::put_text(out, text),
        (Leaf::Bool(value), _) => value::put_bool(out, *value),
        (Leaf::Null, _) => value::put_null(out),
    }
    Some(())
}

/// Evaluates expressions at one block, for an address that can be moved. It caches that address's
/// account and label.
pub(super) struct Evaluator<'t> {
    cursor: Cursor<'t>,
    block: u64,
    pub address: Address,
    /// `None` until it is read.
    account: Option<Account>,
    /// `None` until it is read, and `Some(None)` if the address has no label.
    label: Option<Option<&'t [u8]>>,
    /// The buffers that `with_values` lends out.
    scratch: Vec<Values>,
}

impl<'t> Evaluator<'t> {
    /// Evaluates at `block`, or with `None` at the head.
    pub fn new(cursor: Cursor<'t>, block: Option<u64>) -> Self {
        let block = block.or(cursor.meta.span.map(|span| span.head.into())).unwrap_or(0);
        Self {
            cursor,
            block,
            address: Address::ZERO,
            account: None,
            label: None,
            scratch: Vec::new(),
        }
    }

    /// Moves to each address in scope, in order, and calls `visit` until it returns `false`.
    pub fn scan(&mut self, visit: impl FnMut(&mut Self) -> Result<bool>) -> Result<()> {
        self.scan_part(ScanScope::Both, 0..=u8::MAX, visit)
    }

    /// As [`scan`](Self::scan), for the addresses in `scope` whose first byte is in `first_bytes`.
    pub fn scan_part(
        &mut self,
        scope: ScanScope,
        first_bytes: RangeInclusive<u8>,
        mut visit: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<()> {
        for scanned in Cursor::new(self.cursor.txn, self.cursor.meta).scan_before(
            self.block + 1,
            scope,
            first_bytes,
        )? {
            let (address, account, label) = scanned?;
            // A scan of labels does not read accounts, so its account must not be cached.
            (self.address, self.account, self.label) =
                (address, (scope != ScanScope::Labels).then_some(account), Some(label));
            if !visit(self)? {
                break;
            }
        }
        Ok(())
    }

    pub fn move_to(&mut self, address: Address) -> &mut Self {
        (self.address, self.account, self.label) = (address, None, None);
        self
    }

    /// Whether queries cover this address, which is whether [`scan`](Self::scan) would visit it.
    pub fn is_in_scope(&mut self) -> Result<bool> {
        let account = self.account()?;
        Ok(self.cursor.is_listed(self.address, &account, self.block + 1)?
            || self.label()?.is_some())
    }

    #[inline]
    fn account(&mut self) -> Result<Account> {
        Ok(match self.account {
            Some(account) => account,
            None if self.cursor.meta.span.is_none() => Account::default(),
            None => *self.account.insert(self.cursor.account_before(self.address, self.block + 1)?),
        })
    }

    fn label(&mut self) -> Result<Option<&'t [u8]>> {
        Ok(match self.label {
            Some(label) => label,
            None => *self.label.insert(self.cursor.table(LABEL)?.get(self.address.as_slice())?),
        })
    }

    /// The block of the account's latest change up to the evaluated block, or of its latest `op`.
    fn latest(&mut self, op: Option<Op>) -> Result<Option<U256>> {
        let found = self.cursor.nearest_entry(Seek::back(self.address, self.block).op(op))?;
        Ok(found.map(|entry| U256::from(entry::block(entry))))
    }

    /// Replaces the contents of `out` with the values of `expr`. An unknown field has none. With
    /// `with_paths`, each of a label's values is preceded by its path, as a `label.*` index needs.
    #[inline]
    pub fn values(&mut self, expr: &Expr, with_paths: bool, out: &mut Values) -> Result<()> {
        out.clear();
        let number = match &expr.attribute {
            Attribute::Balance => self.account()?.balance,
            Attribute::Nonce => self.account()?.nonce.map(U256::from),
            Attribute::Created => self.latest(Some(Op::Create))?,
            Attribute::Changed => self.latest(None)?,
            Attribute::CodeHash => {
                let hash = self.account()?.code_hash;
                out.push(|out| put_leaf(out, &Leaf::Text(hash?.to_string().into()), expr.function));
                return Ok(());
            }
            Attribute::Label(path) => {
                return self.label_values(Some(path), expr.function, with_paths, out);
            }
            Attribute::AnyLabel => return self.label_values(None, expr.function, with_paths, out),
        };
        out.push(|out| number.map(|number| value::put_integer(out, number)));
        Ok(())
    }

    fn label_values(
        &mut self,
        wanted: Option<&[String]>,
        function: Option<Function>,
        with_paths: bool,
        out: &mut Values,
    ) -> Result<()> {
        let Some(label) = self.label()? else { return Ok(()) };
        let visited =
            visit_leaves(stored_text(label)?, wanted, &mut Vec::new(), &mut |path, leaf| {
                out.push(|out| {
                    if with_paths {
                        put_path(out, path.iter().map(|name| &*name.0));
                    }
                    put_leaf(out, &leaf, function)
                });
            });
        visited.map_err(|_| malformed())
    }

    /// Evaluates `exprs`, and calls `use_them` with one list of values for each.
    #[inline]
    pub fn with_values<T>(
        &mut self,
        exprs: &[Expr],
        with_paths: bool,
        use_them: impl FnOnce(&mut [Values]) -> T,
    ) -> Result<T> {
        let mut scratch = std::mem::take(&mut self.scratch);
        scratch.resize_with(scratch.len().max(exprs.len()), Values::default);
        for (expr, values) in exprs.iter().zip(&mut scratch) {
            self.values(expr, with_paths, values)?;
        }
        let outcome = use_them(&mut scratch[..exprs.len()]);
        self.scratch = scratch;
        Ok(outcome)
    }

    /// Whether the current address passes all the conditions.
    pub fn passes<'q>(
        &mut self,
        conditions: impl IntoIterator<Item = &'q Condition>,
    ) -> Result<bool> {
        for condition in conditions {
            let passes = match condition {
                Condition::Within(_, range) => {
                    self.with_values(condition.exprs(), false, |values| {
                        values[0].iter().any(|value| range.contains(value))
                    })?
                }
                // The rows are sorted, so a binary search finds those that begin with a value of
                // the first expression. One of them must have a value of each other expression too.
                Condition::OneOf(exprs, rows) => self.with_values(exprs, false, |values| {
                    values[0].iter().any(|first| {
                        let from = rows.partition_point(|row| row[0].0.as_slice() < first);
                        let mut rows = rows[from..].iter().take_while(|row| row[0].0 == first);
                        rows.any(|row| {
                            row.iter().zip(&*values).skip(1).all(|(wanted, values)| {
                                values.iter().any(|value| wanted.0 == value)
                            })
                        })
                    })
                })?,
                Condition::ChangedIn(_) if self.cursor.meta.span.is_none() => false,
                Condition::ChangedIn(blocks) => {
                    let next = self.cursor.first_entry(
                        HISTORY,
                        self.address.as_slice(),
                        *blocks.start(),
                    )?;
                    next.is_some_and(|entry| {
                        u64::from(entry::block(entry)) <= self.block.min(*blocks.end())
                    })
                }
            };
            if !passes {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
