//! Works out which fork's rules a call runs under, from whatever the index knows.
//!
//! The index may have an incomplete fork schedule or none, and a partial header or none. The
//! schedule and the header each narrow the range of forks that are possible. If more than one is
//! left, the call runs under the newest of them, and its outcome says that this was assumed.
//!
//! `state.rs` asks for the rules whenever it moves to a block. `execute/rules.rs` does the same job
//! for executing blocks, where the whole header is always available.

use alloy_primitives::U256;
use revm::primitives::eip4844::{
    BLOB_BASE_FEE_UPDATE_FRACTION_CANCUN, BLOB_BASE_FEE_UPDATE_FRACTION_PRAGUE,
};
use revm::primitives::hardfork::SpecId;

use super::Archive;
use super::call::BlockOverride;
use super::family::{self, Family};
use crate::chain::networks::{ANVIL_ID, Network, usual_blobs};
use crate::chain::schedule;
use crate::revm::SPECS;
use crate::schema::header::forks;
use crate::{Activation, Fork, FullHeader, HeaderField, Result, Snapshot};

/// The newest fork that is active on mainnet. No later fork is assumed unless the schedule or the
/// header names it.
const NEWEST: SpecId = SpecId::OSAKA;

/// The rules that a call runs under at one block.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct CallRules {
    pub spec: SpecId,
    /// Whether `spec` is only the newest of several forks that the block may be under.
    pub is_assumed: bool,
    pub family: Family,
    /// Whether the chain has the P-256 precompile of RIP-7212, which predates Osaka's. It is `None`
    /// if the index cannot determine that.
    pub has_p256: Option<bool>,
}

impl CallRules {
    /// The name of the fork, if it was assumed.
    pub fn assumed_fork(&self) -> Option<&'static str> {
        let name = SPECS.iter().rfind(|(_, spec)| *spec == self.spec).map(|(name, _)| *name);
        name.filter(|_| self.is_assumed)
    }

    /// Whether these rules include `spec`, that is, whether they are that fork's or a later one's.
    pub fn has(&self, spec: SpecId) -> bool {
        self.spec.is_enabled_in(spec)
    }
}

/// The EVM version that a fork of Ethereum or of the OP Stack introduces, if it introduces one.
fn spec_named(name: &str) -> Option<SpecId> {
    let mut known = SPECS.iter().chain(&family::OP_STACK_FORKS);
    known.find(|(known, _)| *known == name).map(|(_, spec)| *spec)
}

/// The EVM version just before `later`.
fn spec_before(later: SpecId) -> SpecId {
    SPECS.iter().map(|(_, spec)| *spec).rfind(|spec| *spec < later).unwrap_or(SpecId::FRONTIER)
}

/// Each field that a fork added to the header, with that fork, oldest first.
fn added_fields() -> impl Iterator<Item = (HeaderField, SpecId)> {
    HeaderField::hashed().filter_map(|field| Some((field, spec_named(field.added_by()?)?)))
}

/// A block's header, number and time as a call sees them. As in geth, overriding the number or the
/// time also changes which fork applies.
struct BlockView<'a> {
    header: &'a FullHeader,
    number: u64,
    time: Option<u64>,
    /// Whether the call overrides the number or the time. The header is then no proof of the fork.
    is_overridden: bool,
}

impl<'a> BlockView<'a> {
    fn new(header: &'a FullHeader, block: u64, overrides: &BlockOverride) -> Self {
        let moved_time = overrides.word(HeaderField::Timestamp);
        let time = moved_time.or(header.word(HeaderField::Timestamp));
        Self {
            header,
            number: overrides.number.unwrap_or(block),
            time: time.map(|time| time.saturating_to()),
            is_overridden: overrides.number.is_some() || moved_time.is_some(),
        }
    }

    /// Whether the header should be believed over a schedule that it contradicts. That needs a
    /// header whose fields hash to the block's hash, because a dump's table may fill in a field
    /// that the block does not have, or leave one out.
    fn is_header_authoritative(&self) -> bool {
        !self.is_overridden && self.header.is_whole()
    }
}

