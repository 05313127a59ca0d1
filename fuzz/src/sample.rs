//! A small index that uses every table, and reads that reach them all.

use std::path::Path;
use std::sync::LazyLock;
use std::{fs, io};

use blockseek::dump::{Dump, Export, ExportFormat};
use blockseek::search::Expr;
use blockseek::{
    Address, B256, Block, Database, LoadOptions, Op, OpenOptions, Result, Seek, Snapshot, Subject,
    U256,
};

use crate::scratch;

pub const TESTDATA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../testdata");
const BUSY: Address = Address::repeat_byte(0xAA);
const REBORN: Address = Address::repeat_byte(0xDD);
/// Enough for two pages of entries.
pub const HEAD: u64 = 950;

pub fn tick(number: u64) -> Block {
    let (mut block, value) = (Block::new(number), U256::from(number));
    let mut busy = block.account(BUSY);
    match number {
        ..130 => busy.balance_from(value, value).storage(B256::ZERO, value.into()),
        _ => busy.nonce(number),
    };
    block
}

/// Opens a new index with this data file, or an empty one.
pub fn open(name: &str, data: Option<&[u8]>) -> Result<Database> {
    let _ = fs::remove_dir_all(scratch(name));
    fs::create_dir(scratch(name)).unwrap();
    data.into_iter().for_each(|data| fs::write(scratch(name).join("data.mdb"), data).unwrap());
    OpenOptions::new().create(true).reserve(1 << 26).open(scratch(name))
}

fn build(empty: Option<&[u8]>) -> Result<Vec<u8>> {
    let (db, testdata) = (open("sample", empty)?, Path::new(TESTDATA));
    // A load into an empty index would give it the newest format.
    let mut genesis = Block::base_state(0);
    genesis.account(REBORN).code(vec![0x5F; 40]).storage(B256::ZERO, B256::repeat_byte(1));
    match empty {
        Some(_) => drop(db.transaction().apply(genesis).commit()?),
        None => drop(db.ingest(&Dump::new().path(testdata.join("chain")), &LoadOptions::new())?),
    }
    let blocks = db.snapshot()?.head().unwrap() + 1..=HEAD;
    blocks.fold(db.transaction(), |all, number| all.apply(tick(number))).commit()?;
    db.load_labels([testdata.join("labels.csv")])?;
    db.create_index("kinds", &[Expr::label(["kind"]), Expr::balance()])?;
    let _ = fs::remove_dir_all(scratch("compact"));
    db.backup(scratch("compact"))?;
    Ok(fs::read(scratch("compact/data.mdb")).unwrap())
}

/// The data file, in the newest format and in format 1.
pub static FILES: LazyLock<[Vec<u8>; 2]> = LazyLock::new(|| {
    let mut gunzip = std::process::Command::new("gzip");
    let old = gunzip.arg("-dc").arg(format!("{TESTDATA}/format-1/empty.mdb.gz")).output().unwrap();
    [None, Some(&old.stdout[..])].map(|empty| build(empty).unwrap())
});

/// Takes enough to cross a page's edge; damage can make a list as good as endless.
fn drain<T>(items: Result<impl Iterator<Item = Result<T>>>) {
    let _ = items.map(|items| items.take(40).take_while(Result::is_ok).count());
}

pub fn read_everything(snapshot: &Snapshot) {
    let subjects: [Subject; 3] = [BUSY.into(), REBORN.into(), (BUSY, B256::ZERO).into()];
    for (subject, block) in subjects.into_iter().flat_map(|it| [(it, 30), (it, 900)]) {
        let seeks = [Seek::forward(subject, block), Seek::back(subject, block).op(Op::Create)];
        let _ = (snapshot.seek_many(&seeks), snapshot.seek(seeks[0]));
        let _ = (snapshot.history(subject).count(), snapshot.code(subject.address, block));
        let _ = snapshot.account_many(&[(subject.address, block)]);
        let _ = snapshot.storage_many(&[(subject.address, B256::ZERO, block)]);
        let _ = snapshot.cursor().transaction(subject, block);
        drain(snapshot.history(subject).reverse(block > 100).pages());
        drain(snapshot.slots(subject.address, block));
    }
    drain(snapshot.changes(19..=21));
    drain(snapshot.storage_changes(19..=105));
    drain(snapshot.accounts(50));
    drain(snapshot.gaps());
    drain(snapshot.doubts());
    drain(snapshot.labels());
    let _ = (snapshot.status(), snapshot.usage(), snapshot.full_header(20), snapshot.forks());
    let _ = snapshot.block_at_time(1_704_153_600);
    let _ = snapshot.find(&r#"label.kind = "exchange" and balance > 0"#.parse().unwrap());
    let _ = snapshot.export_to(&Export::new(ExportFormat::JsonLines).at(50), io::sink());
}
