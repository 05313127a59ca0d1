//! Maps the library's errors to the exception classes in `blockseek/errors.py`.

use std::fmt::Display;
use std::io::ErrorKind;

use blockseek::Error;
use pyo3::{PyErr, import_exception};

mod raised {
    pyo3::import_exception!(blockseek.errors, Error);
}
import_exception!(blockseek.errors, ArgumentError);
import_exception!(blockseek.errors, BlockError);
import_exception!(blockseek.errors, CallError);
import_exception!(blockseek.errors, Caveat);
import_exception!(blockseek.errors, DamagedError);
import_exception!(blockseek.errors, InputError);
import_exception!(blockseek.errors, NotFoundError);
import_exception!(blockseek.errors, SystemRefusalError);
import_exception!(blockseek.errors, UncertainError);
import_exception!(blockseek.errors, UnknownError);

/// An exception that can be made and passed on without the GIL.
pub struct Failure {
    raise: fn(String) -> PyErr,
    message: String,
}

pub type Outcome<T> = Result<T, Failure>;

impl Failure {
    pub fn argument(message: impl Display) -> Self {
        Self { raise: ArgumentError::new_err, message: message.to_string() }
    }

    pub fn call(message: impl Display) -> Self {
        Self { raise: CallError::new_err, message: message.to_string() }
    }

    pub fn other(message: impl Display) -> Self {
        Self { raise: raised::Error::new_err, message: message.to_string() }
    }

    pub fn at(self, place: impl Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let raise = match &error {
            Error::NotFound { .. } => NotFoundError::new_err,
            Error::Io { cause, .. } if cause.kind() == ErrorKind::NotFound => {
                NotFoundError::new_err
            }
            Error::Io { .. } | Error::ReadOnly | Error::AddressSpace { .. } => {
                SystemRefusalError::new_err
            }
            Error::Foreign { .. } | Error::Version { .. } | Error::Corrupt { .. } => {
                DamagedError::new_err
            }
            Error::Empty | Error::AboveHead { .. } | Error::BelowOldest { .. } => {
                BlockError::new_err
            }
            Error::Input { .. }
            | Error::MissingBlocks { .. }
            | Error::ChainMismatch { .. }
            | Error::WrongStateRoot { .. }
            | Error::Gap { .. } => InputError::new_err,
            Error::Invalid { .. } | Error::Syntax { .. } | Error::BlockTooLarge { .. } => {
                ArgumentError::new_err
            }
            Error::Unknown { .. } => UnknownError::new_err,
            Error::Uncertain { .. } => UncertainError::new_err,
            Error::Limit { .. } | Error::ChainDifference { .. } => CallError::new_err,
            _ => raised::Error::new_err,
        };
        Self { raise, message: error.to_string() }
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        (failure.raise)(failure.message)
    }
}
