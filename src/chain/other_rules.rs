//! Recognises the chains whose rules are not Ethereum's.

/// The keys of a genesis's `config`, of a chainspec's `engine`, and the first forks, that only
/// such chains have. They are in lower case. Clique comes last, because the genesis of a rollup
/// may name it too.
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

/// The name of the rules that any of these keys or forks shows.
pub(crate) fn shown_by<'k>(keys: impl Iterator<Item = &'k str>) -> Option<&'static str> {
    let place = |key: &str| {
        BY_KEY.iter().position(|(known, _)| known.iter().any(|it| it.eq_ignore_ascii_case(key)))
    };
    keys.filter_map(place).min().map(|place| BY_KEY[place].1)
}
