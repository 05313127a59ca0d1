//! What a person at a terminal gets: completions, the man page, progress, and lines that fit.

use std::sync::Arc;

use blockseek::dump::{Export, ExportFormat};
use blockseek::{Block, Database, Error, LoadOptions, Phase, Progress, U256};

use crate::support::cli::Run;
use crate::support::{Scratch, address, assert_mentions, hex, sample, wei, word};

fn commands(scratch: &Scratch) -> Vec<String> {
    let help = scratch.run("--help").ok();
    let listed = help.split("Commands:\n").nth(1).unwrap().split("\n\n").next().unwrap();
    let names = listed.lines().filter(|line| !line.starts_with("   "));
    let names = Vec::from_iter(names.map(|line| line.split_whitespace().next().unwrap().into()));
    assert!(names.len() > 20, "{help}");
    names
}

#[test]
fn bash_completes_commands_and_their_options() {
    let scratch = Scratch::new();
    let complete = |words: &str| {
        scratch
            .shell(&format!(
                r#"source <(blockseek completions bash); COMP_WORDS=(blockseek {words})
                COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
                _blockseek blockseek "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"; echo "${{COMPREPLY[@]}}""#
            ))
            .ok()
    };
    assert_eq!(complete("hi"), "history\n");
    assert_eq!(complete("history db --re"), "--reverse\n");
    for shell in ["zsh", "fish"] {
        assert_mentions(scratch.run(&format!("completions {shell}")).ok(), &["blocks-per-file"]);
    }
    scratch.run("completions cmd").fails(2, &["bash"]);
}

#[test]
#[ignore = "needs groff"]
fn the_man_page_has_every_command_and_sets_without_a_warning() {
    let scratch = Scratch::new();
    let set = scratch.shell("blockseek man | groff -man -ww -Tascii -P-cbou -rLL=200n");
    assert_eq!(set.stderr, "");
    let page = set.ok();
    for command in commands(&scratch).iter().filter(|command| *command != "help") {
        assert_mentions(&page, &[&format!("\n   blockseek {command}\n")]);
    }
    assert_mentions(
        page,
        &["--blocks-per-file", "blockseek index create", "  blockseek verify db\n"],
    );
}

#[test]
fn no_line_is_wider_than_80_columns_and_no_number_is_cut() {
    let scratch = Scratch::new();
    let (mut first, mut second) = (Block::new(20_000_000), Block::new(20_000_001));
    let (largest, large) = (U256::MAX, U256::from(u128::MAX));
    first.account(address(1)).balance(large).nonce(u64::MAX).code([1]).storage(word(1), word(1));
    second.account(address(1)).balance(largest).storage(word(1), largest.into());
    scratch.db().transaction().apply(first).apply(second).commit().unwrap();
    let at = hex(1);
    for line in [
        format!("get db {at}"),
        format!("get db {at} --at 20000000"),
        format!("get db {at} --slot 1"),
        format!("history db {at} --values"),
        format!("history db {at} --values --slot 1"),
        format!("history db {at} --every 1 --from 20000000"),
        "changes db 20000001".into(),
        "changes db 20000001 --storage".into(),
        "find db nonce>0".into(),
        "stat db".into(),
    ] {
        let narrow = Run::of(scratch.command(&line).env("COLUMNS", "80"), b"").ok();
        assert!(narrow.lines().all(|line| line.chars().count() <= 80), "{line}:\n{narrow}");
        let wide = scratch.run(&line).ok();
        let numbers = wide.split_whitespace().filter(|word| word.len() > 18);
        // A balance in wei gives way to the same in ether.
        let in_wei = [largest, large].map(|it| it.to_string());
        for number in
            numbers.filter(|it| line.starts_with("get") || !in_wei.contains(&(*it).into()))
        {
            assert!(narrow.split_whitespace().any(|it| it == number), "{line}: {number}\n{narrow}");
        }
    }
}

type Work = fn(&Database, &Scratch) -> blockseek::Result<()>;

const LONG_WORK: [(Phase, Work); 4] = [
    (Phase::Verifying, |db, _| db.snapshot()?.verify().map(drop)),
    (Phase::Exporting, |db, scratch| export(db, scratch, ExportFormat::Csv)),
    (Phase::Exporting, |db, scratch| export(db, scratch, ExportFormat::Parquet)),
    (Phase::Copying, |db, scratch| db.backup(scratch.path("out"))),
];

fn export(db: &Database, scratch: &Scratch, format: ExportFormat) -> blockseek::Result<()> {
    db.snapshot()?.export(&Export::new(format), scratch.path("out")).map(drop)
}

#[test]
fn progress_ends_near_its_total_in_both_formats() {
    let (scratch, new) = sample();
    let old = scratch.old_db("old");
    crate::support::ingest(&old, &[&crate::support::repository("testdata/chain")]).unwrap();
    for (db, (phase, work)) in [new, old].iter().flat_map(|db| LONG_WORK.map(|work| (db, work))) {
        let progress = Arc::new(Progress::default());
        work(&db.watched_by(progress.clone()), &Scratch::new()).unwrap();
        let (done, total) = (progress.done(), progress.total());
        assert_eq!(progress.phase(), phase);
        assert!(total > 300 && done.abs_diff(total) <= total / 8, "{phase:?}: {done} of {total}");
    }
}

#[test]
fn cancelled_work_leaves_no_file_and_other_handles_go_on() {
    let ((_scratch, db), progress) = (sample(), Arc::new(Progress::default()));
    let watched = db.watched_by(progress.clone());
    progress.cancel();
    for (_, work) in LONG_WORK {
        let out = Scratch::new();
        assert!(matches!(work(&watched, &out), Err(Error::Interrupted)));
        assert_eq!(out.shell("find . -type f").ok(), "");
        work(&db, &out).unwrap();
    }
    let snapshot = watched.snapshot().unwrap();
    assert!(matches!(snapshot.find(&"nonce > 0".parse().unwrap()), Err(Error::Interrupted)));
    assert!(matches!(snapshot.account_many(&[(address(1), 1)]), Err(Error::Interrupted)));
}

#[test]
#[ignore = "needs `script`, for a terminal"]
fn verify_export_and_backup_draw_progress_on_a_terminal_only() {
    let scratch = Scratch::new();
    let block = |number: u64| {
        let mut block = Block::new(number);
        (0..=u8::MAX).for_each(|byte| _ = block.account(address(byte)).balance(wei(number)));
        block
    };
    // The bar appears after a tenth of a second, so each command must take longer than that.
    scratch.db().bulk_load((1..800).map(block), &LoadOptions::new()).unwrap();
    for line in ["verify db", "export db log.csv", "backup db copy"] {
        let script = format!("TERM=xterm script -qec 'blockseek {line}' /dev/null");
        assert_mentions(scratch.shell(&script).ok(), &["verifying", "%", "left"]);
    }
    assert_eq!(scratch.run("verify db").stderr, "");
}
