//! Finds likely mistakes in a hand-written fork schedule.
//!
//! Unknown keys must be allowed, because other chains have forks of their own. A misspelt fork
//! would therefore never activate, and blocks and calls would silently run under older rules. This
//! module warns about keys that resemble one of Ethereum's, and about activation times that look
//! like milliseconds. It never changes the schedule.

use std::ops::Range;

use super::forks::{TIMED_TRANSITIONS, TRANSITIONS};
use crate::chain::networks::{BY_BLOCK, BY_TIME};
use crate::dump::cell::excerpt;
use crate::dump::object::{Nested, Object};
use crate::json::Members;
use crate::{Activation, Fork};

/// The years 2014 to 2100 as Unix times in milliseconds. Read as seconds, they would lie more than
/// 40,000 years ahead, so no real schedule has them.
const MILLISECONDS: Range<u64> = 1_388_534_400_000..4_102_444_800_000;
/// The most warnings for one file, so that a strange one cannot flood the output.
const MAX_WARNINGS: usize = 10;
/// Common names of forks that no client accepts as keys, each with the key that is meant.
const NICKNAMES: [(&str, &str); 7] = [
    ("tangerinewhistle", "eip150Block"),
    ("spuriousdragon", "eip158Block"),
    ("shapella", "shanghaiTime"),
    ("dencun", "cancunTime"),
    ("pectra", "pragueTime"),
    ("fusaka", "osakaTime"),
    ("glamsterdam", "amsterdamTime"),
];

/// Whether the lower-case `key` is within `max_edits` edits of `known`. Their digits must be
/// equal, because keys that differ in a digit name different EIPs.
fn is_near(key: &str, known: &str, max_edits: usize) -> bool {
    let digits = |text: &str| String::from_iter(text.chars().filter(char::is_ascii_digit));
    key.len().abs_diff(known.len()) <= max_edits
        && digits(key) == digits(known)
        && strsim::osa_distance(key, &known.to_ascii_lowercase()) <= max_edits
}

/// If the lower-case `key` looks like a misspelt fork in geth's `config`, returns the right
/// spelling. Returns `None` for a key that is correct, or that resembles no fork.
fn meant_in_config(key: &str) -> Option<String> {
    let forks = (BY_BLOCK.map(|name| (name, "Block")).into_iter())
        .chain(BY_TIME.map(|(name, _)| (name, "Time")));
    let is_right = |name: &str| matches!(key.strip_prefix(name), Some("block" | "time"));
    if forks.clone().any(|(name, _)| is_right(name)) {
        return None;
    }
    let key = key.replace(['_', '-', ' '], "");
    let stem = ["timestamp", "time", "block"].into_iter().find_map(|it| key.strip_suffix(it));
    let stem = stem.unwrap_or(&key);
    if let Some((_, meant)) = NICKNAMES.iter().find(|(nickname, _)| *nickname == stem) {
        return Some((*meant).into());
    }
    forks.into_iter().find_map(|(name, suffix)| {
        // A short name is allowed only one edit. Two could turn it into another chain's fork, as
        // they turn Cancun into the OP Stack's Canyon.
        let (meant, max_edits) = (format!("{name}{suffix}"), if name.len() > 6 { 2 } else { 1 });
        (is_near(stem, name, max_edits) || is_near(&key, &meant, 1)).then_some(meant)
    })
}

/// Does the same as `meant_in_config`, for a key in a chainspec's `params`.
fn meant_in_params(key: &str) -> Option<String> {
    let mut known = TRANSITIONS.into_iter().chain(TIMED_TRANSITIONS).map(|(_, key)| key);
    if known.clone().any(|known| known.eq_ignore_ascii_case(key)) {
        return None;
    }
    known.find(|known| is_near(key, known, 2)).map(String::from)
}

/// Returns a warning for each likely mistake. `forks` is the schedule read from `envelope`.
pub(in crate::dump) fn mistakes_in(envelope: &Object, forks: &[Fork]) -> Vec<String> {
    let (rules, meant): (_, fn(&str) -> Option<String>) = match envelope.nested(Nested::Config) {
        Some(config) => (config, meant_in_config),
        None => (envelope.nested(Nested::Params).unwrap_or_default(), meant_in_params),
    };
    let members = serde_json::from_slice::<Members<'_>>(rules).map_or(Vec::new(), |it| it.0);
    // A key whose value is null, an object or an array is not meant to schedule a fork.
    let stated = members.iter().filter(|(_, value)| !value.get().starts_with(['n', '{', '[']));
    let misspelt = stated.filter_map(|(key, _)| {
        let meant = meant(&key.0.to_ascii_lowercase())?;
        Some(format!(
            "`{}` is not the key of any Ethereum fork; if it is meant as `{meant}`, correct it, or blocks will run under older rules",
            excerpt(key.0.as_bytes(), 60)
        ))
    });
    let in_milliseconds = forks.iter().filter_map(|fork| match fork.activation {
        Activation::Time(time) if MILLISECONDS.contains(&time) => Some(format!(
            "{} begins at time {time}, which looks like milliseconds; times are in seconds, so the fork will never begin unless you write {}",
            fork.name,
            time / 1000
        )),
        _ => None,
    });
    misspelt.chain(in_milliseconds).take(MAX_WARNINGS).collect()
}
