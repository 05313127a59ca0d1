//! Converts failures into JSON-RPC errors.
//!
//! Every error but a revert has a short `error.data.reason`, such as `unknown` or `pruned`, so that
//! a program can distinguish the cases without parsing the message. `docs/rpc.md` lists the reasons
//! and their codes, which clients rely on.

use jsonrpsee::types::ErrorObjectOwned;
use serde_json::{Value, json};

use crate::Error;
use crate::archive::{Called, Ending};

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
        Self::because("invalid", -32602, message.into())
    }

    /// An error for a call that is over one of the server's limits.
    pub fn too_large(message: impl Into<String>) -> Self {
        Self::because("limit", -32005, message.into())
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
            Ending::Reverted(data) => Self { code: 3, message, data: data.to_string().into() },
            // The assumed fork may be the cause, since under the wrong one an instruction can be
            // missing or cost too much.
            _ if let Some(fork) = called.assumed_fork => Self {
                code: -32000,
                message: format!("{message} (the block's fork is unknown, so {fork} was assumed)"),
                data: json!({"reason": "halted", "assumedFork": fork}),
            },
            _ => Self::because("halted", -32000, message),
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
            Error::AboveHead { .. } | Error::Empty => (-32001, "future"),
            // geth's code for pruned history.
            Error::BelowOldest { .. } => (4444, "pruned"),
            Error::Unknown { .. } => (-32002, "unknown"),
            Error::Uncertain { .. } => (-32002, "uncertain"),
            Error::ChainDifference { .. } => (-32004, "unsupported"),
            Error::Limit { .. } => (-32005, "limit"),
            Error::Node { .. } | Error::ChainMismatch { .. } => (-32603, "node"),
            Error::Interrupted => (-32603, "interrupted"),
            Error::Syntax { .. } | Error::Invalid { .. } => {
                return Self::invalid(error.to_string());
            }
            _ => (-32603, "internal"),
        };
        Self::because(reason, code, format!("{reason}: {error}"))
    }
}

impl From<RpcError> for ErrorObjectOwned {
    fn from(refusal: RpcError) -> Self {
        Self::owned(refusal.code, refusal.message, Some(refusal.data))
    }
}
