//! The `blockseek_` methods. Their answers have the command line's shapes.
//!
//! Each takes one object, or its required members in order and then an object of the rest.

use serde::Serialize;
use serde_json::{Value, json};

use super::error::RpcError;
use super::params::{self, Call};
use super::{Answer, answer};
use crate::search::{Match, Query};
use crate::{Op, Result, Seek, Subject};

const USUAL_PAGE: usize = 1000;
const LARGEST_PAGE: usize = 10_000;

pub(super) struct Options(Value);

impl Options {
    fn of(call: &Call<'_>, required: &[&str], optional: &[&str]) -> Result<Self, RpcError> {
        let known = [required, optional].concat();
        let is_positional = !call[0].is_object();
        let mut options =
            Self::after(call, if is_positional { required.len() } else { 0 }, &known)?;
        for (place, name) in required.iter().enumerate() {
            if is_positional {
                options.0[name] = call[place].clone();
            }
            if options.0[name].is_null() {
                return Err(RpcError::invalid(format!("`{name}` is missing")));
            }
        }
        Ok(options)
    }

    /// The object that follows `count` parameters. It refuses other members than those `known`,
    /// since a misspelt one would change the answer without a word.
    pub fn after(call: &Call<'_>, count: usize, known: &[&str]) -> Result<Self, RpcError> {
        let members = match &call[count] {
            Value::Object(members) => members.clone(),
            Value::Null => serde_json::Map::new(),
            _ => return Err(RpcError::invalid("the last parameter is an object of options")),
        };
        match members.keys().find(|name| !known.contains(&name.as_str())) {
            Some(name) => Err(RpcError::invalid(format!(
                "there is no option {name:?}; there are {}",
                known.join(", ")
            ))),
            None => Ok(Self(members.into())),
        }
    }

    pub fn raw(&self, name: &str) -> &Value {
        &self.0[name]
    }

    pub fn get<T>(
        &self,
        name: &str,
        read: impl FnOnce(&Value) -> Result<T, RpcError>,
    ) -> Result<Option<T>, RpcError> {
        Some(&self.0[name]).filter(|value| !value.is_null()).map(read).transpose()
    }

    fn subject(&self) -> Result<Subject, RpcError> {
        Ok((params::address(self.0["address"].as_str())?, self.get("slot", params::slot)?).into())
    }

    fn op(&self) -> Result<Option<Op>, RpcError> {
        self.get("op", |op| Ok(op.as_str().unwrap_or_default().parse()?))
    }

    fn flag(&self, name: &str) -> Result<bool, RpcError> {
        Ok(self
            .get(name, |flag| {
                flag.as_bool()
                    .ok_or_else(|| RpcError::invalid(format!("`{name}` is true or false")))
            })?
            .unwrap_or(false))
    }

    pub fn limit(&self) -> Result<usize, RpcError> {
        match self.get("limit", |limit| {
            limit
                .as_u64()
                .filter(|limit| *limit > 0)
                .ok_or_else(|| RpcError::invalid("`limit` is a number from 1"))
        })? {
            Some(limit) if limit > LARGEST_PAGE as u64 => {
                Err(RpcError::too_large(format!("`limit` is at most {LARGEST_PAGE}")))
            }
            limit => Ok(limit.map_or(USUAL_PAGE, |limit| limit as usize)),
        }
    }
}

pub(super) fn seek(call: &Call<'_>) -> Answer {
    let options = Options::of(call, &["address", "block"], &["op", "back", "slot"])?;
    let (subject, block) = (options.subject()?, call.block(&options.0["block"])?);
    let seek = if options.flag("back")? {
        Seek::back(subject, block)
    } else {
        Seek::forward(subject, block)
    };
    answer(call.snapshot.seek(seek.op(options.op()?))?)
}

pub(super) fn history(call: &Call<'_>) -> Answer {
    let options =
        Options::of(call, &["address"], &["from", "to", "op", "slot", "reverse", "limit"])?;
    let (bound, limit) = (|name| options.get(name, |block| call.block(block)), options.limit()?);
    let history = call
        .snapshot
        .history(options.subject()?)
        .from(bound("from")?)
        .to(bound("to")?)
        .op(options.op()?)
        .reverse(options.flag("reverse")?);
    let mut changes = history.iter()?.take(limit + 1).collect::<Result<Vec<_>>>()?;
    let next = changes.drain(limit.min(changes.len())..).next().map(|change| change.block);
    answer(json!({"changes": changes, "next": next}))
}

pub(super) fn find(call: &Call<'_>) -> Answer {
    #[derive(Serialize)]
    struct Found<'a> {
        accounts: Vec<Match<'a>>,
        truncated: bool,
        caveats: &'a [String],
    }

    let options = Options::of(call, &["query"], &["at", "limit"])?;
    let query: Query = options.0["query"]
        .as_str()
        .ok_or_else(|| RpcError::invalid("the query is text"))?
        .parse()?;
    let (at, limit) = (options.get("at", |block| call.block(block))?, options.limit()?);
    let query = at.into_iter().fold(query, Query::at).limit(limit + 1);
    let matches = call.snapshot.find_while(&query, &|| call.client.still_waits())?;
    let accounts = call.snapshot.describe(&matches).take(limit).collect::<Result<Vec<_>>>()?;
    if accounts.iter().filter_map(|found| found.label).map(str::len).sum::<usize>()
        > super::LARGEST_RESPONSE as usize
    {
        return Err(RpcError::too_large(
            "the labels are too large for one response; lower `limit`",
        ));
    }
    answer(Found {
        accounts,
        truncated: matches.addresses.len() > limit,
        caveats: &matches.caveats,
    })
}
