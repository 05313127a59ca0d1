//! The methods `blockseek_seek`, `blockseek_history` and `blockseek_find`, which no node has. Their
//! results have the same shapes as the command line's JSON.
//!
//! Each accepts its parameters in two forms: one object that has them all, or the required ones in
//! order and then an object of the optional ones. `blockseek_callHistory` is in `call.rs`.

use serde::Serialize;
use serde_json::{Value, json};

use super::error::RpcError;
use super::params::{self, RpcCall};
use super::{Answer, answer};
use crate::search::{Match, Query};
use crate::{Op, Result, Seek, Subject};

/// The number of results if `limit` is left out.
const DEFAULT_LIMIT: usize = 1000;
/// The largest `limit`, which bounds the size of one response.
const MAX_PAGE: usize = 10_000;

/// A call's named parameters, as a JSON object.
pub(super) struct NamedParams(Value);

impl NamedParams {
    /// Collects the parameters from either form, and fails if one of `required` is missing.
    fn of(call: &RpcCall<'_>, required: &[&str], optional: &[&str]) -> Result<Self, RpcError> {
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

    /// Takes the object that follows the first `count` parameters. It refuses any member that is
    /// not in `known`, since ignoring a misspelt one would silently change the answer.
    pub fn after(call: &RpcCall<'_>, count: usize, known: &[&str]) -> Result<Self, RpcError> {
        let members = match &call[count] {
            Value::Object(members) => members.clone(),
            Value::Null => serde_json::Map::new(),
            _ => return Err(RpcError::invalid("the last parameter must be an object of options")),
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

    /// Parses the member `name` with `read`. Returns `None` if it is missing or null.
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
                    .ok_or_else(|| RpcError::invalid(format!("`{name}` must be true or false")))
            })?
            .unwrap_or(false))
    }

    pub fn limit(&self) -> Result<usize, RpcError> {
        match self.get("limit", |limit| {
            limit
                .as_u64()
                .filter(|limit| *limit > 0)
                .ok_or_else(|| RpcError::invalid("`limit` must be a positive integer"))
        })? {
            Some(limit) if limit > MAX_PAGE as u64 => {
                Err(RpcError::too_large(format!("`limit` must be at most {MAX_PAGE}")))
            }
            limit => Ok(limit.map_or(DEFAULT_LIMIT, |limit| limit as usize)),
        }
    }
}

pub(super) fn seek(call: &RpcCall<'_>) -> Answer {
    let options = NamedParams::of(call, &["address", "block"], &["op", "back", "slot"])?;
    let (subject, block) = (options.subject()?, call.block(&options.0["block"])?);
    let seek = if options.flag("back")? {
        Seek::back(subject, block)
    } else {
        Seek::forward(subject, block)
    };
    answer(call.snapshot.seek(seek.op(options.op()?))?)
}

pub(super) fn history(call: &RpcCall<'_>) -> Answer {
    let options =
        NamedParams::of(call, &["address"], &["from", "to", "op", "slot", "reverse", "limit"])?;
    let (bound, limit) = (|name| options.get(name, |block| call.block(block)), options.limit()?);
    let history = call
        .snapshot
        .history(options.subject()?)
        .from(bound("from")?)
        .to(bound("to")?)
        .op(options.op()?)
        .reverse(options.flag("reverse")?);
    // Read one change more than the limit. Its block is where the next page starts.
    let mut changes = history.iter()?.take(limit + 1).collect::<Result<Vec<_>>>()?;
    let next = changes.drain(limit.min(changes.len())..).next().map(|change| change.block);
    answer(json!({"changes": changes, "next": next}))
}

pub(super) fn find(call: &RpcCall<'_>) -> Answer {
    #[derive(Serialize)]
    struct Found<'a> {
        accounts: Vec<Match<'a>>,
        truncated: bool,
        caveats: &'a [String],
    }

    let options = NamedParams::of(call, &["query"], &["at", "limit"])?;
    let query: Query = options.0["query"]
        .as_str()
        .ok_or_else(|| RpcError::invalid("the query must be a string"))?
        .parse()?;
    let (at, limit) = (options.get("at", |block| call.block(block))?, options.limit()?);
    // Ask for one match more than the limit, to learn whether the result is truncated.
    let query = at.into_iter().fold(query, Query::at).limit(limit + 1);
    let matches = call.snapshot.find_while(&query, call.archive.check_cancelled)?;
    let accounts = call.snapshot.describe(&matches).take(limit).collect::<Result<Vec<_>>>()?;
    if accounts.iter().filter_map(|found| found.label).map(str::len).sum::<usize>()
        > super::MAX_RESPONSE as usize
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
