//! Parses the query of an explorer URL, and builds the pieces of JSON that several methods share.
//!
//! Every `explorer_` method and the CSV download start by making a [`View`]. Numbers that may be
//! too large for JavaScript are sent as text. This file also has `explorer_search`, which decides
//! where the search box leads.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use alloy_primitives::{Address, B256, KECCAK256_EMPTY};
use serde::Serialize;
use serde_json::{Value, json};

use crate::archive::Archive;
use crate::archive::series::SeriesValue;
use crate::frontend::{self, BlockArg, TransactionRef};
use crate::rpc::serve::error::RpcError;
use crate::rpc::serve::params::RpcCall;
use crate::rpc::serve::{Answer, answer};
use crate::search::Query;
use crate::{Account, Error, Result, SlotChange, Snapshot};

/// The number of rows on one page of a list.
pub(super) const PAGE: usize = 50;
/// The largest offset into a list. A page is found by reading all the rows before it, so this
/// bounds the work for one call.
pub(super) const FARTHEST_ROW: u64 = 100_000;
/// A searched word of about an address's 40 or 42 characters is taken for a mistyped address. A
/// longer one is taken for a mistyped block hash.
const ADDRESS_LIKE_LENGTHS: RangeInclusive<usize> = 32..=50;

/// The query of the page's URL, with the snapshot to answer it from.
pub(super) struct View<'s> {
    pub archive: Archive<'s>,
    pub snapshot: &'s Snapshot,
    query: BTreeMap<String, String>,
}

/// One page of a list. `previous` and `next` say where the neighbouring pages start, if there are
/// any: as a row offset, or as a block number in the list of an address's changes.
#[derive(Serialize)]
pub(super) struct Listing<T> {
    pub rows: Vec<T>,
    pub previous: Option<u64>,
    pub next: Option<u64>,
}

/// Which of an address's values is shown.
#[derive(Clone, Copy)]
pub(super) enum Topic {
    /// The account itself. Its chart shows the balance in ether.
    Account,
    Slot(B256),
    /// The address's balance of the token at this address.
    Token(Address),
}

impl<'s> View<'s> {
    pub fn new(archive: Archive<'s>, query: BTreeMap<String, String>) -> Self {
        Self { archive, snapshot: archive.snapshot(), query }
    }

    pub fn of(call: &RpcCall<'s>) -> Result<Self, RpcError> {
        let query = serde_json::from_value(call[0].clone());
        let query =
            query.map_err(|_| RpcError::invalid("the parameter must be an object of strings"))?;
        Ok(Self::new(call.archive, query))
    }

    /// Returns the trimmed value of `key`, unless it is missing or blank.
    pub fn text(&self, key: &str) -> Option<&str> {
        self.query.get(key).map(|text| text.trim()).filter(|text| !text.is_empty())
    }

    /// Parses the value of `key`, if it has one. An error names the key.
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

    /// Returns the address and which of its values to show, with warnings for the user, such as
    /// that an address may be mistyped.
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

    /// Returns the blocks from `from` to `to`, limited to those whose state can be read.
    ///
    /// The range can be empty, with its start after its end. That happens if both are times that
    /// fall between the same two blocks.
    pub fn blocks(&self) -> Result<RangeInclusive<u64>> {
        let (from, to) = (self.parsed("from", str::parse)?, self.parsed("to", str::parse)?);
        let (first, last) = frontend::resolve_range(from, to, self.snapshot, Error::invalid)?;
        let (oldest, head) = self.extent()?.into_inner();
        let last = last.unwrap_or(head).min(head);
        self.snapshot.meta.span()?.check(last)?;
        Ok(first.unwrap_or(oldest).clamp(oldest, head + 1)..=last)
    }

    /// Returns a note for the user if `key` is a date without a time, and so leaves out some blocks
    /// of that day.
    pub fn date_note(&self, key: &str) -> Result<Option<String>> {
        let block = self.parsed(key, str::parse::<BlockArg>)?;
        block.map_or(Ok(None), |block| block.date_note(self.snapshot.archive()))
    }

    /// Returns a list's offset, which the query holds under `key`. The default is 0.
    pub fn skipped(&self, key: &str) -> Result<usize> {
        match self.parsed(key, frontend::number)?.unwrap_or(0) {
            skip @ ..=FARTHEST_ROW => Ok(skip as usize),
            _ => Err(Error::invalid(format!("{key}: pages go up to row {FARTHEST_ROW}"))),
        }
    }

    /// Takes from `all` the page that starts at the offset under `key`, and converts each of its
    /// rows with `show`.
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

    /// Returns the members of an address's label as text, since a browser would round large
    /// numbers.
    pub fn label(&self, address: Address) -> Result<Option<Vec<(String, String)>>> {
        Ok(self.snapshot.label(address)?.map(frontend::label_lines))
    }

    /// Adds to `row` the checksummed address, and the name from its label.
    pub fn named(&self, address: Address, mut row: Value) -> Result<Value> {
        row["name"] = self.snapshot.label(address)?.and_then(frontend::label_name).into();
        row["address"] = address.to_checksum(None).into();
        Ok(row)
    }

    /// Adds to `row` the block, its time, and the transaction that made the change.
    pub fn dated(&self, block: u64, made_by: TransactionRef, mut row: Value) -> Result<Value> {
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
        "before": SeriesValue::from(change.before),
        "after": SeriesValue::from(change.after),
    })
}

/// Converts an account to JSON, with `has_code` added and with its nonce as text.
pub(super) fn account(account: &Account) -> Value {
    let mut shape = json!(account);
    shape["nonce"] = account.nonce.map(|nonce| nonce.to_string()).into();
    shape["has_code"] = account.code_hash.map(|hash| hash != KECCAK256_EMPTY).into();
    shape
}

/// `explorer_search`: decides which view should handle the text in the search box.
///
/// Text that only resembles an address, a block or a query goes to that view too, because that
/// view's error is more helpful than "no labels match".
pub(super) fn search(call: &RpcCall<'_>) -> Answer {
    let view = View::of(call)?;
    let text = view.text("q").unwrap_or_default();
    let is_one_word = text.chars().all(|sign| sign.is_ascii_alphanumeric());
    // A date, a time or a quarter has no letters but T, Z and Q. A name such as `1inch` has others.
    let is_like_a_date = text.starts_with(|first: char| first.is_ascii_digit())
        && !text.contains(|sign: char| sign.is_alphabetic() && !"TZQ".contains(sign));
    let is_like_a_query = text.contains(['=', '<', '>', '"'])
        || ["label.", "order by ", " starts with ", " in (", ".."]
            .iter()
            .any(|it| text.contains(it));
    answer(match text.parse::<BlockArg>() {
        _ if frontend::checked_address(text).is_ok() => "address",
        Ok(_) => "block",
        Err(_) if is_one_word && ADDRESS_LIKE_LENGTHS.contains(&text.len()) => "address",
        Err(_) if is_like_a_date || is_one_word && text.len() > *ADDRESS_LIKE_LENGTHS.end() => {
            "block"
        }
        Err(_) if is_like_a_query || Query::parse_with(text, |_, _| Ok(0)).is_ok() => "find",
        Err(_) => "label",
    })
}
