//! The `index` command, which creates, lists and drops the secondary indexes that `find` uses.

use anyhow::{Result, bail};
use blockseek::search::Expr;
use serde_json::json;

use crate::args::{Db, parse_with_syntax_pointer};
use crate::output::Output;
use crate::table::{Cell, Csv, Style, Table};

/// Create, list or drop the secondary indexes that speed up `find`
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  blockseek index create db rich balance
  blockseek index create db teams label.team 'lower(label.name)'
  blockseek index drop db rich")]
pub enum Index {
    /// Declare an index, and fill it
    Create {
        #[command(flatten)]
        db: Db,
        /// Its name
        name: String,
        /// balance, nonce, code_hash, created, changed, label.PATH or label.*, optionally inside lower() or number()
        #[arg(value_name = "EXPR", required = true)]
        exprs: Vec<String>,
    },
    /// List the indexes
    List {
        #[command(flatten)]
        db: Db,
        #[command(flatten)]
        form: Csv,
    },
    /// Remove an index
    Drop {
        #[command(flatten)]
        db: Db,
        /// Its name
        name: String,
    },
}

#[derive(serde::Serialize)]
struct Listed {
    expressions: Vec<String>,
    name: String,
}

fn texts(exprs: &[Expr]) -> Vec<String> {
    exprs.iter().map(Expr::to_string).collect()
}

impl Index {
    pub fn run(self, output: &mut Output) -> Result<()> {
        match self {
            Self::Create { db, name, exprs } => {
                let exprs = exprs
                    .iter()
                    .map(|text| parse_with_syntax_pointer(text))
                    .collect::<Result<Vec<Expr>>>()?;
                db.open()?.create_index(&name, &exprs)?;
                output.either(&json!({"name": name, "expressions": texts(&exprs)}), || {
                    format!("Created the index {name}.")
                })?;
            }
            Self::List { db, form } => {
                let indexes = db.snapshot()?.indexes()?.into_iter();
                let rows =
                    indexes.map(|it| Ok(Listed { expressions: texts(&it.exprs), name: it.name }));
                Table::<Listed>::new("no indexes")
                    .without_heading()
                    .column("name", Style::Left, |index| Cell::of(&index.name))
                    .column("expressions", Style::Untrusted, |it| {
                        Cell::of(it.expressions.join(", "))
                    })
                    .write(rows, &form, output)?;
            }
            Self::Drop { db, name } => {
                if !db.open()?.drop_index(&name)? {
                    bail!("there is no index named {name:?}");
                }
                output
                    .either(&json!({"dropped": name}), || format!("Dropped the index {name}."))?;
            }
        }
        Ok(())
    }
}
