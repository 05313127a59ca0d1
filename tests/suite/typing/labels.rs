//! Label files that repeat addresses, and queries that mistake what labels hold.

use blockseek::dump::LabelOptions;

use super::arguments::CHECKSUMMED;
use crate::support::{Scratch, address, assert_mentions, assert_sound, hex};

#[test]
fn a_repeated_address_is_counted_or_merged() {
    let (scratch, a, b) = (Scratch::new(), hex(0xAA), hex(0xBB));
    let rows =
        format!("address,chainId,label\n{a},1,dex\n{b},1,x\n{a},1,bridge\n{b},1,x\n{a},1,dao\n");
    let path = scratch.write("labels.csv", rows);
    assert_mentions(scratch.remarks("label db labels.csv"), &["warning: 2 rows", &a, "--merge"]);
    let db = scratch.db();
    let label = |byte| db.snapshot().unwrap().label(address(byte)).unwrap().unwrap().to_owned();
    assert_eq!(label(0xAA), r#"{"chainId":"1","label":"dao"}"#);
    assert_eq!(db.load_labels([&path]).unwrap(), 2);
    assert_eq!(db.load_labels_with([&path], &LabelOptions::new()).unwrap().dropped_rows, 2);

    scratch.run("index create db kinds label.label").ok();
    assert_eq!(scratch.remarks("label db labels.csv --merge"), "");
    assert_eq!(label(0xAA), r#"{"chainId":"1","label":["dex","bridge","dao"]}"#);
    assert_eq!(label(0xBB), r#"{"chainId":"1","label":"x"}"#);
    assert_eq!(scratch.json("find db label.label='dex'")[0]["address"], a);

    let merge = |rows: &[String]| {
        let lines: String = rows.iter().map(|row| format!("{{\"{a}\":{row}}}\n")).collect();
        db.load_labels_with([scratch.write("more.json", lines)], &LabelOptions::new().merge(true))
    };
    for (rows, merged) in [
        (
            [r#"{"t":["a"],"n":1.10,"o":[1]}"#, r#"{"t":["b","a"],"n":{"x":1},"\"":null}"#],
            r#"{"t":["a","b"],"n":[1.10,{"x":1}],"o":[1],"\"":null}"#,
        ),
        ([r#""one""#, r#"["two"]"#], r#"["one","two"]"#),
        ([r#""one""#, r#"{"n":2}"#], r#"["one",{"n":2}]"#),
    ] {
        assert_eq!(merge(&rows.map(String::from)).unwrap().labels, 1);
        assert_eq!(label(0xAA), merged);
    }
    let long = ["x", "y"].map(|letter| format!("\"{}\"", letter.repeat(600_000)));
    assert_mentions(merge(&long).unwrap_err(), &[&a, "over the limit"]);
    assert_eq!(label(0xAA), r#"["one",{"n":2}]"#);
    assert_sound(&db);
}

#[test]
fn a_label_file_is_checked_for_mistyped_addresses() {
    let (scratch, mistyped) = (Scratch::new(), CHECKSUMMED.replace("6053", "6058"));
    scratch.write("labels.csv", format!("address,name\n{CHECKSUMMED},a\n{mistyped},b\n"));
    assert_mentions(
        scratch.remarks("label db labels.csv"),
        &["1 row", &mistyped.to_lowercase(), "EIP-55"],
    );
}

#[test]
fn a_query_is_told_what_labels_hold() {
    let (scratch, a, b) = (Scratch::new(), hex(0x11), hex(0xAA));
    scratch.write("l.csv", format!("address,txs,name,fees\n{a},17017624,x,\"1,200\"\n{b},9,y,5\n"));
    scratch
        .shell(&format!(
            "blockseek label db l.csv; blockseek label db --set {} '{{\"age\":3}}'",
            hex(2)
        ))
        .ok();
    for (query, matches, note) in [
        ("label.txs > 1000", 0, "use `number(label.txs)`"),
        ("label.txs in (9, 10)", 0, "use `number(label.txs)`"),
        ("label.tsx = \"9\"", 0, "no label has this path"),
        ("label.name = 'x' and number(label.Txs) > 1", 0, "`label.Txs` matches nothing"),
        ("label.age = '3'", 0, "leave out the quotes"),
        ("number(label.name) > 1", 0, "none of its values"),
        ("label.txs > '2'", 1, "\"9\" comes after \"10\""),
        ("order by label.txs desc", 3, "\"9\" comes after \"10\""),
        ("order by label.tsx", 3, "no label has this path"),
        ("number(label.fees) > 1", 1, "such as \"1,200\""),
        ("number(label.txs) > 1000", 1, ""),
        ("number(label.txs) > 1e9", 0, ""),
        ("label.txs = '8'", 0, ""),
        ("label.txs starts with '17' order by label.name", 1, ""),
        ("label.age > 3", 0, ""),
    ] {
        let (found, remarks) = scratch.both(&["find", "db", query, "--json"], "");
        let counts = (found.lines().count(), remarks.lines().count());
        assert_eq!(counts, (matches, usize::from(!note.is_empty())), "{query}: {remarks}");
        assert_mentions(remarks, &[note]);
    }
}

#[test]
fn each_usage_of_label_works_as_shown() {
    let scratch = Scratch::new();
    scratch.write("l.csv", format!("address,name\n{},x\n", hex(1)));
    let help = scratch.run("label --help").ok();
    let usages = help.split("Usage:").nth(1).unwrap().split("\n\n").next().unwrap();
    assert_eq!(usages.lines().count(), 5);
    let fillings = [
        ("<DB>", "db"),
        ("<FILE>...", "l.csv"),
        ("<ADDRESS>", &hex(1)),
        ("<JSON>", "7"),
        ("[", ""),
        ("]", ""),
    ];
    for usage in usages.lines() {
        scratch
            .shell(
                &fillings.iter().fold(usage.to_owned(), |line, (from, to)| line.replace(from, to)),
            )
            .ok();
    }
}

#[test]
fn labels_that_excel_saved_as_windows_1252_keep_their_letters() {
    let (scratch, holder) = (Scratch::new(), hex(0xAA));
    let rows = [b"address;Eigent\xFCmer\r\n", holder.as_bytes(), b";Caf\xE9 \x80 \x93A\x94\r\n"];
    scratch.write("labels.csv", rows.concat());
    assert_mentions(scratch.remarks("label db labels.csv"), &["1 row", "Windows-1252"]);
    let snapshot = scratch.db().snapshot().unwrap();
    assert_eq!(snapshot.label(address(0xAA)).unwrap(), Some(r#"{"Eigentümer":"Café € “A”"}"#));
}
