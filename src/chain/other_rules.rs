//! Tells chains whose blocks cannot be executed under Ethereum's rules.

/// The keys of a genesis's `config`, of a chainspec's `engine`, and the first forks, that only
/// such chains have. They are in lower case.
#[cfg(feature = "dump")]
const BY_KEY: [(&[&str], &str); 10] = [
    (&["clique"], "Clique"),
    (&["qbft"], "QBFT"),
    (&["ibft", "ibft2", "ibftlegacy"], "IBFT"),
    (&["optimism", "bedrock", "regolith", "canyon"], OP_STACK),
    (&["arbitrum"], ARBITRUM),
    (&["bor"], BOR),
    (&["parlia", "ramanujan"], BSC),
    (&["aura", "authorityround"], GNOSIS),
    (&["taiko"], "Taiko"),
    (&["scroll"], "Scroll"),
];

pub(crate) const OP_STACK: &str = "the OP Stack";
pub(crate) const ARBITRUM: &str = "Arbitrum";
pub(super) const BOR: &str = "Polygon's Bor";
pub(super) const BSC: &str = "BNB Smart Chain";
pub(super) const GNOSIS: &str = "Gnosis (AuRa)";

/// The name of the rules that a key or a fork shows.
#[cfg(feature = "dump")]
pub(crate) fn shown_by(key: &str) -> Option<&'static str> {
    let found = BY_KEY.iter().find(|(keys, _)| keys.iter().any(|it| it.eq_ignore_ascii_case(key)));
    found.map(|(_, name)| *name)
}
