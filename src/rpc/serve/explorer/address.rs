//! The methods behind an address's page: its account, a chart of one of its values, and the list of
//! that value's changes.
//!
//! The value is the account itself, one slot, or a token balance. The first two are read from the
//! history. A token balance is found by running `balanceOf`, and its unit is looked up for each
//! block, because a token's decimals and symbol can change. `download.rs` shares these helpers.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use rayon::prelude::*;
use serde_json::{Value, json};

use super::view::{Listing, PAGE, Topic, View, account};
use crate::archive::series::{Series, SeriesChange, SeriesChanges, SeriesValue};
use crate::archive::{self, Ending, Token};
use crate::frontend::{self, BlockArg, IndexStart, TransactionRef, Transactions};
use crate::read::ValueKey;
use crate::rpc::serve::params::RpcCall;
use crate::rpc::serve::{Answer, answer};
use crate::{Address, Field, History, Result, Subject};

/// The most columns that a chart's blocks are divided into. It bounds the size of the reply.
const MAX_COLUMNS: u64 = 4096;
/// How long a chart may read every change. After that it only samples the remaining blocks.
const MAX_CHART: Duration = Duration::from_secs(5);

impl Topic {
    /// Returns the number that is charted for this topic.
    pub fn measure(self, address: Address) -> Series {
        match self {
            Self::Account => Series::Stored(ValueKey::field(address, Field::Balance)),
            Self::Slot(slot) => Series::Stored(ValueKey::slot(address, slot)),
            Self::Token(token) => {
                Series::Call(archive::Call::balance_of(token, address).lenient().into())
            }
        }
    }
}

impl<'s> View<'s> {
    /// Returns the decimals and the symbol with which to show the value at `block`.
    pub fn unit(&self, topic: Topic, block: u64) -> Result<Token> {
        match topic {
            Topic::Account => Ok(Token::ether()),
            Topic::Slot(_) => Ok(Token { decimals: Some(0), symbol: None }),
            Topic::Token(token) => self.archive.token(token, block),
        }
    }

    /// The units of the values before and after `block`.
    pub fn units_around(&self, topic: Topic, block: u64) -> Result<[Token; 2]> {
        let before = block.saturating_sub(1).max(*self.extent()?.start());
        Ok([self.unit(topic, before)?, self.unit(topic, block)?])
    }

    /// Returns the reason why the list of changes may be incomplete, if there is one. For a slot,
    /// it is that storage is not tracked. For a token, it is that the balance is unknown at one of
    /// `blocks`.
    fn why_unknown(&self, measure: &Series, blocks: &[u64]) -> Result<Option<String>> {
        let Series::Call(call) = measure else {
            let is_tracked = self.snapshot.status()?.tracked.contains(Field::Storage);
            return Ok((!is_tracked).then(|| "the index does not track storage".into()));
        };
        for block in blocks {
            let called = self.archive.call(call, *block)?;
            if let Ending::Unknown(_) = called.ending {
                return Ok(called.failure());
            }
        }
        Ok(None)
    }

