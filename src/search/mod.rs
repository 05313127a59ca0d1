//! Which accounts? Labels, named secondary indexes, and queries over both.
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

mod access;
mod expr;
mod find;
mod hints;
mod index;
mod label;
mod lexer;
mod parser;
mod plan;
mod postings;
mod profile;
mod query;
mod value;

pub use expr::Expr;
pub use find::{Match, Matches};
pub use index::Index;
pub use label::Label;
pub use parser::BlockRole;
pub(crate) use postings::{check_postings, maintain};
pub use query::{Filter, Query};
pub use value::Value;
