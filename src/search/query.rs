//! A query and its conditions, as the parser or a caller builds them.
//!
//! Every comparison is reduced to one of two forms as it is built: a range of encoded values, or a
//! list of them. The planner can use either directly as index keys, and the evaluator can check
//! either by comparing bytes. `changed in` is a third form, which is answered from the histories.

use std::ops::RangeInclusive;

use super::value::{self, ABOVE_ALL};
use super::{Expr, Value};
use crate::{Error, Result};

/// A half-open range of encoded values, or of index keys: `start` is included and `end` is not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct EncodedRange {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
}

/// A bound that sorts after `start`, and after every value or index key that begins with it.
fn prefix_end(start: &[u8]) -> Vec<u8> {
    [start, &[ABOVE_ALL]].concat()
}

impl EncodedRange {
    /// The range of everything that begins with `start`.
    pub fn starting_with(start: Vec<u8>) -> Self {
        Self { end: prefix_end(&start), start }
    }

    /// Whether the range has the form that [`starting_with`](Self::starting_with) gives.
    pub fn is_prefix(&self) -> bool {
        self.end.strip_suffix(&[ABOVE_ALL]) == Some(&self.start)
    }

    /// The same range with `prefix` before both bounds. This turns a range of values into a range
    /// of index keys.
    pub fn under(&self, prefix: &[u8]) -> Self {
        Self { start: [prefix, &self.start].concat(), end: [prefix, &self.end].concat() }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        self.start.as_slice() <= key && key < self.end.as_slice()
    }

    /// Shrinks the range to its intersection with `other`.
    pub fn narrow(&mut self, other: &Self) {
        self.start = (&self.start).max(&other.start).clone();
        self.end = (&self.end).min(&other.end).clone();
    }
}

/// One condition of a query. It is what the public [`Filter`] wraps.
#[derive(Clone, Debug)]
pub(super) enum Condition {
    /// Some value of the expression lies in the range.
    Within(Expr, EncodedRange),
    /// The expressions have the values of one of the rows. Each row has a value for each
    /// expression, and the rows are sorted and distinct. `=` is the case of one expression and one
    /// row.
    OneOf(Vec<Expr>, Vec<Vec<Value>>),
    /// The account changed in at least one of these blocks.
    ChangedIn(RangeInclusive<u64>),
}

impl Condition {
    pub fn exprs(&self) -> &[Expr] {
        match self {
            Self::Within(expr, _) => std::slice::from_ref(expr),
            Self::OneOf(exprs, _) => exprs,
            Self::ChangedIn(_) => &[],
        }
    }
}

impl std::fmt::Display for Condition {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::ChangedIn(blocks) => write!(f, "changed in {}..{}", blocks.start(), blocks.end()),
            _ => f.write_str(
                &self.exprs().iter().map(Expr::to_string).collect::<Vec<_>>().join(", "),
            ),
        }
    }
}

/// One condition of a [`Query`]. Most are made by the comparison methods of [`Expr`].
///
/// An expression that has several values passes if any of them does. Comparisons hold only within a
/// type, so text is not greater than 5. An unknown or missing value passes no condition.
#[derive(Clone, Debug)]
#[must_use]
pub struct Filter(pub(super) Condition);

impl Filter {
    /// Matches the accounts that changed in any of these blocks.
    pub fn changed_in(blocks: RangeInclusive<u64>) -> Self {
        Self(Condition::ChangedIn(blocks))
    }

    /// Matches where the expressions have the values of any one of the rows, as in
    /// `(a, b) in ((1, 2), (3, 4))`.
    ///
    /// # Errors
    /// [`Error::Invalid`] if `exprs` is empty, or a row has another length than `exprs`.
    pub fn tuple_in(exprs: Vec<Expr>, mut rows: Vec<Vec<Value>>) -> Result<Self> {
        if exprs.is_empty() || rows.iter().any(|row| row.len() != exprs.len()) {
            return Err(Error::invalid(
                "a tuple needs one value for each of its expressions, and at least one",
            ));
        }
        rows.sort();
        rows.dedup();
        Ok(Self(Condition::OneOf(exprs, rows)))
    }
}

impl Expr {
    fn within(self, start: Vec<u8>, end: Vec<u8>) -> Filter {
        Filter(Condition::Within(self, EncodedRange { start, end }))
    }

    /// Matches a value equal to `value`: `=` in query text.
    pub fn equals(self, value: impl Into<Value>) -> Filter {
        self.one_of([value])
    }

    /// Matches a value equal to any of `values`: `in (…)` in query text.
    pub fn one_of<V: Into<Value>>(self, values: impl IntoIterator<Item = V>) -> Filter {
        let values: std::collections::BTreeSet<Value> =
            values.into_iter().map(Into::into).collect();
        Filter(Condition::OneOf(vec![self], values.into_iter().map(|value| vec![value]).collect()))
    }

