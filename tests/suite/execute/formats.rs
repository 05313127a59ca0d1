//! Era1, Ere and RLP: in any order and wrapping, and cut or damaged anywhere.

use std::sync::LazyLock;

use blockseek::{Error, LoadOptions};
use proptest::prelude::*;

use super::chain::{Chain, Forks};
use super::files::{era1, ere, gzip, record, snappy};
use super::{assert_proved, dump, folder, heads, ingest};
use crate::support::cli::Run;
use crate::support::{assert_mentions, assert_sound, cases};

static CHAIN: LazyLock<Chain> = LazyLock::new(|| Chain::random(1, Forks::every(1), 20));

fn encoded(format: usize, first: usize, last: usize) -> Vec<u8> {
    match format {
        0 => CHAIN.rlp(first..=last),
        1 => era1(CHAIN.slice(first..=last)),
        _ => ere(CHAIN.slice(first..=last)),
    }
}

proptest! {
    #![proptest_config(cases(24))]

    #[test]
    fn files_may_come_in_any_order_and_overlap_whatever_they_are_called(
        cuts in proptest::collection::btree_set(2..20_usize, 0..4),
        seed: u64,
    ) {
        let (scratch, rng) = (folder(&CHAIN), &mut fastrand::Rng::with_seed(seed));
        let ends: Vec<usize> = [1].into_iter().chain(cuts).chain([21]).collect();
        for (epoch, piece) in ends.windows(2).enumerate() {
            let (first, last) = (rng.usize(..=piece[0]), rng.usize(piece[1] - 1..=20));
            let bytes = encoded(rng.usize(..3), first, last);
            let bytes = [gzip(&bytes), zstd::encode_all(&bytes[..], 1).unwrap(), bytes];
            let names = [format!("{}.csv", rng.u32(..)), format!("test-{epoch:05}-00000000.era1")];
            let name = if seed % 2 == 0 { &names[0] } else { &names[1] };
            scratch.write(&format!("blocks/{name}"), &bytes[rng.usize(..3)]);
        }
        scratch.write("blocks/checksums.txt", "0x00\n");
        let db = scratch.db();
        let summary = ingest(&scratch, &db, &["blocks"]).unwrap();
        prop_assert_eq!((summary.blocks, summary.skipped_blocks, summary.warnings), (21, 0, vec![]));
        prop_assert_eq!(summary.head_hash, Some(CHAIN.blocks[20].hash_slow()));
        assert_proved(&db, 20);
    }
}

proptest! {
    #![proptest_config(cases(60))]

    #[test]
    fn a_cut_file_keeps_exactly_its_whole_blocks(format in 0..3_usize, share in 0.05..1.0) {
        let (scratch, whole) = (folder(&CHAIN), encoded(format, 0, 20));
        let cut = &whole[..(whole.len() as f64 * share) as usize];
        scratch.write("cut", cut);
        let db = scratch.db();
        let outcome = ingest(&scratch, &db, &["cut"]);
        let is_whole = |number: &usize| {
            let block = &CHAIN.blocks[*number];
            let body = snappy(&alloy_rlp::encode(&block.body));
            let header = snappy(&alloy_rlp::encode(&block.header));
            let place = |part: &[u8], from| memchr::memmem::find(&whole[from..], part).unwrap() + from;
            let bodies_before = |from| CHAIN.slice(..*number).iter().fold(from, |from, block| {
                place(&snappy(&alloy_rlp::encode(&block.body)), from) + 1
            });
            cut.len() >= match format {
                0 => CHAIN.rlp(..=*number).len(),
                1 => place(&body, place(&header, 0)) + body.len(),
                _ => place(&body, bodies_before(0)) + body.len(),
            }
        };
        let count = (0..=20).take_while(is_whole).count();
        prop_assert_eq!(heads(&db).0, Some(count.saturating_sub(1) as u64));
        match outcome {
            // An RLP stream has no end mark.
            Ok(_) => prop_assert!(format == 0 && cut.len() == CHAIN.rlp(..count).len()),
            Err(error) if count > 0 => assert_mentions(error, &[&format!("cut, block {count}: "), "truncated"]),
            Err(error) => assert_mentions(error, &["cut, ", "truncated"]),
        }
        ingest(&scratch, &db, &["chain.rlp"]).unwrap();
        assert_proved(&db, 20);
    }

    #[test]
    fn no_changed_byte_gives_a_wrong_value(format in 0..3_usize, share in 0.0..1.0, mask in 1..=255_u8) {
        let (scratch, mut bytes) = (folder(&CHAIN), encoded(format, 0, 20));
        let place = (bytes.len() as f64 * share) as usize;
        bytes[place] ^= mask;
        scratch.write("damaged", bytes);
        let db = scratch.db();
        let outcome = ingest(&scratch, &db, &["damaged"]);
        prop_assert!(
            matches!(outcome, Ok(_) | Err(Error::Input { .. } | Error::MissingBlocks { .. } | Error::WrongStateRoot { .. })),
            "{outcome:?}"
        );
        assert_sound(&db);
        // A damaged header shows only through its child, so the head may have another hash.
        let snapshot = db.snapshot().unwrap();
        if let Some(head) = snapshot.head() {
            let root = snapshot.audit(&blockseek::Audit::new()).unwrap().root;
            prop_assert_eq!(root, Some(CHAIN.blocks[head as usize].state_root));
        }
    }
}