    pub fn history(&self, address: Address, blocks: RangeInclusive<u64>) -> History<'s> {
        self.snapshot.history(address).from(*blocks.start()).to(*blocks.end())
    }

    /// The last transaction of `block` that changed the value.
    pub fn made_by(
        &self,
        transactions: &mut Transactions<'_>,
        measure: &Series,
        block: u64,
    ) -> Result<TransactionRef> {
        match measure {
            Series::Stored(part) => transactions.of(part.subject, block),
            Series::Call(call) => transactions.of_call(self.archive, call, block),
        }
    }

    /// The changes of a slot, or of a token's balance.
    pub fn shifts(
        &self,
        measure: &'s Series,
        blocks: RangeInclusive<u64>,
        reverse: bool,
    ) -> Result<SeriesChanges<'s>> {
        let Subject { address, slot } = match measure {
            Series::Call(call) => return self.archive.call_changes(call, blocks, reverse),
            Series::Stored(part) => part.subject,
        };
        let slot = slot.ok_or_else(|| crate::Error::invalid("give a token or a slot"))?;
        let changes = self.history(address, blocks).reverse(reverse).of_slot(slot)?;
        Ok(Box::new(changes.map(|change| {
            let crate::SlotChange { block, op, before, after, .. } = change?;
            Ok(SeriesChange { block, op: Some(op), before: before.into(), after: after.into() })
        })))
    }

    /// Returns one page of a value's changes, starting at the block that the query has under
    /// `page`.
    ///
    /// These pages are addressed by block and not by offset, so a late page costs no more than the
    /// first. `list` gives the changes in a range of blocks, newest first if its flag is set.
    /// `show` converts a change into its block and its row.
    fn page<T, I: Iterator<Item = Result<T>>>(
        &self,
        measure: &Series,
        list: impl Fn(RangeInclusive<u64>, bool) -> Result<I>,
        show: impl Fn(T) -> (u64, Value),
    ) -> Result<Listing<Value>> {
        let (first, last) = self.blocks()?.into_inner();
        let is_falling = self.text("order") != Some("oldest");
        let start = self.parsed("page", frontend::number)?.map(|it| it.min(last).max(first));
        // `onward` holds this page and the later ones, and `passed` holds the earlier pages.
        let (onward, passed) = match (start, is_falling) {
            (Some(start), true) => (first..=start.min(last), Some(start + 1..=last)),
            (Some(start), false) => (start..=last, start.checked_sub(1).map(|end| first..=end)),
            (None, _) => (first..=last, None),
        };
        let read = |blocks: RangeInclusive<u64>, reverse, count| match blocks.is_empty() {
            true => Ok(Vec::new()),
            false => list(blocks, reverse)?.take(count).map(|row| row.map(&show)).collect(),
        };
        let mut rows: Vec<(u64, Value)> = read(onward, is_falling, PAGE + 1)?;
        let next = rows.drain(PAGE.min(rows.len())..).next().map(|(block, _)| block);
        // The previous page starts one page's worth of changes away, in the opposite direction.
        let passed = passed.map_or(Ok(Vec::new()), |passed| read(passed, !is_falling, PAGE))?;
        let mut transactions = Transactions::new(self.snapshot);
        let dated =
            |(block, row)| self.dated(block, self.made_by(&mut transactions, measure, block)?, row);
        let rows = rows.into_iter().map(dated).collect::<Result<_>>()?;
        Ok(Listing { rows, previous: passed.last().map(|(block, _)| *block), next })
    }
}

fn unit(token: &Token) -> Value {
    json!({"decimals": token.decimals, "symbol": token.symbol})
}

/// Converts the points of a token's chart to one scale, and returns its unit. `units` has each
/// point's own unit. The scale has the most decimals among those, and each point keeps its own
/// symbol.
fn rescale(points: &mut [Value], units: &[Token]) -> Token {
    let decimals = units.iter().filter_map(|unit| unit.decimals).max();
    for (point, own) in points.iter_mut().zip(units) {
        let Some(digits) = point["value"].as_str().filter(|digits| *digits != "0") else {
            continue;
        };
        match (own.decimals, decimals) {
            (Some(own), Some(most)) => {
                point["value"] = format!("{digits}{}", "0".repeat((most - own).into())).into()
            }
            // Without its decimals, a raw amount cannot be placed on a scale of whole tokens.
            (None, Some(_)) => (point["value"], point["state"]) = (Value::Null, "unknown".into()),
            (_, None) => {}
        }
        point["unit"] = unit(&Token { decimals, symbol: own.symbol.clone() });
    }
    Token { decimals, symbol: units.iter().rev().find_map(|unit| unit.symbol.clone()) }
}

