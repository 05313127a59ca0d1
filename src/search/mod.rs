//! Finds the accounts that meet some conditions.
//!
//! A [`Query`] compares expressions ([`Expr`]) with constants ([`Value`]). An expression is a field
//! of the account, such as its balance, or a path into its [`Label`], which is a JSON document that
//! you attach to an address. A secondary [`Index`] on expressions makes queries faster, and never
//! changes their answers.
//!
//! ```
//! use blockseek::search::{Expr, Query};
//! use blockseek::{Address, Block, Database, U256};
//!
//! # let dir = tempfile::tempdir()?;
//! let db = Database::create(dir.path())?;
//! let whale = Address::repeat_byte(1);
//! let mut genesis = Block::base_state(0);
//! genesis.account(whale).balance(U256::from(10).pow(U256::from(21)));
//! genesis.account(Address::repeat_byte(2)).balance(U256::from(5));
//! db.apply(&genesis)?;
//! db.put_label(whale, r#"{"tags":["exchange"]}"#.parse()?)?;
//! db.create_index("rich", &[Expr::balance()])?;
//!
//! let query: Query = r#"balance >= 100 ether and label.tags = "exchange""#.parse()?;
//! assert_eq!(db.snapshot()?.find(&query)?.addresses, [whale]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # How it works
//!
//! All secondary indexes share the `posting` table. A *posting* is one pair of a key and an
//! address. The key is the index's id, followed by the values that the index's expressions have for
//! that address. Values are encoded so that their bytes sort in their order, which turns each
//! comparison into a range of keys. Postings describe only the head, and every commit updates them.
//!
//! An address is *in scope* of a query if its account exists at the query's block, or if it has a
//! label. A *candidate* is an address that may match, and has yet to be checked.
//!
//! A query passes through these files:
//!
//! 1. `lexer.rs` and `parser/` turn text into the types of `query.rs`, `expr.rs` and `value.rs`.
//! 2. `access.rs` works out which key ranges of an index can serve the query's conditions.
//! 3. `plan.rs` chooses among those, the accounts that changed in some blocks, and a full scan.
//! 4. `find.rs` runs the plan, and `evaluator.rs` evaluates expressions for each candidate.
//! 5. `warnings.rs` adds warnings about likely mistakes in the query.
//!
//! On the writing side, `label.rs` stores labels, `index.rs` stores the definitions of indexes, and
//! `postings.rs` keeps their postings up to date.

mod access;
mod evaluator;
mod expr;
mod find;
mod index;
mod label;
mod lexer;
mod parser;
mod plan;
mod postings;
mod query;
mod value;
mod warnings;

pub use expr::Expr;
pub use find::{Match, Matches};
pub use index::Index;
pub use label::Label;
pub use parser::BlockRole;
pub(crate) use postings::{check_postings, maintain};
pub use query::{Filter, Query};
pub use value::Value;
