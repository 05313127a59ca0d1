//! What a page's URL asks for, and the shapes that its views share.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use alloy_primitives::{Address, B256, KECCAK256_EMPTY};
use serde::Serialize;
use serde_json::{Value, json};

use crate::archive::Archive;
use crate::archive::measure::Level;
use crate::frontend::{self, BlockArg, MadeBy};
use crate::rpc::serve::error::RpcError;
use crate::rpc::serve::params::Call;
use crate::rpc::serve::{Answer, answer};
use crate::search::Query;
use crate::{Account, Error, Result, SlotChange, Snapshot};

pub(super) const PAGE: usize = 50;
/// Each page reads all that lies before it.
pub(super) const FARTHEST_ROW: u64 = 100_000;

pub(super) struct View<'s> {
    pub archive: Archive<'s>,
    pub snapshot: &'s Snapshot,
    query: BTreeMap<String, String>,
}

#[derive(Serialize)]
pub(super) struct Listing<T> {
    pub rows: Vec<T>,
    pub previous: Option<u64>,
    pub next: Option<u64>,
}

/// Which of an address's values is shown.
#[derive(Clone, Copy)]
pub(super) enum Topic {
    Account,
    Slot(B256),
    Token(Address),
}

impl<'s> View<'s> {
    pub fn new(archive: Archive<'s>, query: BTreeMap<String, String>) -> Self {
        Self { archive, snapshot: archive.snapshot(), query }
    }

    pub fn of(call: &Call<'s>) -> Result<Self, RpcError> {
        let query = serde_json::from_value(call[0].clone());
        let query =
            query.map_err(|_| RpcError::invalid("the parameter is an object of strings"))?;
        Ok(Self::new(call.archive, query))
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        self.query.get(key).map(|text| text.trim()).filter(|text| !text.is_empty())
    }

    pub fn parsed<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, &'static str>,
    ) -> Result<Option<T>> {
        let parsed = self.text(key).map(parse).transpose();
        parsed.map_err(|why| Error::invalid(format!("{key}: {why}")))
    }

    pub fn required<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, &'static str>,
    ) -> Result<T> {
        self.parsed(key, parse)?.ok_or_else(|| Error::invalid(format!("{key}: it is missing")))
    }

    /// With a warning for each address that may be mistyped.
    pub fn subject(&self) -> Result<(Address, Topic, Vec<String>)> {
        let (address, warning) = self.required("address", frontend::checked_address)?;
        let token = self.parsed("token", frontend::checked_address)?;
        let (topic, warnings) = match (token, self.text("slot")) {
            (Some(_), Some(_)) => return Err(Error::invalid("give a token or a slot, not both")),
            (Some((token, warning)), None) => (Topic::Token(token), Vec::from_iter(warning)),
            (None, Some(slot)) => {
                let named = |error| Error::invalid(format!("slot: {error}"));
                let (location, warnings) = frontend::location(slot, None).map_err(named)?;
                (Topic::Slot(location.slot()), [&warnings, location.notes()].concat())
            }
            (None, None) => (Topic::Account, Vec::new()),
        };
        Ok((address, topic, warning.into_iter().chain(warnings).collect()))
    }

    /// The blocks whose state can be read.
    pub fn extent(&self) -> Result<RangeInclusive<u64>> {
        self.snapshot.meta.span().map(|span| span.oldest.into()..=span.head.into())
    }

    /// `from` to `to`, within the extent. Between two blocks' times, it starts after its end.
    pub fn blocks(&self) -> Result<RangeInclusive<u64>> {
        let (from, to) = (self.parsed("from", str::parse)?, self.parsed("to", str::parse)?);
        let (first, last) = frontend::resolve_range(from, to, self.snapshot, Error::invalid)?;
        let (oldest, head) = self.extent()?.into_inner();
        let last = last.unwrap_or(head).min(head);
        self.snapshot.meta.span()?.check(last)?;
        Ok(first.unwrap_or(oldest).clamp(oldest, head + 1)..=last)
    }

    /// A note if `key` is a bare date that leaves out blocks of its day.
    pub fn date_note(&self, key: &str) -> Result<Option<String>> {
        let block = self.parsed(key, str::parse::<BlockArg>)?;
        block.map_or(Ok(None), |block| block.date_note(self.snapshot.archive()))
    }

    /// The number of the first row of the listing that `key` pages.
    pub fn skipped(&self, key: &str) -> Result<usize> {
        match self.parsed(key, frontend::number)?.unwrap_or(0) {
            skip @ ..=FARTHEST_ROW => Ok(skip as usize),
            _ => Err(Error::invalid(format!("{key}: pages go up to row {FARTHEST_ROW}"))),
        }
    }

    pub fn listing<T, U>(
        &self,
        key: &str,
        all: impl Iterator<Item = Result<T>>,
        show: impl FnMut(T) -> Result<U>,
    ) -> Result<Listing<U>> {
        let (skip, mut rows) = (self.skipped(key)?, Vec::new());
        for (place, row) in all.take(skip + PAGE + 1).enumerate() {
            rows.extend(Some(row?).filter(|_| place >= skip));
        }
        let next = (rows.len() > PAGE).then_some((skip + PAGE) as u64);
        let previous = (skip > 0).then(|| skip.saturating_sub(PAGE) as u64);
        let rows = rows.into_iter().take(PAGE).map(show).collect::<Result<_>>()?;
        Ok(Listing { rows, previous, next })
    }

    /// A label's members as text, since a browser would round their numbers.
    pub fn label(&self, address: Address) -> Result<Option<Vec<(String, String)>>> {
        Ok(self.snapshot.label(address)?.map(frontend::label_lines))
    }

    /// `row`, with a checksummed address and the name in its label.
    pub fn named(&self, address: Address, mut row: Value) -> Result<Value> {
        row["name"] = self.snapshot.label(address)?.and_then(frontend::label_name).into();
        row["address"] = address.to_checksum(None).into();
        Ok(row)
    }

    /// `row`, with a block, its time, and the transaction that made a change in it.
    pub fn dated(&self, block: u64, made_by: MadeBy, mut row: Value) -> Result<Value> {
        row["block"] = block.into();
        row["time"] = self.snapshot.header(block)?.timestamp.into();
        row["transaction"] = made_by.index.into();
        row["transaction_hash"] = made_by.hash.map(|hash| hash.to_string()).into();
        Ok(row)
    }
}

