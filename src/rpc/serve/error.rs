//! JSON-RPC errors that say why there is no answer.

use jsonrpsee::types::ErrorObjectOwned;

use crate::Error;

pub(super) struct Refusal {
    code: i32,
    /// Goes in `data.reason`, for programs.
    reason: &'static str,
    message: String,
}

impl Refusal {
    pub fn invalid(message: impl Into<String>) -> Self {
        Self { code: -32602, reason: "invalid", message: message.into() }
    }

    pub fn too_large(message: impl Into<String>) -> Self {
        Self { code: -32005, reason: "limit", message: message.into() }
    }

    pub fn unknown(what: impl Into<String>) -> Self {
        Error::Unknown { what: what.into() }.into()
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let (code, reason) = match error {
            Error::AboveHead { .. } | Error::Empty => (-32001, "future"),
            // geth's code for pruned history.
            Error::BelowOldest { .. } => (4444, "pruned"),
            Error::Unknown { .. } => (-32002, "unknown"),
            Error::Uncertain { .. } => (-32002, "uncertain"),
            Error::Syntax { .. } | Error::Invalid { .. } => {
                return Self::invalid(error.to_string());
            }
            _ => (-32603, "internal"),
        };
        Self { code, reason, message: format!("{reason}: {error}") }
    }
}

impl From<Refusal> for ErrorObjectOwned {
    fn from(refusal: Refusal) -> Self {
        Self::owned(
            refusal.code,
            refusal.message,
            Some(serde_json::json!({"reason": refusal.reason})),
        )
    }
}
