//! Files that are not what blockseek reads or writes, and the messages that say why.

use std::io::Write;

use crate::support::{Scratch, assert_mentions, hex, sample};

#[test]
fn a_thousands_separator_is_named() {
    let (scratch, a) = (Scratch::new(), hex(1));
    for cells in [
        "\"1,000\",1",
        "1,500,1",
        "1,000,",
        "1.000.000,1",
        "12\u{A0}345,1",
        "\"1,234.00\",1",
        "5,\"1,000\"",
    ] {
        scratch.write("in.csv", format!("block,address,balance,nonce\n1,{a},{cells}\n"));
        scratch.run("ingest db in.csv").fails(1, &["in.csv, line 2", "thousands separator"]);
    }
    scratch.write("in.csv", format!("block,address,balance,nonce\n1,{a},1,500,\n"));
    scratch.run("ingest db in.csv").ok();
    assert_eq!(scratch.json(&format!("get db {a}"))[0]["nonce"], 500);
}

#[test]
fn a_container_that_is_not_read_is_named() {
    let scratch = Scratch::new();
    let rows = format!("block,address,nonce\n1,{},1\n", hex(1));
    let zip =
        |first: &str| [b"PK\x03\x04", &[0; 26][..], first.as_bytes(), rows.as_bytes()].concat();
    let mut long = zstd::Encoder::new(Vec::new(), 1).unwrap();
    long.window_log(28).unwrap();
    long.write_all(rows.as_bytes()).unwrap();
    scratch.write("rows.csv", &rows);
    for (content, cause) in [
        (zip("[Content_Types].xml"), ".xlsx, or the like); save the sheet as CSV"),
        (zip("rows.csv"), "zip archive"),
        (b"\xD0\xCF\x11\xE0\xA1\xB1\x1A\xE1".to_vec(), "(.xls)"),
        (b"\xFD7zXZ\0".to_vec(), "xz -dc"),
        (long.finish().unwrap(), "zstd -dc --long=31"),
    ] {
        scratch.write("in", content);
        for command in ["ingest db in", "ingest db --genesis in", "label db in"] {
            scratch.run(command).fails(1, &["in: ", cause]);
        }
    }
    scratch.shell("tar czf in rows.csv; blockseek ingest db in").fails(1, &["tar archive"]);

    scratch.write("folder/notes.xlsx", zip("xl/workbook.xml"));
    scratch.write("folder/rows.csv", &rows);
    assert_mentions(scratch.remarks("ingest db folder"), &["notes.xlsx: skipped", "workbook"]);
}

#[test]
fn an_export_warns_of_a_name_that_it_does_not_live_up_to() {
    let (scratch, _db) = sample();
    for (arguments, mentions) in [
        ("a.xlsx", [".xlsx", "is JSON Lines"]),
        ("a.TSV.gz", [".tsv", "is JSON Lines"]),
        ("a.tsv --format csv", [".tsv", "is CSV"]),
    ] {
        assert_mentions(scratch.remarks(&format!("export db {arguments} --at 5")), &mentions);
    }
    for name in ["a.csv", "a.jsonl.zst", "a.json", "a", "a.parquet"] {
        assert_eq!(scratch.remarks(&format!("export db {name} --at 5")), "");
    }
}
