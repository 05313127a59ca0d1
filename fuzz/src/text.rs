//! Dumps, labels, queries, and the names of slots.

use std::fs;
use std::sync::{LazyLock, Mutex};

use blockseek::dump::{Dump, Export, ExportFormat};
use blockseek::search::{Expr, Label, Query};
use blockseek::storage::{Layout, Location};
use blockseek::{Address, Database, LoadOptions, Snapshot};

use crate::sample::{self, FILES, TESTDATA};
use crate::scratch;

const ADDRESS: &str = "0x1111111111111111111111111111111111111111";

static SAMPLE: LazyLock<Snapshot> =
    LazyLock::new(|| sample::open("searched", Some(&FILES[0])).unwrap().snapshot().unwrap());

static LAYOUT: LazyLock<Layout> = LazyLock::new(|| {
    fs::read_to_string(format!("{TESTDATA}/token/layout.json")).unwrap().parse().unwrap()
});

/// Each seed twice: an input's first byte says whether it is a dump, or labels.
fn seeds(ending: &str, format: ExportFormat, more: &[&str]) -> Vec<Vec<u8>> {
    let folders = [TESTDATA.to_owned(), format!("{TESTDATA}/chain")];
    let files =
        folders.iter().flat_map(|it| fs::read_dir(it).unwrap()).map(|it| it.unwrap().path());
    let files = files.filter(|path| path.extension().is_some_and(|it| it == ending));
    let mut texts: Vec<_> = files.map(|path| fs::read(path).unwrap()).collect();
    for export in [Export::new(format), Export::new(format).at(50)] {
        SAMPLE.export_to(&export, texts.push_mut(Vec::new())).unwrap();
    }
    texts.extend(more.iter().map(|text| text.replace('@', ADDRESS).into_bytes()));
    let start = |text: &Vec<u8>| {
        text.split_inclusive(|it| *it == b'\n').take(12).collect::<Vec<_>>().concat()
    };
    texts.iter().flat_map(|text| [0, 1].map(|kind| [vec![kind], start(text)].concat())).collect()
}

pub fn tables() -> Vec<Vec<u8>> {
    let more = ["address,block,op\n@,5,C\n", "sep=;\r\nAddress;Name\r\n\"@\";\"a \"\"b\"\"\"\r\n"];
    seeds("csv", ExportFormat::Csv, &more)
}

pub fn documents() -> Vec<Vec<u8>> {
    let more = [
        r#"{"result":[{"stateDiff":{"@":{"balance":{"*":{"from":"0x1","to":"0x2"}},"nonce":{"+":"0x1"},"code":"=","storage":{"0x01":{"-":"0x05"}}}}}]}"#,
        r#"{"block":7,"result":[{"txHash":"0x01","result":{"pre":{"@":{"balance":"0x1","nonce":1,"storage":{"0x01":"0x02"}}},"post":{"@":{"code":"0x60"}}}}]}"#,
        r#"[{"address":"@","storageChanges":[{"slot":"0x1","slotChanges":[{"txIndex":1,"postValue":"0x2"}]}],"balanceChanges":[{"txIndex":1,"postBalance":"0x5"}],"nonceChanges":[],"codeChanges":[]}]"#,
        r#"[{"block_number":7,"transaction_index":0,"address":"@","from_value_string":"1","to_value_string":"2"}]"#,
        r#"{"number":"0x7","timestamp":"0x5","miner":"@","parentHash":"0x00","gasUsed":"0x0","extraData":"0x"}"#,
        r#"{"config":{"chainId":5,"londonBlock":0,"cancunTime":9},"alloc":{"@":{"balance":"5","storage":{"0x1":"0x2"}}}}"#,
        r#"{"@":{"name":"caf\u00e9 \ud83d\ude00","tags":["a",1e3,null]}}"#,
    ];
    seeds("json", ExportFormat::JsonLines, &more)
}

pub fn load(name: &str, input: &[u8]) {
    /// Kept for as long as every input is refused.
    static EMPTY: Mutex<Option<Database>> = Mutex::new(None);
    let Some((kind, text)) = input.split_first() else { return };
    let (mut empty, path) = (EMPTY.lock().unwrap(), scratch(name));
    let db = empty.take().unwrap_or_else(|| sample::open("db", None).unwrap());
    fs::write(&path, text).unwrap();
    let is_taken = match kind % 2 {
        0 => db.ingest(&Dump::new().path(path), &LoadOptions::new().memory(1 << 20)).is_ok(),
        _ => db.load_labels([path]).is_ok(),
    };
    let snapshot = db.snapshot().unwrap();
    if is_taken {
        assert_eq!(snapshot.verify().unwrap().problems, [""; 0]);
    } else {
        assert!(snapshot.head().is_none() && snapshot.labels().unwrap().next().is_none());
        *empty = Some(db);
    }
}

pub fn queries() -> Vec<Vec<u8>> {
    let queries = [
        "balance >= 100 ether and nonce in 1..5 order by balance desc limit 10",
        r#"(label.kind, lower(label.name)) in (("exchange", "a"), ('b', 1.5e3)) at 50"#,
        r#"label.tags starts with "bin" and changed in 10..20 and number(label."a b") < -2 gwei"#,
        "address = @ and label.* = true and code_hash = null",
        "allowance[@][@]+1",
        r#"scores["a\"b"][2]"#,
        "marks[0x10] config.drift 3[-1][true]",
        r#"{"storage":[{"label":"a","slot":"1","offset":2,"type":"t"}],"types":{"t":{"encoding":"inplace","label":"int8[40]","numberOfBytes":"64","base":"u"},"u":{"encoding":"inplace","label":"int8","numberOfBytes":"1"}}}"#,
        r#"{"name":"a","tags":[1.5e300,{"b":null}]}"#,
    ];
    queries.map(|text| text.replace('@', ADDRESS).into_bytes()).into()
}

pub fn ask(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    if let Ok(query) = text.parse::<Query>() {
        let _ = (SAMPLE.explain(&query), SAMPLE.find(&query));
    }
    let own = text.parse::<Layout>().ok();
    for (path, layout) in [(text, Some(&*LAYOUT)), ("a", own.as_ref()), ("a[33]", own.as_ref())] {
        let location = Location::parse(path, layout);
        let _ = location.map(|it| SAMPLE.variable(Address::repeat_byte(0xCC), &it, 50));
    }
    if let Ok(expr) = text.parse::<Expr>() {
        assert_eq!(expr.to_string().parse::<Expr>().unwrap(), expr);
    }
    if let Ok(label) = text.parse::<Label>() {
        assert_eq!(label.as_str().parse::<Label>().unwrap().as_str(), label.as_str());
    }
}
