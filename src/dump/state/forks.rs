//! Reads the fork schedule from a genesis or a chainspec.
//!
//! A genesis for geth names each fork in its `config`, as in `"londonBlock": 0` or
//! `"cancunTime": 1710338135`. A Nethermind or Parity chainspec does not name forks. Its `params`
//! activate single EIPs, as in `"eip1559Transition": "0x0"`, so one EIP is taken to stand for each
//! fork. Both are turned into a sorted list of `Fork`s with geth's names in lower case.
//!
//! The schedule decides under which rules blocks are executed and calls are run.

use alloy_primitives::U256;

use super::envelope::{member, text_of};
use crate::chain::networks::Network;
use crate::chain::schedule::{self, MAX_FORKS};
use crate::chain::{ChainParams, other_rules};
use crate::dump::ReadResult;
use crate::dump::cell::Cell;
use crate::dump::object::{Nested, Object};
use crate::json::Members;
use crate::{Activation, BlobLimits, Fork};

/// Chainspecs disable a feature by scheduling it at this number or above. Such forks are left out.
const NEVER: u64 = (1 << 53) - 1;

/// The forks that activate at a block, each with the chainspec key of the EIP that stands for it.
pub(super) const TRANSITIONS: [(&str, &str); 9] = [
    ("eip150", "eip150Transition"),
    ("eip155", "eip155Transition"),
    ("eip158", "eip161abcTransition"),
    ("byzantium", "eip140Transition"),
    ("constantinople", "eip145Transition"),
    ("petersburg", "eip1283DisableTransition"),
    ("istanbul", "eip1344Transition"),
    ("berlin", "eip2929Transition"),
    ("london", "eip1559Transition"),
];
/// The same for forks that activate at a time. Nethermind also accepts these forks' names as keys.
pub(super) const TIMED_TRANSITIONS: [(&str, &str); 5] = [
    ("shanghai", "eip3855TransitionTimestamp"),
    ("cancun", "eip4844TransitionTimestamp"),
    ("prague", "eip7702TransitionTimestamp"),
    ("osaka", "eip7939TransitionTimestamp"),
    ("amsterdam", "eip7928TransitionTimestamp"),
];

/// A schedule that is being collected. It has each fork's name at most once.
#[derive(Default)]
struct Forks(Vec<Fork>);

/// Reads the schedule from the envelope's `config`, or else from its `params`. The result is empty
/// if there is neither.
pub(in crate::dump) fn forks_of(envelope: &Object, chain_id: Option<u64>) -> ReadResult<Vec<Fork>> {
    let object = |nested| envelope.nested(nested).filter(|json| json.starts_with(b"{"));
    let mut forks = Forks::default();
    let rules = match (object(Nested::Config), object(Nested::Params)) {
        (Some(config), _) => forks.read_config(config).map(|()| config)?,
        (_, Some(params)) => forks.read_params(params, object(Nested::Engine)).map(|()| params)?,
        _ => return Ok(Vec::new()),
    };
    let total = member(Some(rules), &["terminalTotalDifficulty"])?;
    if let Some(total) = total.optional(|cell| cell.amount("`terminalTotalDifficulty`"))? {
        let total = U256::from_be_bytes(total.0);
        // The merge is scheduled by total difficulty. That is replaced by a block number where the
        // block is known: on a built-in network, and on a chain that starts merged.
        let activation = match Network::of(chain_id) {
            Some(known) if total == U256::from(known.terminal_difficulty) => {
                Activation::Block(known.merge_block)
            }
            _ if total.is_zero() => Activation::Block(0),
            _ => Activation::TotalDifficulty(total),
        };
        forks.push("paris", activation)?;
    }
    forks.read_blobs(text_of(member(Some(rules), &["blobSchedule"])?))?;
    schedule::sort(&mut forks.0);
    Ok(forks.0)
}

/// Reads the other settings that affect execution: the address of the deposit contract, and whether
/// the chain has rules other than Ethereum's. A setting that cannot be read is left out.
pub(in crate::dump) fn params_of(envelope: &Object) -> ChainParams {
    let [config, params, engine] =
        [Nested::Config, Nested::Params, Nested::Engine].map(|nested| envelope.nested(nested));
    let deposit_contract = member(config.or(params), &["depositContractAddress"]);
    let deposit_contract = deposit_contract.and_then(Cell::address).ok();
    let other_rules = [config, engine].into_iter().flatten().find_map(|json| {
        let members = serde_json::from_slice::<Members<'_>>(json).ok()?.0;
        let stated = members.iter().filter(|(_, value)| !["null", "false"].contains(&value.get()));
        other_rules::shown_by(stated.map(|(key, _)| &*key.0))
    });
    ChainParams {
        deposit_contract: deposit_contract.map(|address| format!("{address:#x}")),
        other_rules: other_rules.map(String::from),
    }
}