    /// Matches a lesser value of the same type: `<` in query text.
    pub fn below(self, value: impl Into<Value>) -> Filter {
        let value = value.into();
        self.within(vec![value.type_bounds().0], value.0)
    }

    /// Matches a lesser or equal value of the same type: `<=` in query text.
    pub fn at_most(self, value: impl Into<Value>) -> Filter {
        let value = value.into();
        self.within(vec![value.type_bounds().0], prefix_end(&value.0))
    }

    /// Matches a greater value of the same type: `>` in query text.
    pub fn above(self, value: impl Into<Value>) -> Filter {
        let value = value.into();
        self.within(prefix_end(&value.0), vec![value.type_bounds().1])
    }

    /// Matches a greater or equal value of the same type: `>=` in query text.
    pub fn at_least(self, value: impl Into<Value>) -> Filter {
        let value = value.into();
        let end = vec![value.type_bounds().1];
        self.within(value.0, end)
    }

    /// Matches a value from `low` to `high`, both included: `in low..high` in query text. If the
    /// two have different types, nothing matches.
    pub fn between(self, low: impl Into<Value>, high: impl Into<Value>) -> Filter {
        let (low, high) = (low.into(), high.into());
        // All types share one order of bytes, so such a range would take in parts of both.
        let is_one_type = low.type_bounds() == high.type_bounds();
        let end = if is_one_type { prefix_end(&high.0) } else { low.0.clone() };
        self.within(low.0, end)
    }

    /// Matches text that begins with `text`: `starts with` in query text.
    pub fn starts_with(self, text: &str) -> Filter {
        Filter(Condition::Within(
            self,
            EncodedRange::starting_with(Value::build(|out| value::put_text_start(out, text)).0),
        ))
    }
}

/// A search among the accounts that exist at a block, and the addresses that have labels.
///
/// Parse one from text or build it, and run it with [`Snapshot::find`](crate::Snapshot::find). Text
/// that does not parse gives [`Error::Syntax`].
///
/// ```
/// use blockseek::search::{Expr, Query};
/// use blockseek::{Address, Block, Database};
///
/// # let dir = tempfile::tempdir()?;
/// let db = Database::create(dir.path())?;
/// let alice = Address::repeat_byte(0xa1);
/// let mut genesis = Block::base_state(0);
/// genesis.account(alice).nonce(7);
/// db.apply(&genesis)?;
///
/// let parsed: Query = "nonce >= 5 order by nonce desc limit 10".parse()?;
/// let built = Query::new()
///     .filter(Expr::nonce().at_least(5_u64))
///     .order_by_descending(Expr::nonce())
///     .limit(10);
///
/// let snapshot = db.snapshot()?;
/// assert_eq!(snapshot.find(&parsed)?.addresses, [alice]);
/// assert_eq!(snapshot.find(&built)?.addresses, [alice]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Query {
    /// All of them must hold.
    pub(super) conditions: Vec<Condition>,
    /// The expression to order by, and whether the order is descending.
    pub(super) order: Option<(Expr, bool)>,
    pub(super) limit: Option<usize>,
    /// `None` means the head.
    pub(super) block: Option<u64>,
    /// Text such as `1,000` that the parser read as two values of a list. It is kept for a warning.
    pub(super) split_number: Option<String>,
}

impl Query {
    /// A query without conditions, which matches everything at the head, in address order.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a condition that must hold as well.
    pub fn filter(mut self, Filter(condition): Filter) -> Self {
        // An account's field has a single value, so two ranges on it merge into one, which is also
        // one range of an index. A label's path can have several values, and a different one may
        // satisfy each range, so those stay separate.
        if let Condition::Within(expr, range) = &condition
            && !expr.is_label()
        {
            for known in &mut self.conditions {
                if let Condition::Within(other, bounds) = known
                    && other == expr
                {
                    bounds.narrow(range);
                    return self;
                }
            }
        }
        self.conditions.push(condition);
        self
    }

    /// Sorts the matches in ascending order of their least value of `expr`. Matches without a value
    /// come last, and ties are in address order.
    pub fn order_by(self, expr: Expr) -> Self {
        Self { order: Some((expr, false)), ..self }
    }

    /// As [`order_by`](Self::order_by), but in descending order of the greatest value.
    pub fn order_by_descending(self, expr: Expr) -> Self {
        Self { order: Some((expr, true)), ..self }
    }

    /// Keeps only the first `count` matches. If it is called more than once, the least count holds.
    pub fn limit(self, count: usize) -> Self {
        Self { limit: Some(self.limit.map_or(count, |limit| limit.min(count))), ..self }
    }

    /// Searches the state after `block` instead of the head. Labels have no history, so the current
    /// ones are used.
    pub fn at(self, block: u64) -> Self {
        Self { block: Some(block), ..self }
    }
}
