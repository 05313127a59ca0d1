//! Reads the JSON-RPC request that was saved together with a reply.
//!
//! A trace does not contain its block number, nor the tracer options that produced it. A file that
//! keeps the request, as `{"request": {"params": [...]}, "response": ...}` or as a `params` member
//! beside the result, supplies both.

use serde_json::Value;

use super::{Nested, Object};
use crate::dump::ReadResult;
use crate::dump::cell::Cell;

/// A block number as JSON text is shorter than this, and a block hash is much longer.
const BLOCK_PARAM_LEN_LIMIT: usize = 20;

impl Object {
    /// The parameters of the saved request, or `null` if there is none.
    fn params(&self) -> ReadResult<Value> {
        let parse = |nested| self.nested(nested).map(serde_json::from_slice::<Value>).transpose();
        Ok(parse(Nested::Request)?
            .and_then(|mut request| request.get_mut("params").map(Value::take))
            .or(parse(Nested::Params)?)
            .unwrap_or_default())
    }

    /// The block number from the object's own `block` member or from the request's first parameter.
    /// It is an error if both are present and they differ.
    pub fn stated_block(&self) -> ReadResult<Option<u32>> {
        // The parameter may also be a hash or a tag such as `latest`, and neither gives a number. A
        // hash is ruled out by its length, and a tag fails to parse.
        let asked = self
            .params()?
            .get(0)
            .map(Value::to_string)
            .filter(|first| first.len() < BLOCK_PARAM_LEN_LIMIT);
        let asked = asked.and_then(|first| Cell::of_json(first.as_bytes()).block().ok());
        match (self.record().block().optional(Cell::block)?, asked) {
            (Some(key), Some(asked)) if key != asked => {
                Err(format!("`block` says {key}, but the request is for block {asked}").into())
            }
            (key, asked) => Ok(key.or(asked)),
        }
    }

    /// Fails if the request told the tracer to omit storage or code. Such a trace looks exactly
    /// like one of a block in which they did not change.
    pub fn refuse_disabled_fields(&self) -> ReadResult<()> {
        let params = self.params()?;
        // geth reads these names in any letter case.
        let members = |value: &Value, wanted: &str| -> Vec<Value> {
            let all = value.as_object().into_iter().flatten();
            all.filter(|(name, _)| name.eq_ignore_ascii_case(wanted))
                .map(|(_, it)| it.clone())
                .collect()
        };
        for config in members(&params[1], "tracerConfig") {
            for (option, what) in [("disableStorage", "storage"), ("disableCode", "code")] {
                if members(&config, option).contains(&Value::Bool(true)) {
                    return Err(format!(
                        "the request left {what} out of the trace; trace again without `{option}`"
                    )
                    .into());
                }
            }
        }
        Ok(())
    }
}