impl Forks {
    /// Adds a fork, unless the schedule already has one of that name.
    fn push(&mut self, name: &str, activation: Activation) -> ReadResult<()> {
        if self.0.len() == MAX_FORKS {
            return Err(format!("it has more than the limit of {MAX_FORKS} forks").into());
        }
        if schedule::find(&self.0, name).is_none() {
            self.0.push(Fork { name: name.into(), activation, blobs: None });
        }
        Ok(())
    }

    /// Adds a fork that starts at the number in `cell`, unless that is null or means "never". `at`
    /// says whether the number is a block or a time.
    fn add(&mut self, name: &str, cell: Cell<'_>, at: fn(u64) -> Activation) -> ReadResult<()> {
        match cell.optional(|cell| cell.number(&format!("start of {name}")))? {
            Some(start @ ..NEVER) => self.push(name, at(start)),
            _ => Ok(()),
        }
    }

    /// Reads geth's `config`. Every key that ends in `Block` or `Time` counts as a fork, so that
    /// the forks of other chains, and future ones, are kept too.
    fn read_config(&mut self, config: &[u8]) -> ReadResult<()> {
        let opposes_dao = text_of(member(Some(config), &["daoForkSupport"])?) == Some(b"false");
        for (key, value) in serde_json::from_slice::<Members<'_>>(config)?.0 {
            let key = key.0.to_ascii_lowercase();
            let (name, at): (_, fn(u64) -> Activation) =
                match (key.strip_suffix("block"), key.strip_suffix("time")) {
                    (Some(name), _) => (name, Activation::Block),
                    (_, Some(name)) => (name, Activation::Time),
                    _ => continue,
                };
            let cell = Cell::of_json(value.get().as_bytes());
            match name {
                // These keys have the right suffix, but change no rule of execution.
                "" | "block" | "mergenetsplit" | "mergefork" => {}
                "daofork" if opposes_dao => {}
                "constantinoplefix" => self.add("petersburg", cell, at)?,
                _ if name.bytes().all(|letter| letter.is_ascii_alphanumeric()) => {
                    self.add(name, cell, at)?
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Reads a chainspec's `params`. Homestead and the DAO fork are settings of its Ethash
    /// `engine`.
    fn read_params(&mut self, params: &[u8], engine: Option<&[u8]>) -> ReadResult<()> {
        for (name, key) in
            [("homestead", "homesteadTransition"), ("daofork", "daoHardforkTransition")]
        {
            self.add(name, member(engine, &["Ethash", "params", key])?, Activation::Block)?;
        }
        for (name, key) in TRANSITIONS {
            self.add(name, member(Some(params), &[key])?, Activation::Block)?;
        }
        for (name, key) in TIMED_TRANSITIONS {
            self.add(name, member(Some(params), &[key])?, Activation::Time)?;
            self.add(name, member(Some(params), &[name])?, Activation::Time)?;
        }
        Ok(())
    }

    /// Attaches the limits in `blobSchedule` to the forks that have been read.
    ///
    /// geth has an object that is keyed by the fork's name. Nethermind has an array of entries with
    /// a `timestamp`. An entry at whose time no fork starts is a blob-parameter-only fork, and is
    /// added as `bpo1`, `bpo2` and so on.
    fn read_blobs(&mut self, json: Option<&[u8]>) -> ReadResult<()> {
        let Some(json) = json else { return Ok(()) };
        if !json.starts_with(b"[") {
            for fork in &mut self.0 {
                let entry = text_of(member(Some(json), &[&fork.name])?);
                fork.blobs = entry.map(blob_limits).transpose()?;
            }
            return Ok(());
        }
        let mut entries = Vec::new();
        for entry in serde_json::from_slice::<Vec<&serde_json::value::RawValue>>(json)? {
            let entry = entry.get().as_bytes();
            let time =
                member(Some(entry), &["timestamp"])?.number("blob schedule's `timestamp`")?;
            entries.push((Activation::Time(time), blob_limits(entry)?));
        }
        entries.sort_by_key(|(time, _)| *time);
        let mut blob_only_forks = 0;
        for (time, limits) in entries {
            if !self.0.iter().any(|fork| fork.activation == time) {
                blob_only_forks += 1;
                self.push(&format!("bpo{blob_only_forks}"), time)?;
            }
            if let Some(fork) = self.0.iter_mut().rfind(|fork| fork.activation == time) {
                fork.blobs = Some(limits);
            }
        }
        Ok(())
    }
}

fn blob_limits(entry: &[u8]) -> ReadResult<BlobLimits> {
    let read = |key| member(Some(entry), &[key])?.number(&format!("blob schedule's `{key}`"));
    Ok(BlobLimits {
        target: read("target")?,
        max: read("max")?,
        base_fee_update_fraction: read("baseFeeUpdateFraction")?,
    })
}