/// What the index knows about a chain's forks.
pub(super) struct CallSchedule {
    chain_id: Option<u64>,
    /// In order of activation. It is empty if no schedule is stored or built in.
    forks: Vec<Fork>,
    /// The family according to the chain id and the genesis. A block's header may show another.
    family: Family,
}

impl CallSchedule {
    pub fn of(snapshot: &Snapshot) -> Result<Self> {
        let chain_id = snapshot.meta.chain_id;
        let stored = forks::load(&snapshot.txn, chain_id)?;
        let family = Family::named(stored.other_rules());
        let forks = schedule::built_in(chain_id, &stored.forks).unwrap_or(stored.forks);
        Ok(Self { chain_id, forks, family })
    }

    /// Yields each fork in order, with whether it is active at the block, or `None` if that cannot
    /// be determined.
    fn fork_statuses(&self, at: &BlockView<'_>) -> impl Iterator<Item = (&Fork, Option<bool>)> {
        let mut follows_future_fork = false;
        self.forks.iter().map(move |fork| {
            let has_begun = match fork.activation {
                Activation::Block(first) => Some(first <= at.number),
                Activation::Time(0) | Activation::TotalDifficulty(U256::ZERO) => Some(true),
                Activation::TotalDifficulty(_) => {
                    at.header.word(HeaderField::Difficulty).map(|it| it.is_zero())
                }
                // Without a timestamp, a built-in network may still know the fork's first block.
                Activation::Time(start) => at.time.map(|time| start <= time).or_else(|| {
                    Network::of(self.chain_id)?.first_block(fork).map(|first| first <= at.number)
                }),
            };
            // A fork cannot be active if an earlier one is not.
            let has_begun = has_begun.or(follows_future_fork.then_some(false));
            follows_future_fork |= has_begun == Some(false);
            (fork, has_begun)
        })
    }

    /// The oldest and the newest fork that the block may be under.
    fn possible_specs(&self, at: &BlockView<'_>, family: Family) -> (SpecId, SpecId) {
        // Start from the schedule. An active fork raises both bounds, and one that may be active
        // raises only the upper bound. `next` is the oldest fork that is known not to be active.
        let (mut oldest, mut newest, mut next) = (SpecId::FRONTIER, SpecId::FRONTIER, None);
        let mut reaches_shanghai = false;
        for (fork, has_begun) in self.fork_statuses(at) {
            let Some(spec) = spec_named(&fork.name) else { continue };
            reaches_shanghai |= spec >= SpecId::SHANGHAI;
            match has_begun {
                Some(true) => (oldest, newest) = (oldest.max(spec), newest.max(spec)),
                None => newest = newest.max(spec),
                Some(false) => next = Some(next.unwrap_or(spec).min(spec)),
            }
        }

        // A field in the header shows that the fork which added it is active, which raises the
        // lower bound. If the schedule says otherwise, only a verified header is believed.
        let shown = added_fields()
            .filter(|(field, _)| at.header.bytes(*field).is_some())
            .map(|(_, spec)| spec)
            .filter(|spec| next.is_none_or(|next| *spec < next) || at.is_header_authoritative())
            .fold(SpecId::FRONTIER, SpecId::max);
        oldest = oldest.max(shown);
        // If the schedule is missing or evidently incomplete, any fork before `next` is possible.
        // These three families adopted forks after London, but their published genesis files end
        // there.
        let has_unlisted_forks = matches!(family, Family::OpStack | Family::Bsc | Family::Polygon);
        if self.forks.is_empty() || shown > newest || has_unlisted_forks && !reaches_shanghai {
            let before_next = next.map_or(NEWEST, spec_before).min(NEWEST);
            newest = before_next.max(newest).max(oldest);
        }

        // A field that a verified header lacks shows that its fork is not active, which lowers the
        // upper bound. That holds only on chains that use Ethereum's header, since others adopt a
        // fork without its fields.
        let follows_ethereum = shown >= SpecId::SHANGHAI || self.chain_id == Some(ANVIL_ID);
        if (family == Family::OpStack || family == Family::Ethereum && follows_ethereum)
            && let Some((_, missing)) = added_fields().find(|(_, spec)| *spec > shown)
            && missing <= newest
            && at.is_header_authoritative()
        {
            newest = spec_before(missing);
        }

        // The merge added no field. Like geth, recognise it by a difficulty of zero.
        let is_merged = at.header.word(HeaderField::Difficulty).is_some_and(|it| it.is_zero());
        let merged = |spec| if spec == SpecId::LONDON && is_merged { SpecId::MERGE } else { spec };
        (merged(oldest.min(newest)), merged(newest))
    }

