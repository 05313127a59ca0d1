//! Random chains from Frontier to Amsterdam, against the state that built them.

use blockseek::LoadOptions;
use blockseek::dump::{Dump, Export, ExportFormat};
use fastrand::Rng;
use proptest::prelude::*;

use super::chain::{Chain, Forks};
use super::{assert_proved, dump, folder};
use crate::support::{assert_sound, cases};

proptest! {
    #![proptest_config(cases(10))]

    #[test]
    fn any_order_of_loads_unwinds_and_prunes_gives_the_chain_s_state(seed: u64) {
        let rng = &mut Rng::with_seed(seed);
        let chain = Chain::random(seed, Forks::every(rng.u64(1..7)), 40);
        let scratch = folder(&chain);
        let db = scratch.db();
        for _ in 0..5 {
            // In the least memory, nearly every block is a batch, and is committed during the next.
            let options = LoadOptions::new().memory([0, 60_000, 1 << 30][rng.usize(..3)]);
            let head = db.snapshot().unwrap().head().unwrap_or(0);
            let to = rng.u64(head.max(1)..=40);
            db.ingest(&dump(&scratch, &["chain.rlp"]).to(to), &options).unwrap();
            assert_proved(&db, to);
            let oldest = db.snapshot().unwrap().status().unwrap().oldest_block.unwrap();
            match rng.u8(..4) {
                0 => db.prune(rng.u64(oldest..=oldest.midpoint(to))).unwrap(),
                1 | 2 => db.unwind(rng.u64(oldest..=to)).unwrap(),
                _ => {}
            }
            assert_sound(&db);
        }
        chain.assert_indexed(&db.snapshot().unwrap());
    }

    #[test]
    fn execution_goes_on_from_an_export_of_the_index_or_of_one_block(seed: u64) {
        let rng = &mut Rng::with_seed(seed);
        let chain = Chain::random(seed, Forks::every(rng.u64(2..7)), 24);
        let (scratch, options, stop) = (folder(&chain), LoadOptions::new(), rng.u64(2..20));
        let db = scratch.db();
        db.ingest(&dump(&scratch, &["chain.rlp"]).to(stop), &options).unwrap();
        if rng.bool() {
            db.prune(stop / 2).unwrap();
        }
        let export = Export::new([ExportFormat::JsonLines, ExportFormat::Csv][rng.usize(..2)]);
        let export = if rng.bool() { export.at(stop) } else { export };
        db.snapshot().unwrap().export(&export, scratch.path("export")).unwrap();

        let copy = scratch.named_db("copy");
        copy.ingest(&Dump::new().path(scratch.path("chain.rlp")).path(scratch.path("export")), &options).unwrap();
        assert_proved(&copy, 24);
        chain.assert_indexed(&copy.snapshot().unwrap());
    }
}
