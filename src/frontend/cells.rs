//! Formats accounts, amounts and times as text, so that the command line's CSV and the explorer's
//! download agree.

use crate::archive::{Called, Token};
use crate::{Account, Field, U256};

/// Gives one cell of an account, or `None` if the value is unknown.
type Read = fn(&Account) -> Option<String>;

/// The names and the cells of an account's columns in CSV.
pub const ACCOUNT_CELLS: [(&str, Read); 6] = [
    ("exists", |account| account.exists.map(|it| it.to_string())),
    ("balance", |account| account.balance.map(|it| it.to_string())),
    ("ether", |account| account.balance.map(ether)),
    ("nonce", |account| account.nonce.map(|it| it.to_string())),
    ("code_hash", |account| account.code_hash.map(|it| it.to_string())),
    ("uncertain", |it| Some(Vec::from_iter(it.uncertain.iter().map(Field::name)).join(" "))),
];

/// An amount of wei as an exact decimal number of ether.
pub fn ether(wei: U256) -> String {
    Token::ether().amount(wei).unwrap_or_default()
}

/// Formats seconds since 1970 as RFC 3339, which every command accepts as input. A time that is too
/// large for the calendar stays a number.
pub fn time(seconds: u64) -> String {
    let time =
        seconds.try_into().ok().and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
    time.map_or(seconds.to_string(), |time| time.to_string())
}

/// The reason why a call of `balanceOf` gave no balance, or `None` if it gave one.
pub fn no_balance(called: &Called) -> Option<String> {
    let short = || "`balanceOf` returned no number".into();
    called.number().is_none().then(|| called.failure().unwrap_or_else(short))
}
