//! Builds the `balances` report: a row for each wallet and asset at a block.
//!
//! A [`Report`] first collects its wallets and tokens, from arguments or files. It can then produce
//! the rows of any number of blocks. A balance that cannot be had stays in the report, as a row
//! with an error.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use rayon::prelude::*;
use serde::ser::{Serialize, SerializeMap, Serializer};

use super::{AddressList, label_name};
use crate::archive::{Archive, Balance, Token};
use crate::chain::Chain;
use crate::dump::token_list::{self, ListedToken};
use crate::{Address, Error, Result, Snapshot};

/// Rows are computed in batches of about this size. All the rows of 10,000 wallets and 10,000
/// tokens would not fit in memory.
const ROWS_AT_ONCE: usize = 100_000;

/// One wallet's balance of one asset at one block.
pub struct ReportRow {
    pub block: u64,
    pub address: Address,
    pub name: Option<String>,
    /// `None` for the chain's own coin.
    pub token: Option<Address>,
    pub unit: Token,
    pub balance: Balance,
}

impl ReportRow {
    /// The balance in whole tokens, if it and the decimals are known.
    pub fn amount(&self) -> Option<String> {
        self.unit.amount(self.balance.units?)
    }
}

impl Serialize for ReportRow {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("block", &self.block)?;
        map.serialize_entry("address", &format!("{:#x}", self.address))?;
        map.serialize_entry("name", &self.name)?;
        map.serialize_entry("token", &self.token.map(|token| format!("{token:#x}")))?;
        map.serialize_entry("symbol", &self.unit.symbol)?;
        map.serialize_entry("decimals", &self.unit.decimals)?;
        map.serialize_entry("balance", &self.balance.units.map(|units| units.to_string()))?;
        map.serialize_entry(
            "uncertain",
            self.balance.is_uncertain.then_some("balance").as_slice(),
        )?;
        if let Some(error) = &self.balance.error {
            map.serialize_entry("error", error)?;
        }
        map.end()
    }
}

/// The wallets and tokens to report on. They stay in the order in which they were added, and each
/// counts once.
#[derive(Default)]
pub struct Report {
    wallets: Vec<Address>,
    names: HashMap<Address, Option<String>>,
    tokens: Vec<(Address, Token)>,
    listed: HashSet<Address>,
    /// Leave out each balance that is certainly zero.
    pub is_nonzero: bool,
    /// Warnings about the files that were read.
    pub warnings: Vec<String>,
}

impl Report {
    pub fn add_wallet(&mut self, address: Address, name: Option<String>) {
        let known = self.names.entry(address).or_insert_with(|| {
            self.wallets.push(address);
            None
        });
        *known = known.take().or(name);
    }

    pub fn add_wallets_from(&mut self, path: &Path) -> Result<()> {
        let mut list = AddressList::read_with_names(path)?;
        list.addresses.iter().for_each(|it| self.add_wallet(*it, list.names.remove(it)));
        self.warnings.append(&mut list.warnings);
        Ok(())
    }

    /// Adds a token. An address that never had code is an error, since it would look like a token
    /// that nobody holds.
    pub fn add_token(&mut self, address: Address, archive: Archive<'_>) -> Result<()> {
        self.add_listed_token(address, Token::default(), archive)
    }

    /// `stated` has the symbol and the decimals from a token list. They are used only if the
    /// contract does not return its own.
    fn add_listed_token(
        &mut self,
        address: Address,
        stated: Token,
        archive: Archive<'_>,
    ) -> Result<()> {
        if !self.listed.contains(&address) {
            archive.token(address, archive.snapshot().head().unwrap_or(0))?;
            self.listed.insert(address);
            self.tokens.push((address, stated));
        }
        Ok(())
    }

    /// Takes a token list in the usual JSON form, or any list of addresses.
    pub fn add_tokens_from(&mut self, path: &Path, archive: Archive<'_>) -> Result<()> {
        let (tokens, mut warnings) = token_list::read(path, archive.snapshot().meta.chain_id)?;
        let mut without_code = Vec::new();
        for ListedToken { address, symbol, decimals } in tokens {
            match self.add_listed_token(address, Token { decimals, symbol }, archive) {
                Err(Error::Invalid { .. }) => without_code.push(address),
                added => added?,
            }
        }
        self.warnings.append(&mut warnings);
        self.warnings.extend(without_code.first().map(|first| {
            format!(
                "{}: {} of its tokens have had no code in any block of the index, so they are left out; the first is {first:#x}",
                path.display(),
                without_code.len()
            )
        }));
        Ok(())
    }

    fn name(&self, address: Address, snapshot: &Snapshot) -> Result<Option<String>> {
        match self.names.get(&address) {
            Some(Some(name)) => Ok(Some(name.clone())),
            _ => Ok(snapshot.label(address)?.and_then(label_name)),
        }
    }

    /// The coin and then each token, with the symbol and the decimals that it had at `block`.
    fn assets(&self, archive: Archive<'_>, block: u64) -> Result<Vec<(Option<Address>, Token)>> {
        let symbol = Chain::of(archive.snapshot().meta.chain_id).coin_symbol().into();
        let coin = (None, Token { decimals: Some(18), symbol: Some(symbol) });
        let tokens = self.tokens.par_iter().map(|(address, stated)| {
            let own = match archive.token(*address, block) {
                Err(Error::Limit { .. } | Error::ChainDifference { .. }) => Token::default(),
                own => own?,
            };
            let (decimals, symbol) =
                (own.decimals.or(stated.decimals), own.symbol.or(stated.symbol.clone()));
            Ok((Some(*address), Token { decimals, symbol }))
        });
        rayon::iter::once(Ok(coin)).chain(tokens).collect()
    }

    fn rows_of(
        &self,
        wallets: &[Address],
        assets: &[(Option<Address>, Token)],
        archive: Archive<'_>,
        block: u64,
    ) -> Result<Vec<ReportRow>> {
        let columns = assets.par_iter().map(|(token, _)| archive.balances(wallets, *token, block));
        let (mut columns, mut rows) = (columns.collect::<Result<Vec<_>>>()?, Vec::new());
        for (place, address) in wallets.iter().copied().enumerate() {
            let name = self.name(address, archive.snapshot())?;
            for ((token, unit), column) in assets.iter().zip(&mut columns) {
                let balance = std::mem::take(&mut column[place]);
                let is_zero = balance.units.is_some_and(|it| it.is_zero()) && !balance.is_uncertain;
                if !(self.is_nonzero && is_zero) {
                    let (name, token, unit) = (name.clone(), *token, unit.clone());
                    rows.push(ReportRow { block, address, name, token, unit, balance });
                }
            }
        }
        Ok(rows)
    }

    /// For each wallet, a row for the chain's coin and then one for each token.
    pub fn rows<'a>(
        &'a self,
        archive: Archive<'a>,
        block: u64,
    ) -> impl Iterator<Item = Result<ReportRow>> + 'a {
        let mut chunks = self.wallets.chunks(ROWS_AT_ONCE.div_ceil(self.tokens.len() + 1));
        let (mut assets, mut ready) = (Vec::new(), Vec::new().into_iter());
        crate::read::until_error(move || {
            if assets.is_empty() {
                assets = self.assets(archive, block)?;
            }
            while ready.len() == 0
                && let Some(wallets) = chunks.next()
            {
                ready = self.rows_of(wallets, &assets, archive, block)?.into_iter();
            }
            Ok(ready.next())
        })
    }
}
