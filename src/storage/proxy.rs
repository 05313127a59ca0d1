//! The slots in which EIP-1967 proxies keep their implementation, beacon and administrator.
//!
//! They are the same in every such proxy and are in no compiler's layout, so a path may name them
//! directly.

use alloy_primitives::{B256, b256};

pub(crate) const IMPLEMENTATION: B256 =
    b256!("360894a13ba1a3210667c828492db98dca3e2076cc3735a920a3ca505d382bbc");
pub(crate) const BEACON: B256 =
    b256!("a3f0ad74e5423aebfd80d3ef4346578335a9a72aeaee59ff6cb3582b35133d50");
const ADMIN: B256 = b256!("b53127684a568b3173ae13b9f8a6016e243e63b6e8ee1178d6a717850b5d6103");

/// The slots with their names. Each slot is the Keccak hash of its name, minus one.
pub(crate) const EIP_1967: [(&str, B256); 3] = [
    ("eip1967.proxy.implementation", IMPLEMENTATION),
    ("eip1967.proxy.beacon", BEACON),
    ("eip1967.proxy.admin", ADMIN),
];

/// The name of a slot that a standard defines.
#[cfg(feature = "archive")]
pub fn slot_name(slot: B256) -> Option<&'static str> {
    EIP_1967.into_iter().find(|(_, known)| *known == slot).map(|(name, _)| name)
}

/// The slot called `text`, such as `eip1967.proxy.admin` or `eip1967.admin`. `may_be_bare` also
/// allows just `admin`, and is for callers that have no layout in which that could be a variable.
pub(super) fn slot_named(text: &str, may_be_bare: bool) -> Option<B256> {
    let text = text.trim().to_ascii_lowercase().replace("eip-", "eip");
    let last_word = ["eip1967.proxy.", "eip1967."].iter().find_map(|it| text.strip_prefix(it));
    let last_word = last_word.or(may_be_bare.then_some(&text))?;
    let is_meant = |name: &str| name.strip_prefix("eip1967.proxy.") == Some(last_word);
    EIP_1967.into_iter().find(|(name, _)| is_meant(name)).map(|(_, slot)| slot)
}
