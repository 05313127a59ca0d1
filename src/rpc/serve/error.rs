//! Converts failures into JSON-RPC errors.
//!
//! Every error but a revert has a short `error.data.reason`, such as `unknown` or `pruned`, so that
//! a program can distinguish the cases without parsing the message. `docs/rpc.md` lists the reasons
//! and their codes, which clients rely on.

use jsonrpsee::types::ErrorObjectOwned;
use serde_json::{Value, json};

use crate::Error;
use crate::archive::{Called, Ending};

// The error codes of JSON-RPC 2.0 and of EIP-1474, under the names that those give them.
const INVALID_PARAMS: i32 = -32602;
const INTERNAL_ERROR: i32 = -32603;
const INVALID_INPUT: i32 = -32000;
const RESOURCE_NOT_FOUND: i32 = -32001;
const RESOURCE_UNAVAILABLE: i32 = -32002;
const METHOD_NOT_SUPPORTED: i32 = -32004;
const LIMIT_EXCEEDED: i32 = -32005;
// geth's codes for a revert and for pruned history.
const EXECUTION_REVERTED: i32 = 3;
const PRUNED_HISTORY: i32 = 4444;

pub(super) struct RpcError {
    code: i32,
    message: String,
    /// The error's `data` member: `{"reason": …}`, or the bytes that a message reverted with.
    data: Value,
}

impl RpcError {
    fn because(reason: &str, code: i32, message: String) -> Self {
        Self { code, message, data: json!({"reason": reason}) }
    }

    /// An error for a malformed parameter.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::because("invalid", INVALID_PARAMS, message.into())
    }

    /// An error for a call that is over one of the server's limits.
    pub fn too_large(message: impl Into<String>) -> Self {
        Self::because("limit", LIMIT_EXCEEDED, message.into())
    }

    /// An error that reads "`what` is unknown to the index".
    pub fn unknown(what: impl Into<String>) -> Self {
        Error::unknown(what).into()
    }

    /// The node's own error for a request that was forwarded to it.
    pub fn of_node(code: i32, message: String) -> Self {
        Self::because("node", code, message)
    }

    /// The error for a message that reverted or halted, in the form that geth gives it.
    pub fn of_call(called: &Called) -> Self {
        let message = called.failure().unwrap_or_default();
        match &called.ending {
            Ending::Reverted(data) => {
                Self { code: EXECUTION_REVERTED, message, data: data.to_string().into() }
            }
            // The assumed fork may be the cause, since under the wrong one an instruction can be
            // missing or cost too much.
            _ if let Some(fork) = called.assumed_fork => Self {
                code: INVALID_INPUT,
                message: format!("{message} (the block's fork is unknown, so {fork} was assumed)"),
                data: json!({"reason": "halted", "assumedFork": fork}),
            },
            _ => Self::because("halted", INVALID_INPUT, message),
        }
    }

    /// Whether the work was cut short, as when its budget is spent or its client disconnects.
    pub fn is_interruption(&self) -> bool {
        self.data["reason"] == "interrupted"
    }
}

impl From<Error> for RpcError {
    fn from(error: Error) -> Self {
        let (code, reason) = match error {
            Error::AboveHead { .. } | Error::Empty => (RESOURCE_NOT_FOUND, "future"),
            Error::BelowOldest { .. } => (PRUNED_HISTORY, "pruned"),
            Error::Unknown { .. } => (RESOURCE_UNAVAILABLE, "unknown"),
            Error::Uncertain { .. } => (RESOURCE_UNAVAILABLE, "uncertain"),
            Error::ChainDifference { .. } => (METHOD_NOT_SUPPORTED, "unsupported"),
            Error::Limit { .. } => (LIMIT_EXCEEDED, "limit"),
            Error::Node { .. } | Error::ChainMismatch { .. } => (INTERNAL_ERROR, "node"),
            Error::Interrupted => (INTERNAL_ERROR, "interrupted"),
            Error::Syntax { .. } | Error::Invalid { .. } => {
                return Self::invalid(error.to_string());
            }
            _ => (INTERNAL_ERROR, "internal"),
        };
        Self::because(reason, code, format!("{reason}: {error}"))
    }
}

impl From<RpcError> for ErrorObjectOwned {
    fn from(refusal: RpcError) -> Self {
        Self::owned(refusal.code, refusal.message, Some(refusal.data))
    }
}
