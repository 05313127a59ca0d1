//! Writes the notes that suggest why the index's root may differ from the chain's.
//!
//! A root cannot show which value is wrong. So these functions list the known causes that could
//! apply, given how the index was loaded and which chain it holds. `docs/audit.md` describes each.

use alloy_primitives::B256;

use crate::schema::meta::Format;
use crate::trie::EMPTY_ROOT;
use crate::{Result, Snapshot};

const MAINNET_ID: u64 = 1;
/// The block at which mainnet activated EIP-161, after which no new empty account could arise.
const SPURIOUS_DRAGON: u64 = 2_675_000;
/// The chain ids of Sepolia, Holesky and Hoodi, which had EIP-161 from their genesis.
const EIP_161_FROM_GENESIS: [u64; 3] = [11_155_111, 17_000, 560_048];
/// The chain ids that development nodes use by default or by convention.
const DEVELOPMENT: [u64; 2] = [31_337, 1337];

#[cfg(feature = "rpc")]
pub(super) const HEADER_WITHOUT_ROOT: &str = "the node's header has no real state root to compare \
    with; anvil gives none at block 0, or when it forks another chain";

/// A note that counts the gaps and doubts which cover `block`, or `None` if there are none.
pub(super) fn of_uncertainty(snapshot: &Snapshot, block: u64) -> Result<Option<String>> {
    let (mut gaps, mut doubts) = (0_u64, 0_u64);
    for gap in snapshot.gaps()? {
        gaps += gap.map(|gap| u64::from((gap.since..gap.block).contains(&block)))?;
    }
    for doubt in snapshot.doubts()? {
        doubts += u64::from(doubt?.covers_before(block + 1));
    }
    let kinds = [(gaps, "gaps"), (doubts, "doubts")].into_iter().filter(|(count, _)| *count > 0);
    let kinds: Vec<_> = kinds.map(|(count, kind)| format!("`stat --{kind}` ({count})")).collect();
    Ok((!kinds.is_empty()).then(|| {
        format!(
            "the root was computed from the last known values of fields that are uncertain, so it may differ from the chain's; see {}",
            kinds.join(" and ")
        )
    }))
}

/// One note for each possible cause of a root that differs from `expected`. `empty_accounts` is the
/// number of empty accounts that the index believes to be in the trie.
pub(super) fn of_mismatch(
    snapshot: &Snapshot,
    block: u64,
    expected: B256,
    empty_accounts: u64,
) -> Result<Vec<String>> {
    if expected == EMPTY_ROOT {
        let cause = "the expected root is that of an empty state, which anvil puts in the header of \
            block 0 whatever the genesis holds; audit a later block";
        return Ok(vec![cause.into()]);
    }
    let status = snapshot.status()?;
    // Only blocks that came from a dump can lack changes. The base state and executed blocks
    // cannot.
    let may_hide_changes =
        block > status.base_block.unwrap_or(0) && !snapshot.is_executed_up_to(block)?;
    let mut causes = Vec::from_iter(of_uncertainty(snapshot, block)?);
    if may_hide_changes {
        causes.push(
            "if the blocks came from trace files, the index may lack changes: traces omit rewards, \
            withdrawals and system calls, and such an omission does not always show as a gap"
                .into(),
        );
    }
    if empty_accounts > 0 && may_hide_changes {
        causes.push(format!(
            "the root matches neither with all of the base state's empty accounts \
            ({empty_accounts}) nor with none, so the chain may have removed only some of them; \
            since EIP-161, touching an empty account removes it, and no dump shows that"
        ));
    }
    if snapshot.meta.format == Format::One || snapshot.meta.is_upgraded {
        causes.push(
            "the index began in format 1, which did not store the base state's empty accounts, \
            although the state root includes them; if there were any, ingest into a new index"
                .into(),
        );
    }
    let before_eip_161 =
        "a block could create an empty account, which the state root includes but no dump shows";
    match status.chain_id {
        _ if !may_hide_changes => {}
        Some(MAINNET_ID) if status.base_block.unwrap_or(0) + 1 < SPURIOUS_DRAGON => {
            causes.push(format!("before EIP-161, at block {SPURIOUS_DRAGON}, {before_eip_161}"))
        }
        Some(chain) if chain == MAINNET_ID || EIP_161_FROM_GENESIS.contains(&chain) => {}
        _ => causes.push(format!("if the chain ran without EIP-161, {before_eip_161}")),
    }
    if status.chain_id.is_none_or(|chain| DEVELOPMENT.contains(&chain)) {
        causes.push(
            "if the node is anvil, its state roots differ from Ethereum's: they include slots that \
            were set to zero, and empty accounts that were touched"
                .into(),
        );
    }
    Ok(causes)
}

/// A note on the causes that remain if the roots differ although every compared value agrees.
/// Returns `None` in any other case.
#[cfg(feature = "rpc")]
pub(super) fn of_agreeing_values(
    audited: &super::Audited,
    values: &super::Comparison,
) -> Option<String> {
    let cause = if !values.is_complete {
        "no value in the sample differs; a larger one (--sample) may find the cause"
    } else if values.uncertain > 0 {
        "no value that the index is certain of differs, so the cause is an uncertain value, or an \
        account or a slot that the index never saw"
    } else {
        "no value differs, so the chain has an account or a slot that the index never saw, or \
        different empty accounts, or a different kind of state trie"
    };
    (audited.matches() == Some(false) && values.difference_count == 0).then(|| cause.into())
}
