//! What a node's error means. Clients and providers share few codes, so the words count too.

use serde_json::Value;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reason {
    /// Too many requests, or too slow an answer. The same request will work later.
    Busy,
    /// It does not have the block: not yet, or after a reorg no longer.
    NoBlock,
    /// It has the block, but has pruned its state.
    NoState,
    /// It lacks the method or the tracer, or keeps them from this caller.
    Unsupported,
    /// It does not take the request in this form.
    BadParams,
    /// It does not let this caller in.
    Denied,
    /// What answered does not speak JSON-RPC: a wrong URL, or a proxy without its node.
    NotRpc,
    Other,
}

/// A node's answer that the same request is unlikely to change soon.
#[derive(Clone, Debug)]
pub(crate) struct Refusal {
    pub reason: Reason,
    /// May hold secrets until it has passed through [`Node::error`](super::Node::error).
    pub cause: String,
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.cause)
    }
}

impl Refusal {
    pub fn new(reason: Reason, cause: impl Into<String>) -> Self {
        Self { reason, cause: cause.into() }
    }

    /// From the HTTP status, and the JSON-RPC error if there is one.
    pub fn of(status: u16, error: Option<&Value>) -> Self {
        let said = error.map_or(Reason::Other, reason_of);
        let reason = match (status, said) {
            (408 | 425 | 429, _) => Reason::Busy,
            // A gateway's "not available" is about now, not about the method.
            (502..=504, Reason::Unsupported) if error.is_some_and(|it| it["code"] != -32601) => {
                Reason::Busy
            }
            (500.., Reason::Other) => Reason::Busy,
            (300..=399 | 401..=403 | 405..=407, Reason::Other) => Reason::Denied,
            _ if error.is_none() => Reason::NotRpc,
            _ => said,
        };
        let cause = match error {
            Some(error) if status == 200 => error.to_string(),
            Some(error) => format!("HTTP {status}, {error}"),
            None => match ureq::http::StatusCode::from_u16(status) {
                Ok(status) => format!("HTTP {status}"),
                Err(_) => format!("HTTP {status}"),
            },
        };
        Self { reason, cause }
    }
}

fn reason_of(error: &Value) -> Reason {
    let words = [error, &error["message"], &error["data"]].map(|part| part.as_str().unwrap_or(""));
    let words = words.join(" ").to_lowercase();
    let says = |signs: &[&str]| signs.iter().any(|sign| words.contains(sign));
    let code = error["code"].as_i64().unwrap_or(0);
    let is_missing = says(&["not found", "not be found", "not find", "unknown", "not exist"]);
    let is_withheld = says(&["support", "available", "allowed", "enabled", "disabled"])
        || says(&["whitelist", "implemented", "not defined"]);

    if code == -32601 {
        Reason::Unsupported
    } else if matches!(code, 429 | -32005 | -32007)
        || code == -32012 && says(&["credits"])
        || says(&["rate limit", "rate exceeded", "too many requests", "request limit"])
        || says(&["credits limited", "temporar", "try again", "overloaded", "is busy"])
    {
        Reason::Busy
    } else if says(&["missing trie node", "prun", "historical state", "no state available"])
        || says(&["state is not available", "state not available", "state unavailable"])
    {
        Reason::NoState
    } else if says(&["tracer"]) && (is_missing || is_withheld || says(&["invalid tracer"]))
        // geth takes the name of a tracer that it lacks for JavaScript.
        || says(&["referenceerror"])
        || says(&["method", "namespace", "debug_", "trace_"]) && (is_missing || is_withheld)
            && !says(&["block not found", "header not found", "unknown field"])
    {
        Reason::Unsupported
    } else if says(&["unmarshal", "unknown field", "invalid type", "deserializ"]) {
        Reason::BadParams
    } else if is_missing && says(&["block", "header", "resource"])
        || says(&["blockoutofrange", "not currently canonical", "future block", "unfinalized"])
    {
        Reason::NoBlock
    } else if code == -32602 || says(&["invalid argument", "invalid param"]) {
        Reason::BadParams
    } else if says(&["timeout", "timed out", "deadline exceeded"]) {
        Reason::Busy
    } else if code == -32004 {
        Reason::Unsupported
    } else if says(&["unauthori", "api key", "project id", "authenticat", "forbidden"]) {
        Reason::Denied
    } else {
        Reason::Other
    }
}
