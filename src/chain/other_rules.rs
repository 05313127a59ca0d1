//! Recognises a chain whose rules are not Ethereum's, from the keys in its genesis or the names of
//! its forks.
//!
//! Execution refuses such a chain, and calls adapt to some of them (`archive/family.rs`). The names
//! given here appear in messages, and are also stored in indexes and exports, so they must not
//! change.

/// Keys that only such chains have, in lower case, with the name of their rules. Each is a key of a
/// genesis's `config` or of a chainspec's `engine`, or the name of one of the chain's first forks.
///
/// The first entry that matches wins. Clique comes last, because a rollup's genesis may name it
/// too.
const BY_KEY: [(&[&str], &str); 10] = [
    (&["optimism", "bedrock", "regolith", "canyon"], OP_STACK),
    (&["arbitrum"], ARBITRUM),
    (&["bor"], BOR),
    (&["parlia", "ramanujan"], BSC),
    (&["aura", "authorityround"], GNOSIS),
    (&["taiko"], "Taiko"),
    (&["scroll"], "Scroll"),
    (&["qbft"], "QBFT"),
    (&["ibft", "ibft2", "ibftlegacy"], "IBFT"),
    (&["clique"], CLIQUE),
];

pub(crate) const OP_STACK: &str = "the OP Stack";
pub(crate) const ARBITRUM: &str = "Arbitrum";
pub(crate) const BOR: &str = "Polygon's Bor";
pub(crate) const BSC: &str = "BNB Smart Chain";
pub(super) const GNOSIS: &str = "Gnosis (AuRa)";
pub(crate) const CLIQUE: &str = "Clique";

/// The name of the rules that any of these keys or fork names indicates, or `None` if none does.
pub(crate) fn shown_by<'k>(keys: impl Iterator<Item = &'k str>) -> Option<&'static str> {
    let place = |key: &str| {
        BY_KEY.iter().position(|(known, _)| known.iter().any(|it| it.eq_ignore_ascii_case(key)))
    };
    keys.filter_map(place).min().map(|place| BY_KEY[place].1)
}
