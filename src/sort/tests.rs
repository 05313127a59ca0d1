//! Tests that the sorter equals a stable in-memory sort under any memory budget, and that reading
//! released records is always an error.

use super::*;

type Record = (Vec<u8>, Vec<u8>);

fn fill(sorter: &Sorter, records: &[Record]) {
    let mut writer = sorter.writer(1);
    for (key, value) in records {
        writer.push(|out| out.extend(key), |out| out.extend(value)).unwrap();
    }
    writer.flush().unwrap();
}

fn read_from(sorted: &Sorted, key: &[u8]) -> Result<Vec<Record>> {
    let (mut merge, mut found) = (sorted.merge_from(key)?, Vec::new());
    while let Some((key, value)) = merge.peek() {
        found.push((key.to_vec(), value.to_vec()));
        merge.advance()?;
    }
    Ok(found)
}

fn in_order(mut records: Vec<Record>) -> Vec<Record> {
    records.sort_by(|a, b| a.0.cmp(&b.0));
    records
}

#[test]
fn equals_a_stable_sort_from_any_key_in_any_amount_of_memory() {
    let mut rng = fastrand::Rng::with_seed(1);
    // Few byte values and long shared prefixes cause ties at every depth of the sort, and
    // back-references in the codec.
    let mut bytes = |shared: &[usize]| {
        let shared = vec![7; shared[rng.usize(..shared.len())]];
        [shared, (0..rng.usize(..16)).map(|_| [0, 0, 1, 255][rng.usize(..4)]).collect()].concat()
    };
    let mut records: Vec<Record> =
        (0..20_000).map(|_| (bytes(&[0, 11, 12, 13, 40]), bytes(&[0, 0, 8, 20]))).collect();
    records.push((vec![1; 300], vec![2; 100_000]));
    let expected = in_order(records.clone());

    for memory in [4 << 10, 200 << 10, 64 << 20] {
        let dir = tempfile::tempdir().unwrap();
        let sorter = Sorter::new(dir.path(), memory);
        fill(&sorter, &records);
        assert_eq!(sorter.spilled_bytes() > 0, memory < 1 << 20);
        let sorted = sorter.finish().unwrap();
        for key in [&[][..], &expected[7000].0, &expected[15_000].0, &[7; 9], &[255; 20]] {
            let first = expected.partition_point(|record| &record.0[..] < key);
            assert!(read_from(&sorted, key).unwrap() == expected[first..], "with {memory} bytes");
        }
        assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 0);
    }
}

#[test]
#[cfg(all(feature = "dump", target_os = "linux"))]
fn released_records_free_their_disk_and_are_never_silently_missed() {
    use std::os::unix::fs::MetadataExt;

    let (dir, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(2));
    let mut bytes = |len| (0..len).map(|_| rng.u8(..)).collect();
    let records: Vec<Record> = (0..30_000).map(|_| (bytes(20), bytes(60))).collect();
    let expected = in_order(records.clone());
    let (key, path) = (&expected[22_500].0, dir.path().join("rows"));
    let open = |kept| Sorter::named(dir.path(), "rows", 4 << 20, kept);

    let sorter = open(SavedRuns::default()).unwrap();
    fill(&sorter, &records);
    let [kept, again] = [(); 2].map(|()| sorter.keep(|_| true).unwrap());
    let (sorted, whole) = (sorter.finish().unwrap(), path.metadata().unwrap().blocks());
    sorted.release_before(&expected[10_000].0);
    sorted.release_before(key);
    assert!(path.metadata().unwrap().blocks() < whole / 3);
    assert!(read_from(&sorted, key).unwrap() == expected[22_500..]);

    let later = open(kept).unwrap().finish().unwrap();
    assert!(read_from(&later, key).unwrap() == expected[22_500..]);
    assert!(file::is_lost(&read_from(&later, &expected[15_000].0).unwrap_err()));
    assert!(open(again).is_none());
    assert!(file::is_lost(&read_from(&sorted, &expected[22_499].0).unwrap_err()));
}