/// `explorer_address`: the label, the account at the last block of the range, and notes for the
/// user.
pub(super) fn summary(call: &RpcCall<'_>) -> Answer {
    let (view, snapshot) = (View::of(call)?, call.snapshot);
    let ((address, topic, mut notes), (first, last)) =
        (view.subject()?, view.blocks()?.into_inner());
    let cut = IndexStart::if_reached_by(BlockArg::Earliest, first, snapshot)?;
    notes.extend(cut.map(|index_start| index_start.to_string()));
    notes.extend(view.date_note("to")?);
    if let Series::Stored(part) = topic.measure(address) {
        notes.extend(frontend::open_doubt_note(part.subject, snapshot)?);
    }
    let (token, slot) = match topic {
        Topic::Account => (None, None),
        Topic::Slot(slot) => (None, Some(slot)),
        Topic::Token(token) => (Some(view.named(token, json!({}))?), None),
    };
    answer(json!({
        "address": address.to_checksum(None),
        "token": token,
        "slot_name": slot.and_then(frontend::slot_name),
        "label": view.label(address)?,
        "block": last,
        "account": account(&snapshot.account(address, last)?),
        "notes": notes,
    }))
}

/// `explorer_chart`: the points to draw. `wider` is the range to zoom out to, if there is one.
pub(super) fn chart(call: &RpcCall<'_>) -> Answer {
    let view = View::of(call)?;
    let ((address, topic, _), (first, last)) = (view.subject()?, view.blocks()?.into_inner());
    let (first, (oldest, head)) = (first.min(last), view.extent()?.into_inner());
    let columns = view.required("columns", frontend::number)?.min(MAX_COLUMNS);
    let (mut token, deadline) = (view.unit(topic, last)?, Instant::now() + MAX_CHART);
    let outline =
        call.archive.downsample(&topic.measure(address), first..=last, columns, deadline)?;
    let length = last - first + 1;
    let wider = [first.saturating_sub(length).max(oldest), (last + length).min(head)];
    let mut chart = json!(outline);
    if let (Topic::Token(_), Some(points)) = (topic, chart["points"].as_array_mut()) {
        let units = outline.points.par_iter().map(|point| view.unit(topic, point.block));
        token = rescale(points, &units.collect::<Result<Vec<_>>>()?);
    }
    chart["unit"] = unit(&token);
    chart["wider"] = json!(Some(wider).filter(|wider| *wider != [first, last]));
    answer(chart)
}

/// `explorer_changes`: one page of the account's changes.
pub(super) fn changes(call: &RpcCall<'_>) -> Answer {
    let view = View::of(call)?;
    let address = view.subject()?.0;
    answer(view.page(
        &Topic::Account.measure(address),
        |blocks, reverse| view.history(address, blocks).reverse(reverse).with_accounts(),
        |change| {
            let (before, after) = (account(&change.before), account(&change.after));
            (change.block, json!({"op": change.op, "before": before, "after": after}))
        },
    )?)
}

/// `explorer_shifts`: one page of the changes of a slot or of a token balance.
pub(super) fn shifts(call: &RpcCall<'_>) -> Answer {
    let view = View::of(call)?;
    let (address, topic, _) = view.subject()?;
    let (measure, (first, last)) = (topic.measure(address), view.blocks()?.into_inner());
    let token = view.unit(topic, last)?;
    let list = |blocks, reverse| view.shifts(&measure, blocks, reverse);
    let mut listing = view.page(&measure, list, |it| (it.block, json!(it)))?;
    // The blocks at which to look for the reason for an unknown value: both ends of the range, and
    // each row whose value is unknown.
    let mut suspects = vec![last, first.min(last)];
    for row in &mut listing.rows {
        let block = row["block"].as_u64().unwrap_or(last);
        suspects.extend((row["after"] == json!(SeriesValue::Unknown)).then_some(block));
        let [before, after] = view.units_around(topic, block)?;
        (row["before"]["unit"], row["after"]["unit"]) = (unit(&before), unit(&after));
    }
    let mut page = json!(listing);
    page["unit"] = unit(&token);
    page["unknown"] = view.why_unknown(&measure, &suspects)?.into();
    if let Topic::Token(token) = topic {
        page["why_raw"] = call.archive.why_no_decimals(token, last)?.into();
    }
    answer(page)
}
