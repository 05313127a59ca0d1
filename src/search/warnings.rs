//! Warnings about queries that are valid, but probably do not ask what their author meant.
//!
//! Labels have no schema, so a misspelt path or a comparison with the wrong type just matches
//! nothing. After a query has run, this module looks at labels to explain such results, and
//! `find.rs` adds its sentences to the answer's caveats. It may read every label if the query found
//! nothing, or if the sampled matches have no value to order by. Otherwise it reads only a small
//! sample.

use alloy_primitives::Address;

use super::access::CancelCheck;
use super::expr::{Attribute, Function};
use super::label::{Leaf, visit_leaves};
use super::query::Condition;
use super::value::{self, ValueType};
use super::{Expr, Query};
use crate::schema::encoding::malformed;
use crate::{Result, Snapshot};

/// How many labels are sampled for a warning. It is small so that a query which has matches is not
/// slowed down.
const SAMPLE: usize = 32;
/// Text of this many bytes is not taken for a number with separators, since a warning quotes it.
const TOO_LONG_TO_QUOTE: usize = 100;

/// The types of value that some labels have at one path.
#[derive(Default)]
struct LabelSummary {
    /// Any value at all, including null and booleans.
    anything: bool,
    numbers: bool,
    /// Text that `number(…)` can convert.
    numeric_text: bool,
    /// Text that `number(…)` cannot convert.
    other_text: bool,
    /// The first such text that a person would still read as a number, such as `1,000`.
    grouped: Option<String>,
}

impl LabelSummary {
    /// Takes note of the values that `label` has at `path`, or with `None` of all its values.
    fn add(&mut self, label: &str, path: Option<&[String]>) -> Result<()> {
        // If a name of the path is nowhere in the text, the label need not be parsed. That holds
        // only without a backslash, since an escape could spell the name differently.
        let lacks = |name: &String| !label.contains(name) && !label.contains('\\');
        if path.is_some_and(|path| path.iter().any(lacks)) {
            return Ok(());
        }
        visit_leaves(label, path, &mut Vec::new(), &mut |_, leaf| {
            self.anything = true;
            match leaf {
                Leaf::Number(_) => self.numbers = true,
                Leaf::Text(text) => match value::put_number(&mut Vec::new(), text.trim(), 0) {
                    Some(()) => self.numeric_text = true,
                    None => {
                        self.other_text = true;
                        self.grouped =
                            self.grouped.take().or_else(|| is_grouped(&text).then(|| text.into()));
                    }
                },
                Leaf::Null | Leaf::Bool(_) => {}
            }
        })
        .map_err(|_| malformed())
    }

    /// Whether `expr` has had any value that can be compared with a constant of type `kind`.
    fn has_comparable(&self, expr: &Expr, kind: ValueType) -> bool {
        match kind {
            ValueType::Number => self.numbers || self.numeric_text && is_number(expr),
            ValueType::Text => self.numeric_text || self.other_text,
            ValueType::Other => self.anything,
        }
    }

    /// The warning for an expression that has no value to compare with a constant of type `kind`.
    fn mismatch(&self, expr: &Expr, kind: ValueType) -> String {
        let path = &expr.attribute;
        match kind {
            _ if !self.anything => {
                format!("`{path}` matches nothing: no label has this path, in this letter case.")
            }
            ValueType::Number if self.numeric_text => format!(
                "`{path}` is compared with a number, but its values are text, like all values loaded from a CSV: use `number({path})`."
            ),
            ValueType::Number => format!(
                "`{path}` is compared with a number, but none of its values is a number, or text that holds one."
            ),
            _ if self.numbers => format!(
                "`{path}` is compared with text, but its values are numbers: leave out the quotes."
            ),
            _ => format!("`{path}` is compared with text, but none of its values is text."),
        }
    }
}

/// Whether `text` looks like a number with separators, such as `1,000` or `1 000`.
fn is_grouped(text: &str) -> bool {
    let is_part = |character: char| {
        character.is_ascii_digit() || character.is_whitespace() || ",.'".contains(character)
    };
    text.len() < TOO_LONG_TO_QUOTE
        && text.starts_with(|first: char| first.is_ascii_digit())
        && text.chars().all(is_part)
}

fn is_number(expr: &Expr) -> bool {
    expr.function == Some(Function::Number)
}

fn path_of(expr: &Expr) -> Option<&[String]> {
    if let Attribute::Label(path) = &expr.attribute { Some(path) } else { None }
}

/// Each expression of a condition, with the type of the constants that it is compared with. A list
/// of mixed types counts as [`ValueType::Other`].
fn compared_types(condition: &Condition) -> Vec<(&Expr, ValueType)> {
    match condition {
        Condition::Within(expr, range) => vec![(expr, ValueType::of(&range.start))],
        Condition::OneOf(exprs, rows) => {
            let kind = |position: usize| {
                let kinds = rows.iter().map(|row| ValueType::of(&row[position].0));
                kinds.reduce(|one, other| if one == other { one } else { ValueType::Other })
            };
            (0..)
                .zip(exprs)
                .map(|(position, expr)| (expr, kind(position).unwrap_or(ValueType::Other)))
                .collect()
        }
        Condition::ChangedIn(_) => Vec::new(),
    }
}