pub(super) fn slot_change(change: &SlotChange) -> Value {
    json!({
        "slot": change.slot.to_string(),
        "slot_name": frontend::slot_name(change.slot),
        "before": Level::from(change.before),
        "after": Level::from(change.after),
    })
}

/// With its nonce as text, too.
pub(super) fn account(account: &Account) -> Value {
    let mut shape = json!(account);
    shape["nonce"] = account.nonce.map(|nonce| nonce.to_string()).into();
    shape["has_code"] = account.code_hash.map(|hash| hash != KECCAK256_EMPTY).into();
    shape
}

/// Which view takes what was typed. Text that only looks like an address, a block or a query goes to
/// that view too, because its error says more than "no labels match" would.
pub(super) fn search(call: &Call<'_>) -> Answer {
    let view = View::of(call)?;
    let text = view.text("q").unwrap_or_default();
    let is_one_word = text.chars().all(|sign| sign.is_ascii_alphanumeric());
    // A date or a time has no other letters, whereas a name such as `1inch` has.
    let is_like_a_date = text.starts_with(|first: char| first.is_ascii_digit())
        && !text.contains(|sign: char| sign.is_alphabetic() && !"TZQ".contains(sign));
    let is_like_a_query = text.contains(['=', '<', '>', '"'])
        || ["label.", "order by ", " starts with ", " in (", ".."]
            .iter()
            .any(|it| text.contains(it));
    answer(match text.parse::<BlockArg>() {
        _ if frontend::checked_address(text).is_ok() => "address",
        Ok(_) => "block",
        Err(_) if is_one_word && (32..=50).contains(&text.len()) => "address",
        Err(_) if is_like_a_date || is_one_word && text.len() > 50 => "block",
        Err(_) if is_like_a_query || Query::parse_with(text, |_, _| Ok(0)).is_ok() => "find",
        Err(_) => "label",
    })
}
