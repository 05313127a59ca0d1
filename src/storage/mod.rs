//! Finds where Solidity and Vyper keep a contract's variables, and decodes their values.
//!
//! The index itself knows storage only as 32-byte slots. This module resolves a *path*, such as
//! `balances[0xabc…]` or `config.owner`, to a [`Location`]: a slot, a range of bytes in it, and a
//! type. Names and types come from a [`Layout`], which the contract's compiler prints. Without one,
//! a path starts from a slot's number. [`Snapshot::variable`](crate::Snapshot::variable) then reads
//! a location at a block, and [`History::of_variable`](crate::History::of_variable) lists its
//! changes.
//!
//! ```
//! use blockseek::storage::Location;
//!
//! // The entry for an address in the mapping at slot 3.
//! let balance = Location::parse("3[0x88e6a0c2ddd26feeb64f039a2c41296fcb3f5640]", None)?;
//! assert!(balance.slot().to_string().starts_with("0x390f6178"));
//! # Ok::<(), blockseek::Error>(())
//! ```
//!
//! # How it works
//!
//! 1. `layout.rs` parses a compiler's output, with `vyper.rs` for Vyper's.
//! 2. `path.rs` splits a path into steps, and `key.rs` encodes the mapping keys in it.
//! 3. `location.rs` applies the compiler's placement rule for each step. `proxy.rs` has the slots
//!    of EIP-1967, which need no layout.
//! 4. `variable.rs` reads and decodes a value, and `changes.rs` finds the blocks that changed it.
//!
//! `names.rs` goes the other way, from slots to the paths of the variables in them.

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