    fn rules(&self, at: &BlockView<'_>) -> CallRules {
        let family = self.family.seen_in(at.header);
        if family == Family::Arbitrum {
            // Arbitrum has no fork schedule. The ArbOS version in the header determines the fork.
            let version = family::arbos_version(at.header);
            return CallRules {
                spec: version.map_or(NEWEST, family::spec_of_arbos),
                is_assumed: version.is_none(),
                family,
                has_p256: Some(version.is_none_or(|version| version >= family::ARBOS_WITH_P256)),
            };
        }
        let (oldest, spec) = self.possible_specs(at, family);
        // Fjord and Haber, which added P-256, each came between Cancun and Prague. So the schedule
        // is indispensable only for a block under Cancun.
        let has_begun = |name: &str| {
            let scheduled = self.fork_statuses(at).find(|(fork, _)| fork.name == name);
            let implied = (spec != SpecId::CANCUN).then_some(spec > SpecId::CANCUN);
            scheduled.and_then(|(_, has_begun)| has_begun).or(implied)
        };
        let has_p256 = match family {
            Family::OpStack => has_begun("fjord"),
            Family::Bsc => has_begun("haber"),
            _ => Some(family == Family::Polygon && spec >= SpecId::CANCUN),
        };
        CallRules { spec, is_assumed: oldest < spec, family, has_p256 }
    }

    /// The blob base fee update fraction (EIP-4844), which is the divisor in the formula for the
    /// blob price. Returns `None` if it depends on a fork that may or may not be active.
    pub fn blob_fraction(&self, header: &FullHeader, block: u64, rules: CallRules) -> Option<u64> {
        // Start from the EVM version's default, and let each active fork that has blob limits
        // replace it. Prague raised the default, except on BNB Smart Chain.
        let is_raised = rules.has(SpecId::PRAGUE) && rules.family != Family::Bsc;
        let mut fraction = Some(match is_raised {
            true => BLOB_BASE_FEE_UPDATE_FRACTION_PRAGUE,
            false => BLOB_BASE_FEE_UPDATE_FRACTION_CANCUN,
        });
        let at = BlockView::new(header, block, &BlockOverride::default());
        for (fork, has_begun) in self.fork_statuses(&at) {
            let usual = || usual_blobs(&fork.name).filter(|_| rules.family != Family::Bsc);
            // A schedule that stops at Cancun says nothing of the limits under Prague.
            let limits = fork.blobs.or_else(usual).filter(|_| !is_raised || fork.name != "cancun");
            if let Some(limits) = limits.filter(|_| has_begun != Some(false)) {
                fraction = has_begun.map(|_| limits.base_fee_update_fraction);
            }
        }
        fraction
    }
}

impl Archive<'_> {
    /// The rules at `block`, where `header` is the index's own header of it. The node is asked for
    /// the whole header only if the index alone leaves the fork undetermined.
    pub(super) fn rules(
        &self,
        schedule: &CallSchedule,
        (block, header): (u64, &FullHeader),
        overrides: &BlockOverride,
    ) -> Result<CallRules> {
        let rules = schedule.rules(&BlockView::new(header, block, overrides));
        if !rules.is_assumed || self.remote.is_none() {
            return Ok(rules);
        }
        Ok(schedule.rules(&BlockView::new(&self.full_header(block)?, block, overrides)))
    }

    /// The header of `block` as the chain's own nodes serve it. On Arbitrum they add
    /// `l1BlockNumber`, which can be derived from the other fields.
    #[cfg(feature = "rpc")]
    pub(crate) fn served_header(&self, block: u64) -> Result<FullHeader> {
        let mut header = self.full_header(block)?;
        if CallSchedule::of(self.snapshot)?.family.seen_in(&header) == Family::Arbitrum
            && let Some(number) = family::l1_block_number(&header)
        {
            header.set(HeaderField::L1BlockNumber, &number.to_be_bytes());
        }
        Ok(header)
    }
}
