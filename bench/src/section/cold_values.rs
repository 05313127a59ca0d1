//! Values, calls and listings at past blocks, when only the top of each tree is cached.

use std::ffi::OsStr;
use std::path::Path;

use anyhow::{Result, ensure};
use blockseek::Subject;

use super::cold::{self, QUERIES_PER_ROUND, Reader, Side};
use super::dense::draw_slot_queries;
use crate::Options;
use crate::chain::{Chain, Changes, parquet, tokens};
use crate::page_cache::{Cached, ColdFiles};
use crate::peer::Histories;
use crate::peer::mdbx::Mdbx;
use crate::peer::ours::Ours;
use crate::report::Report;
use crate::tool::{self, MB};

/// The chain is named as mainnet, and the tokens need the rules of Cancun.
const BASE_BLOCK: u32 = 20_000_000;
const BLOCKS_PER_ROUND: usize = 3;

type Read<Peer, Q> = fn(&Peer, &[Q]) -> Result<u64>;

struct Contest<'a> {
    options: &'a Options,
    /// blockseek's, then MDBX's.
    paths: [&'a Path; 2],
    files: [ColdFiles; 2],
}

impl Contest<'_> {
    fn our_side<'s, Q: 'static>(&'s self, who: &'s str, read: Read<Ours, Q>) -> Side<'s, Q> {
        let open = move || {
            let ours = Ours::open(self.paths[0])?;
            Ok(Box::new(move |some: &[Q]| read(&ours, some)) as Reader<Q>)
        };
        Side { who, files: &self.files[0], open: Box::new(open) }
    }

    fn against_mdbx<Q: 'static>(
        &self,
        work: &str,
        queries: &[Q],
        (ours, theirs): (Read<Ours, Q>, Read<Mdbx, Q>),
        report: &mut Report,
    ) -> Result<()> {
        let open = move || {
            let mdbx = Mdbx::open(self.paths[1])?;
            Ok(Box::new(move |some: &[Q]| theirs(&mdbx, some)) as Reader<Q>)
        };
        let mdbx = Side { who: "MDBX", files: &self.files[1], open: Box::new(open) };
        let sides = [self.our_side("blockseek", ours), mdbx];
        for cached in [Cached::Branches, Cached::AllPointers] {
            cold::race(work, cached, cold::rounds(self.options, queries), &sides, report)?
                .target("MDBX", 1.8);
        }
        Ok(())
    }

    /// The peer is spared finding out what the block changed.
    fn listing(&self, head: u64, report: &mut Report) -> Result<()> {
        const SINGLY: &str = "a point read for each change";
        let (ours, mut rng) = (Ours::open(self.paths[0])?, fastrand::Rng::with_seed(5));
        let count = BLOCKS_PER_ROUND * usize::from(self.options.rounds);
        let blocks = (0..count).map(|_| rng.u64(u64::from(BASE_BLOCK) + 1..=head));
        let listed = blocks.map(|block| Ok((block, ours.changed_in(block)?)));
        let listed: Vec<(u64, Vec<Subject>)> = listed.collect::<Result<_>>()?;
        drop(ours);
        let sides =
            [self.our_side("blockseek", Ours::list), self.our_side(SINGLY, Ours::list_singly)];
        let rounds = listed.chunks(BLOCKS_PER_ROUND);
        cold::race("listing a block", Cached::Branches, rounds, &sides, report)?
            .target(SINGLY, 4.0);
        Ok(())
    }
}

pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    report.section(format!("Cold, {:.1}M changes and tokens", options.changes as f64 / 1e6));
    let mut chain = Chain::new();
    chain.head = BASE_BLOCK;
    let mut blocks: Vec<Changes> = chain.take(options.changes).collect();
    let count = 3 * QUERIES_PER_ROUND * usize::from(options.rounds);
    let accounts = Histories::of(&blocks).draw_queries(count);
    let slots = draw_slot_queries(&blocks, count);
    tokens::add(&mut blocks);
    let balances = tokens::draw_queries(&blocks, count);

    let (input, ours, mdbx) = (dir.join("parquet"), dir.join("ours"), dir.join("mdbx"));
    parquet::write(&input, &blocks)?;
    parquet::write_genesis(dir)?;
    let (state, base) = (dir.join("genesis.json"), BASE_BLOCK.to_string());
    let [state_flag, block_flag, base] = ["--state", "--state-block", &base].map(OsStr::new);
    let arguments = [input.as_os_str(), state_flag, state.as_os_str(), block_flag, base];
    let summary = tool::ingest(options, &ours, &arguments)?.summary;
    ensure!(summary["doubts"] == 0, "the index is not exact, as one from a chain dump would be");
    Mdbx::build(&mdbx, &blocks, &Histories::of(&blocks))?;
    drop(blocks);
    rustix::fs::sync();

    let files = [ColdFiles::of(&ours)?, ColdFiles::of(&mdbx)?];
    for (who, files) in ["blockseek", "MDBX"].iter().zip(&files) {
        let [branches, all] =
            [Cached::Branches, Cached::AllPointers].map(|it| files.bytes(it) / MB);
        report.note(format!(
            "{who} has {branches:.1} MB of branches, and {all:.1} MB of all pointers."
        ));
    }
    let contest = Contest { options, paths: [&ours, &mdbx], files };
    contest.against_mdbx("an account", &accounts, (Ours::values, Mdbx::values), report)?;
    contest.against_mdbx("a slot", &slots, (Ours::slots, Mdbx::slots), report)?;
    let calls = (Ours::token_balances as Read<_, _>, Mdbx::token_balances as Read<_, _>);
    contest.against_mdbx("`balanceOf` behind a proxy", &balances, calls, report)?;
    contest.listing(chain.head.into(), report)
}
