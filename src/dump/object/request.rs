//! What a saved request says of its reply.

use serde_json::Value;

use super::{Nested, Object};
use crate::dump::ReadResult;
use crate::dump::cell::Cell;

impl Object {
    fn params(&self) -> ReadResult<Value> {
        let parse = |nested| self.nested(nested).map(serde_json::from_slice::<Value>).transpose();
        Ok(parse(Nested::Request)?
            .and_then(|mut request| request.get_mut("params").map(Value::take))
            .or(parse(Nested::Params)?)
            .unwrap_or_default())
    }

    /// The block that a `block` key or the request names.
    pub fn stated_block(&self) -> ReadResult<Option<u32>> {
        // A tag or a hash names no number.
        let asked = self.params()?.get(0).map(Value::to_string).filter(|first| first.len() < 20);
        let asked = asked.and_then(|first| Cell::of_json(first.as_bytes()).block().ok());
        match (self.record().block().optional(Cell::block)?, asked) {
            (Some(key), Some(asked)) if key != asked => {
                Err(format!("`block` says {key}, but the request is for block {asked}").into())
            }
            (key, asked) => Ok(key.or(asked)),
        }
    }

    /// A trace that was told to leave changes out looks like one in which they did not happen.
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
