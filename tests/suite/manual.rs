//! Runs every `console` block of the README and the docs, and compares what it prints.

use std::path::PathBuf;

use crate::support::{Scratch, repository};

/// Durations and sizes on disk vary, so the number before such a unit is masked. No other number is.
fn steady(text: &str) -> Vec<String> {
    let is_unit =
        |word: &str| ["s", "B", "KiB", "MiB"].contains(&word.trim_end_matches(['.', ',']));
    let mask = |line: &str| {
        let mut words = Vec::from_iter(line.trim_end().split(' '));
        for place in 1..words.len() {
            if is_unit(words[place]) && words[place - 1].parse::<f64>().is_ok() {
                words[place - 1] = "N";
            }
        }
        words.join(" ")
    };
    text.lines().map(mask).collect()
}

#[test]
fn a_count_beside_a_duration_is_compared() {
    let shown = steady("Added 5 blocks, in 0.08 s.\nIt has blocks 0 to 5, in 72.0 KiB.");
    assert_eq!(shown, ["Added 5 blocks, in N s.", "It has blocks 0 to 5, in N KiB."]);
}

#[test]
fn every_command_shown_prints_what_is_shown() {
    let pages = std::fs::read_dir(repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages: Vec<PathBuf> = pages
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"))
        .chain([repository("README.md")])
        .collect();
    let mut commands = 0;
    for page in pages {
        let (scratch, text) = (Scratch::new(), std::fs::read_to_string(&page).unwrap());
        std::os::unix::fs::symlink(repository("testdata"), scratch.path("testdata")).unwrap();
        for block in text
            .split("```console\n")
            .skip(1)
            .map(|rest| format!("\n{}", rest.split("```").next().unwrap()))
        {
            for exchange in block.split("\n$ ").skip(1) {
                let (command, shown) = exchange.split_once('\n').unwrap_or((exchange, ""));
                let printed = scratch.shell(&format!("exec 2>&1; {command}"));
                assert_eq!(steady(&printed.stdout), steady(shown), "{page:?}: {command}");
                assert_eq!(
                    printed.status == Some(0),
                    !shown.contains("error: "),
                    "{page:?}: {command}"
                );
                commands += 1;
            }
        }
    }
    assert!(commands > 30);
}

#[test]
fn an_index_of_each_format_opens_whole_and_so_does_an_upgraded_one() {
    for (format, upgrades) in [(1, false), (1, true), (2, false), (2, true), (3, false)] {
        let scratch = Scratch::new();
        scratch.unpack(&format!("format-{format}/data"), "db");
        let db = scratch.db();
        if upgrades {
            scratch.run("upgrade db").ok();
        }
        assert_eq!(db.snapshot().unwrap().format().unwrap(), if upgrades { 3 } else { format });
        if format == 3 {
            let snapshot = db.snapshot().unwrap();
            assert_eq!(snapshot.block_size(211).unwrap(), Some(640));
            let hashes = snapshot.transaction_hashes(211).unwrap();
            assert_eq!(hashes, Some(vec![crate::support::word(7)]));
        }
        if format >= 2 {
            let (snapshot, slot) = (db.snapshot().unwrap(), crate::support::word(20));
            let made_by = snapshot.cursor().transaction((crate::support::address(0xDD), slot), 20);
            assert_eq!((made_by.unwrap(), snapshot.status().unwrap().doubts), (Some(0), 1));
            assert_eq!(snapshot.forks().unwrap().len(), 1);
            assert!(
                snapshot.full_header(211).unwrap().bytes(blockseek::HeaderField::Miner).is_some()
            );
        }
        assert_is_the_sample(&scratch, &db);
    }
}

fn assert_is_the_sample(scratch: &Scratch, db: &blockseek::Database) {
    crate::support::assert_sound(db);
    assert_eq!(scratch.json("stat db --gaps")[0]["block"], 101);
    assert_eq!(
        scratch.shell(r#"blockseek find db 'label.kind = "miner"' --explain"#).ok(),
        "use index kinds (label.kind, balance)\n"
    );
    db.unwind(100).unwrap();
    crate::support::answers::assert_matches(
        &db.snapshot().unwrap(),
        &repository("testdata/expected.jsonl"),
        100,
    );
}