impl Snapshot {
    /// Returns a sentence for each likely mistake in a query whose matches were `found`.
    pub(super) fn warnings(
        &self,
        query: &Query,
        found: &[Address],
        check_cancel: CancelCheck<'_>,
    ) -> Result<Vec<String>> {
        let mut warnings = Vec::from_iter(query.split_number.as_ref().map(|text| {
            format!("`{text}` is two values, because commas separate the values of a list. For one number, write it with `_` or without a separator.")
        }));
        warnings.extend(self.base_state_warning(query));
        let mut asked: Vec<_> = query.conditions.iter().flat_map(compared_types).collect();
        asked.retain(|(expr, _)| expr.is_label());
        let order = query.order.as_ref().map(|(expr, _)| expr).filter(|expr| expr.is_label());
        // Without matches, look for a wrong path or type. With matches, look for numbers that are
        // ordered as text, by `order by` or by a range.
        let mut more = if found.is_empty() {
            self.mismatches(&asked, check_cancel)?
        } else {
            let ranges = query.conditions.iter().filter_map(|condition| match condition {
                Condition::Within(expr, range) if !range.is_prefix() && expr.is_label() => {
                    (ValueType::of(&range.start) == ValueType::Text).then_some(expr)
                }
                _ => None,
            });
            let warnings =
                ranges.chain(order).map(|expr| self.order_warning(expr, found, check_cancel));
            warnings.filter_map(Result::transpose).collect::<Result<_>>()?
        };
        for expr in asked.iter().map(|(expr, _)| *expr).chain(order).filter(|expr| is_number(expr))
        {
            more.extend(self.separator_warning(expr)?);
        }
        for warning in more {
            if !warnings.contains(&warning) {
                warnings.push(warning);
            }
        }
        Ok(warnings)
    }

    /// Returns a warning for each expression for which no label has a value of the type that it is
    /// compared with. It stops reading labels once each has had such a value.
    fn mismatches(
        &self,
        asked: &[(&Expr, ValueType)],
        check_cancel: CancelCheck<'_>,
    ) -> Result<Vec<String>> {
        let mut open: Vec<_> =
            asked.iter().map(|(expr, kind)| (expr, *kind, LabelSummary::default())).collect();
        let mut labels = self.labels()?;
        while !open.is_empty()
            && let Some((_, label)) = labels.next().transpose()?
        {
            check_cancel()?;
            open.iter_mut().try_for_each(|(expr, _, seen)| seen.add(label, path_of(expr)))?;
            open.retain(|(expr, kind, seen)| !seen.has_comparable(expr, *kind));
        }
        Ok(open.iter().map(|(expr, kind, seen)| seen.mismatch(expr, *kind)).collect())
    }

    /// Warns if the first matches have text at `expr` that is all numbers, since text is not in
    /// numeric order. Also warns if no label has the path.
    fn order_warning(
        &self,
        expr: &Expr,
        found: &[Address],
        check_cancel: CancelCheck<'_>,
    ) -> Result<Option<String>> {
        let mut seen = LabelSummary::default();
        for address in found.iter().take(SAMPLE) {
            self.label(*address)?.map_or(Ok(()), |label| seen.add(label, path_of(expr)))?;
        }
        if !seen.anything {
            // Matches without a value come last, so if the first have none, no match has one. The
            // path may be misspelt.
            return Ok(self.mismatches(&[(expr, ValueType::Other)], check_cancel)?.pop());
        }
        let path = &expr.attribute;
        Ok((seen.numeric_text && !seen.other_text && !is_number(expr)).then(|| {
            format!("`{path}` is text, in which \"9\" comes after \"10\": use `number({path})`.")
        }))
    }

    /// Warns if the first labels have numbers with separators, which `number(…)` ignores.
    fn separator_warning(&self, expr: &Expr) -> Result<Option<String>> {
        let mut seen = LabelSummary::default();
        self.labels()?
            .take(SAMPLE)
            .try_for_each(|labelled| seen.add(labelled?.1, path_of(expr)))?;
        Ok(seen.grouped.map(|text| {
            format!("`{expr}` ignores text such as {text:?}. Save the labels' numbers without separators.")
        }))
    }

    /// Warns if the query uses `created`, or changes as far back as the base state, and that state
    /// is later than block 0. Every account in it has its creation recorded at that block.
    fn base_state_warning(&self, query: &Query) -> Option<String> {
        let span = self.meta.span.filter(|span| self.meta.has_base && !span.is_pruned())?;
        let is_created = |expr: &Expr| expr.attribute == Attribute::Created;
        let reaches_base = |condition: &Condition| match condition {
            Condition::ChangedIn(blocks) => *blocks.start() <= span.first.into(),
            _ => condition.exprs().iter().any(is_created),
        };
        let orders_by_it = query.order.as_ref().is_some_and(|(expr, _)| is_created(expr));
        (span.first > 0 && (orders_by_it || query.conditions.iter().any(reaches_base))).then(|| {
            format!(
                "Every account that existed at block {}, the base state, counts as created there: earlier changes are not in the index.",
                span.first
            )
        })
    }
}
