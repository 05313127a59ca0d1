//! Rare ops and values on an address with millions of changes, beside a quiet one.

use std::path::Path;

use anyhow::Result;
use blockseek::{Address, Block, Cursor, Database, LoadOptions, Op, Seek, U256};

use crate::Options;
use crate::chain::address;
use crate::report::{Report, Work};

type Read = fn(&mut Cursor<'_>, Address, u64) -> blockseek::Result<u64>;

fn seek(cursor: &mut Cursor<'_>, address: Address, block: u64, op: Op) -> blockseek::Result<u64> {
    Ok(cursor.seek(Seek::forward(address, block).op(op))?.map_or(0, |change| change.block))
}

pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    let blocks = options.scaled(3_000_000) as u64;
    let (busy, quiet, end) = (address(0), address(1), blocks * 3 / 4);
    report.section("A busy address".into());
    report.note(format!("One address changes in each of {blocks} blocks and another in 100; both are destroyed and made again three quarters through. Each block also changes one of 100,000 others."));
    // Both addresses have the same nonce at every block, so that their answers can be compared.
    let block = |number: u64| {
        let mut block = if number == 0 { Block::base_state(0) } else { Block::new(number) };
        for (address, balance) in [(busy, number), (quiet, 0)] {
            let mut account = block.account(address);
            if number == end {
                account.destroy()
            } else {
                account.nonce(1 + number * 100 / blocks).balance(U256::from(balance))
            };
        }
        block.account(address(2 + (number % 100_000) as u32)).nonce(number + 1);
        block
    };
    let db = Database::create(dir)?;
    db.bulk_load((0..blocks).map(block), &LoadOptions::new())?;

    let (snapshot, mut rng) = (db.snapshot()?, fastrand::Rng::with_seed(1));
    let at: Vec<u64> = (0..options.scaled(200_000)).map(|_| rng.u64(1..blocks)).collect();
    let reads: [(&str, Read); 3] = [
        ("a seek for `C`", |cursor, address, block| seek(cursor, address, block, Op::Create)),
        ("a seek for `D`", |cursor, address, block| seek(cursor, address, block, Op::Delete)),
        ("the account at a random block", |cursor, address, block| {
            Ok(cursor.account(address, block)?.nonce.unwrap_or(0))
        }),
    ];
    for (work, read) in reads {
        let (snapshot, at) = (&snapshot, &at);
        let on = |address| -> Work<'_> {
            Box::new(move || {
                let mut cursor = snapshot.cursor();
                at.iter().map(|block| Ok(read(&mut cursor, address, *block)?)).sum()
            })
        };
        report.race(
            work,
            "ns",
            1e9 / at.len() as f64,
            vec![("quiet", on(quiet)), ("busy", on(busy))],
        )?;
    }
    Ok(())
}
