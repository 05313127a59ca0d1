//! The `--chain` option, which gives an index its chain id and fork schedule from a network's name
//! or a genesis file.

use std::path::Path;

use anyhow::{Result, bail};
use blockseek::{ChainSpec, Database};

use super::WrongUsage;
use crate::output::note;

#[derive(clap::Args)]
pub struct Chain {
    /// The chain's id and forks: mainnet, sepolia, holesky, hoodi, anvil, or from a genesis file
    #[arg(long, value_name = "NAME|GENESIS_FILE")]
    chain: Option<String>,
}

impl Chain {
    pub fn spec(&self) -> Result<Option<ChainSpec>> {
        let Some(argument) = &self.chain else { return Ok(None) };
        match ChainSpec::named(argument) {
            Some(spec) => Ok(Some(spec)),
            None if Path::new(argument).exists() => {
                let spec = ChainSpec::read(argument)?;
                spec.warnings()
                    .iter()
                    .for_each(|it| note(format_args!("warning: {argument}: {it}")));
                Ok(Some(spec))
            }
            None => {
                let names = Vec::from_iter(ChainSpec::names()).join(", ");
                bail!(WrongUsage(format!(
                    "--chain {argument:?} is neither a file nor one of {names}"
                )))
            }
        }
    }

    pub fn warn_without_forks(&self, db: &Database) -> Result<()> {
        if self.chain.is_some() && db.snapshot()?.forks()?.is_empty() {
            note(
                "warning: the index has no fork schedule: the file states none, or the index is of format 1",
            );
        }
        Ok(())
    }
}
