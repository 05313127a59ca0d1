//! Queries as typed values.

use std::ops::RangeInclusive;

use super::value::{self, BEYOND};
use super::{Expr, Value};
use crate::{Error, Result};

/// Encoded values from `start` up to, not including, `end`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct KeyRange {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
}

fn beyond(start: &[u8]) -> Vec<u8> {
    [start, &[BEYOND]].concat()
}

impl KeyRange {
    pub fn starting_with(start: Vec<u8>) -> Self {
        Self { end: beyond(&start), start }
    }

    pub fn is_prefix(&self) -> bool {
        self.end.strip_suffix(&[BEYOND]) == Some(&self.start)
    }

    pub fn under(&self, prefix: &[u8]) -> Self {
        Self { start: [prefix, &self.start].concat(), end: [prefix, &self.end].concat() }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        self.start.as_slice() <= key && key < self.end.as_slice()
    }

    pub fn narrow(&mut self, other: &Self) {
        self.start = (&self.start).max(&other.start).clone();
        self.end = (&self.end).min(&other.end).clone();
    }
}

#[derive(Clone, Debug)]
pub(super) enum Test {
    Within(Expr, KeyRange),
    /// Sorted rows of one value for each expression.
    OneOf(Vec<Expr>, Vec<Vec<Value>>),
    ChangedIn(RangeInclusive<u64>),
}

impl Test {
    pub fn exprs(&self) -> &[Expr] {
        match self {
            Self::Within(expr, _) => std::slice::from_ref(expr),
            Self::OneOf(exprs, _) => exprs,
            Self::ChangedIn(_) => &[],
        }
    }
}

impl std::fmt::Display for Test {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::ChangedIn(blocks) => write!(f, "changed in {}..{}", blocks.start(), blocks.end()),
            _ => f.write_str(
                &self.exprs().iter().map(Expr::to_string).collect::<Vec<_>>().join(", "),
            ),
        }
    }
}

/// One condition of a [`Query`].
///
/// An expression passes if any of its values does. Comparisons hold only within a type, so
/// text is not greater than 5; an unknown or missing value passes none.
#[derive(Clone, Debug)]
#[must_use]
pub struct Filter(pub(super) Test);

impl Filter {
    /// The account changed in any of these blocks.
    pub fn changed_in(blocks: RangeInclusive<u64>) -> Self {
        Self(Test::ChangedIn(blocks))
    }

    /// The expressions have the values of any one of the rows, each as long as `exprs`.
    pub fn tuple_in(exprs: Vec<Expr>, mut rows: Vec<Vec<Value>>) -> Result<Self> {
        if exprs.is_empty() || rows.iter().any(|row| row.len() != exprs.len()) {
            return Err(Error::invalid(
                "a tuple needs one value for each of its expressions, and at least one",
            ));
        }
        rows.sort();
        rows.dedup();
        Ok(Self(Test::OneOf(exprs, rows)))
    }
}

impl Expr {
    fn within(self, start: Vec<u8>, end: Vec<u8>) -> Filter {
        Filter(Test::Within(self, KeyRange { start, end }))
    }

    /// `=`
    pub fn equals(self, value: impl Into<Value>) -> Filter {
        self.one_of([value])
    }

    /// `in (…)`
    pub fn one_of<V: Into<Value>>(self, values: impl IntoIterator<Item = V>) -> Filter {
        let values: std::collections::BTreeSet<Value> =
            values.into_iter().map(Into::into).collect();
        Filter(Test::OneOf(vec![self], values.into_iter().map(|value| vec![value]).collect()))
    }

    /// `<`
    pub fn below(self, value: impl Into<Value>) -> Filter {
        let value = value.into();
        self.within(vec![value.type_bounds().0], value.0)
    }

    /// `<=`
    pub fn at_most(self, value: impl Into<Value>) -> Filter {
        let value = value.into();
        self.within(vec![value.type_bounds().0], beyond(&value.0))
    }

    /// `>`
    pub fn above(self, value: impl Into<Value>) -> Filter {
        let value = value.into();
        self.within(beyond(&value.0), vec![value.type_bounds().1])
    }

    /// `>=`
    pub fn at_least(self, value: impl Into<Value>) -> Filter {
        let value = value.into();
        let end = vec![value.type_bounds().1];
        self.within(value.0, end)
    }

    /// `in low..high`, both included.
    pub fn between(self, low: impl Into<Value>, high: impl Into<Value>) -> Filter {
        self.within(low.into().0, beyond(&high.into().0))
    }

    /// `starts with`
    pub fn starts_with(self, text: &str) -> Filter {
        Filter(Test::Within(
            self,
            KeyRange::starting_with(Value::build(|out| value::put_text_start(out, text)).0),
        ))
    }
}

/// A question about the accounts that exist at a block, and the addresses that have labels.
///
/// Build one, or parse text such as `balance >= 100 ether order by balance desc limit 10`.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Query {
    pub(super) tests: Vec<Test>,
    pub(super) order: Option<(Expr, bool)>,
    pub(super) limit: Option<usize>,
    pub(super) block: Option<u64>,
    /// Text such as `1,000` that a list took as two values.
    pub(super) split_number: Option<String>,
}

impl Query {
    /// Everything at the head, in address order.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a condition that must hold as well.
    pub fn filter(mut self, Filter(test): Filter) -> Self {
        // Two bounds on a single value are one range. In an array, each may find its own element.
        if let Test::Within(expr, range) = &test
            && !expr.is_label()
        {
            for known in &mut self.tests {
                if let Test::Within(other, bounds) = known
                    && other == expr
                {
                    bounds.narrow(range);
                    return self;
                }
            }
        }
        self.tests.push(test);
        self
    }

    /// Orders by the least value of `expr`, rising. Accounts without one come last, and ties
    /// go by address.
    pub fn order_by(self, expr: Expr) -> Self {
        Self { order: Some((expr, false)), ..self }
    }

    /// As [`order_by`](Self::order_by), by the greatest value, falling.
    pub fn order_by_descending(self, expr: Expr) -> Self {
        Self { order: Some((expr, true)), ..self }
    }

    /// Keeps only the first `count` matches. Of several limits, the least holds.
    pub fn limit(self, count: usize) -> Self {
        Self { limit: Some(self.limit.map_or(count, |limit| limit.min(count))), ..self }
    }

    /// Asks about the state after `block`. Labels are always today's.
    pub fn at(self, block: u64) -> Self {
        Self { block: Some(block), ..self }
    }
}