#[test]
fn pipes_may_hold_blocks_and_several_files_in_a_row() {
    let scratch = folder(&CHAIN);
    let joined = [era1(CHAIN.slice(..8)), ere(CHAIN.slice(5..14))].concat();
    let run =
        Run::of(&mut scratch.command("ingest db --genesis genesis.json - --json"), &gzip(&joined));
    assert_eq!(run.lines()[0]["proved_block"], 13);
    scratch.write("a", CHAIN.rlp(..17));
    scratch.write("b", ere(CHAIN.slice(17..)));
    let summary =
        scratch.shell("blockseek ingest db <(cat b) <(cat a) --genesis <(cat genesis.json) --json");
    let summary = &summary.lines()[0];
    assert_eq!(
        [&summary["blocks"], &summary["skipped_blocks"], &summary["proved_block"]],
        [7, 14, 20]
    );
}

#[test]
fn a_hole_is_named_and_another_file_may_fill_it() {
    let scratch = folder(&CHAIN);
    scratch.write("holed", [CHAIN.rlp(..6), CHAIN.rlp(10..)].concat());
    scratch.write("filler", era1(CHAIN.slice(6..10)));
    let db = scratch.db();
    let error = ingest(&scratch, &db, &["holed"]).unwrap_err();
    assert_mentions(error, &["blocks 6 to 9 are missing", "block 10, in", "holed"]);
    assert_proved(&db, 5);
    ingest(&scratch, &db, &["holed", "filler"]).unwrap();
    assert_proved(&db, 20);
}

#[test]
fn a_later_file_that_cannot_be_read_is_named_after_the_earlier_ones_are_kept() {
    let scratch = folder(&CHAIN);
    scratch.write("a", &ere(CHAIN.slice(6..12))[..900]);
    scratch.write("b", CHAIN.rlp(..6));
    scratch.write("c", CHAIN.rlp(12..));
    scratch.write("test-00001-00000000.era1", "");
    let db = scratch.db();
    assert_mentions(
        ingest(&scratch, &db, &["a", "b", "c"]).unwrap_err(),
        &["/a, block 6", "truncated"],
    );
    assert_proved(&db, 5);
    let error = ingest(&scratch, &db, &["b", "test-00001-00000000.era1"]).unwrap_err();
    assert_mentions(error, &["00000000.era1: it is neither"]);
}

#[test]
fn a_length_past_the_limit_is_refused_without_reading_on() {
    let scratch = folder(&CHAIN);
    let start = record([0x65, 0x32], &[]);
    let header = record([3, 0], &snappy(&alloy_rlp::encode(&CHAIN.blocks[1].header)));
    let bomb = record([4, 0], &snappy(&vec![0; 33 << 20]));
    let cases = [
        [&CHAIN.rlp(..2)[..], &[0xFC, 1, 0, 0, 0, 0]].concat(),
        [&start[..], &[3, 0, 255, 255, 255, 255, 0, 0]].concat(),
        [&start[..], &header, &bomb].concat(),
        [start, header.repeat(70_000)].concat(),
    ];
    for bytes in cases {
        scratch.write("huge", bytes);
        assert_mentions(
            ingest(&scratch, &scratch.db(), &["huge"]).unwrap_err(),
            &["over the limit of 32 MiB"],
        );
    }
}

#[test]
fn to_stops_a_chain_dump_and_a_dump_of_changes() {
    let scratch = folder(&CHAIN);
    let db = scratch.db();
    db.ingest(&dump(&scratch, &["chain.rlp"]).to(7), &LoadOptions::new()).unwrap();
    assert_proved(&db, 7);
    let summary = db.ingest(&dump(&scratch, &["chain.rlp"]).to(99), &LoadOptions::new()).unwrap();
    assert_eq!(summary.warnings, ["the input ends at block 20, before block 99"]);

    let (sample, expected) =
        ("testdata/chain", crate::support::repository("testdata/expected.jsonl"));
    let (changes, path) = (scratch.named_db("changes"), crate::support::repository(sample));
    for to in [0, 37, 100] {
        changes
            .ingest(&blockseek::dump::Dump::new().path(&path).to(to), &LoadOptions::new())
            .unwrap();
        assert_eq!(heads(&changes), (Some(to), None));
        assert_sound(&changes);
    }
    crate::support::answers::assert_matches(&changes.snapshot().unwrap(), &expected, 100);
}
