//! Classifies a node's errors, so that callers can decide whether to retry, to ask in another way,
//! or to give up.
//!
//! Node implementations and providers agree on few error codes, so the classification also looks
//! for known phrases in the message. An error that matches nothing is [`Reason::Other`].

use serde_json::Value;

// The error codes of JSON-RPC 2.0 and of EIP-1474.
const METHOD_NOT_FOUND: i64 = -32601;
const INVALID_PARAMS: i64 = -32602;
const METHOD_NOT_SUPPORTED: i64 = -32004;
/// The codes with which providers report a rate limit.
const RATE_LIMITED: [i64; 3] = [429, -32005, -32007];
/// This code is not standard, so it counts as a rate limit only if the message mentions credits.
const OUT_OF_CREDITS: i64 = -32012;

/// Why a node did not answer a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reason {
    /// The node is limiting our rate, or timed out. The same request should work later.
    Busy,
    /// The node does not have the block: either not yet, or no longer because of a reorg.
    NoBlock,
    /// The node has the block, but has pruned its state.
    NoState,
    /// The node lacks the method or the tracer, or does not offer it to this caller.
    Unsupported,
    /// The node does not accept the parameters in this form.
    BadParams,
    /// Access is refused, as for a wrong API key. Redirects and untrusted certificates count too.
    Denied,
    /// The reply is not JSON-RPC. The URL may be wrong, or a proxy may have lost its node.
    NotRpc,
    /// An error of no known kind, or a reply that makes no sense.
    Other,
}

/// A node's rejection of a request, or a reply that cannot be used. Unless the reason is `Busy`,
/// repeating the request at once is unlikely to help.
#[derive(Clone, Debug)]
pub(crate) struct Refusal {
    pub reason: Reason,
    /// The text for the user. It may hold the URL's secrets until it has passed through
    /// [`Node::error`](super::Node::error).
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

    /// Classifies a failure from its HTTP status, and from the JSON-RPC error if there is one.
    pub fn of(status: u16, error: Option<&Value>) -> Self {
        let said = error.map_or(Reason::Other, reason_of);
        let reason = match (status, said) {
            (408 | 425 | 429, _) => Reason::Busy,
            // When a gateway says "not available", it means that the node is down for the moment,
            // and not that the method is missing.
            (502..=504, Reason::Unsupported)
                if error.is_some_and(|it| it["code"] != METHOD_NOT_FOUND) =>
            {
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

/// Classifies a JSON-RPC error, which is an object or a bare string, by its code and its text.
///
/// The phrases overlap, so the order of the tests matters. For example, "state is not available"
/// must be recognised as pruned state before "available" can suggest a missing method.
fn reason_of(error: &Value) -> Reason {
    let words = [error, &error["message"], &error["data"]].map(|part| part.as_str().unwrap_or(""));
    let words = words.join(" ").to_lowercase();
    let says = |signs: &[&str]| signs.iter().any(|sign| words.contains(sign));
    let code = error["code"].as_i64().unwrap_or(0);
    let is_missing = says(&["not found", "not be found", "not find", "unknown", "not exist"]);
    let is_withheld = says(&["support", "available", "allowed", "enabled", "disabled"])
        || says(&["whitelist", "implemented", "not defined"]);

    if code == METHOD_NOT_FOUND {
        Reason::Unsupported
    } else if RATE_LIMITED.contains(&code)
        || code == OUT_OF_CREDITS && says(&["credits"])
        || says(&["rate limit", "rate exceeded", "too many requests", "request limit"])
        || says(&["credits limited", "temporar", "try again", "overloaded", "is busy"])
    {
        Reason::Busy
    } else if says(&["missing trie node", "prun", "historical state", "no state available"])
        || says(&["state is not available", "state not available", "state unavailable"])
    {
        Reason::NoState
    } else if says(&["tracer"]) && (is_missing || is_withheld || says(&["invalid tracer"]))
        // geth evaluates the name of a tracer that it lacks as JavaScript.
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
    } else if code == INVALID_PARAMS || says(&["invalid argument", "invalid param"]) {
        Reason::BadParams
    } else if says(&["timeout", "timed out", "deadline exceeded"]) {
        Reason::Busy
    } else if code == METHOD_NOT_SUPPORTED {
        Reason::Unsupported
    } else if says(&["unauthori", "api key", "project id", "authenticat", "forbidden"]) {
        Reason::Denied
    } else {
        Reason::Other
    }
}
