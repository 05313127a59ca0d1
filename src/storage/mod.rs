//! Where Solidity and Vyper keep a contract's variables, and what they hold.
//!
//! ```
//! use blockseek::storage::Location;
//!
//! // The entry for an address in the mapping at slot 3.
//! let balance = Location::parse("3[0x88e6a0c2ddd26feeb64f039a2c41296fcb3f5640]", None)?;
//! assert!(balance.slot().to_string().starts_with("0x390f6178"));
//! # Ok::<(), blockseek::Error>(())
//! ```

mod changes;
mod key;
mod layout;
mod location;
#[cfg(feature = "archive")]
pub(crate) mod names;
mod path;
pub(crate) mod proxy;
mod variable;
mod vyper;

pub use layout::Layout;
pub use location::Location;
pub use variable::Variable;
