//! Queries against a naive scan, with and without indexes.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use blockseek::search::{Expr, Filter, Label, Query, Value};
use blockseek::{Address, Block, Error, Op, Snapshot, U256};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::json;

use crate::support::chain::life;
use crate::support::model::{self, ADDRESSES, Key, Model};
use crate::support::{Scratch, address, assert_mentions, assert_sound, cases, hex, sample, wei};

/// A value in the order that the manual gives. Numbers are hundredths.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Plain {
    Null,
    Bool(bool),
    Number(alloy_primitives::Signed<320, 5>),
    Text(String),
}

impl Plain {
    fn whole(number: U256) -> Self {
        Self::Number(format!("{number}00").parse().unwrap())
    }

    fn json(&self) -> String {
        match self {
            Self::Null => "null".into(),
            Self::Bool(flag) => flag.to_string(),
            Self::Number(hundredths) => format!("{hundredths}e-2"),
            Self::Text(text) => json!(text).to_string(),
        }
    }
}

fn number() -> impl Strategy<Value = Plain> {
    let small = select(vec![-1000, -150, -5, 0, 5, 100, 150, 200, 25_100, 30_000])
        .prop_map(|n: i64| Plain::Number(n.try_into().unwrap()));
    prop_oneof![small, (0..4u8).prop_map(|value| Plain::whole(model::balance(value)))]
}

fn plain() -> impl Strategy<Value = Plain> {
    let long = |end: &str| "L".repeat(600) + end;
    let texts = ["", "a", "A", "a\0", "a\0b", "ab", "É", "1", "1.5", "\u{10FFFF}"]
        .map(String::from)
        .into_iter()
        .chain([long(""), long("a"), long("b")]);
    prop_oneof![1 => Just(Plain::Null), 1 => any::<bool>().prop_map(Plain::Bool), 3 => number(), 6 => select(texts.collect::<Vec<_>>()).prop_map(Plain::Text)]
}

/// The values of the members `a` and `b.c`.
type Document = [Vec<Plain>; 2];

fn label(document: &Document) -> Label {
    let member = |values: &[Plain]| match values {
        [only] => only.json(),
        _ => format!("[{}]", values.iter().map(Plain::json).collect::<Vec<_>>().join(", ")),
    };
    format!(r#"{{"a": {}, "b": [{{"c": {}}}]}}"#, member(&document[0]), member(&document[1]))
        .parse()
        .unwrap()
}

const NUMERIC: [&str; 5] = ["balance", "nonce", "created", "changed", "number(label.a)"];
const ANY_TYPE: [&str; 4] = ["label.a", "label.b.c", "lower(label.a)", "label.*"];
const INDEXES: [&[&str]; 12] = [
    &["balance"],
    &["nonce", "balance"],
    &["created"],
    &["changed"],
    &["code_hash"],
    &["label.a"],
    &["label.a", "label.b.c"],
    &["label.b.c", "nonce"],
    &["lower(label.a)"],
    &["number(label.a)"],
    &["label.*"],
    &["lower(label.*)"],
];

#[derive(Clone, Debug)]
enum Condition {
    Compare(&'static str, &'static str, Plain),
    Prefix(&'static str, String),
    Tuples(Vec<&'static str>, Vec<Vec<Plain>>),
    ChangedIn(u64, u64),
}

fn condition() -> impl Strategy<Value = Condition> {
    let operator = || select(vec!["=", "<", "<=", ">", ">="]);
    let pairs = vec((plain(), plain()).prop_map(|(a, b)| vec![a, b]), 1..30);
    prop_oneof![
        4 => (select(&NUMERIC[..]), operator(), number()).prop_map(|(expr, operator, value)| Condition::Compare(expr, operator, value)),
        4 => (select(&ANY_TYPE[..]), operator(), plain()).prop_map(|(expr, operator, value)| Condition::Compare(expr, operator, value)),
        1 => (0..4u8).prop_map(|code| Condition::Compare("code_hash", "=", Plain::Text(model::code_hash(code).to_string()))),
        1 => (select(&ANY_TYPE[..]), select(vec![String::new(), "a".into(), "a\0".into(), "L".repeat(600) + "a"])).prop_map(|(expr, text)| Condition::Prefix(expr, text)),
        2 => (select(&ANY_TYPE[..]), vec(plain().prop_map(|value| vec![value]), 1..9)).prop_map(|(expr, rows)| Condition::Tuples(vec![expr], rows)),
        1 => vec(number().prop_map(|value| vec![value]), 1..6).prop_map(|rows| Condition::Tuples(vec!["nonce"], rows)),
        2 => (select(vec![vec!["label.a", "label.b.c"], vec!["label.b.c", "label.a"]]), pairs).prop_map(|(exprs, rows)| Condition::Tuples(exprs, rows)),
        1 => (0..6u64, 0..300u64).prop_map(|(first, length)| Condition::ChangedIn(first, length)),
    ]
}

#[derive(Clone, Debug)]
struct Question {
    conditions: Vec<Condition>,
    order: Option<(&'static str, bool)>,
    limit: Option<usize>,
    blocks_back: u64,
}

fn question() -> impl Strategy<Value = Question> {
    let order = prop::option::of((select([&NUMERIC[..], &ANY_TYPE[..]].concat()), any::<bool>()));
    (vec(condition(), 0..3), order, prop::option::of(0..4usize), select(vec![0, 0, 1, 3])).prop_map(
        |(conditions, order, limit, blocks_back)| Question {
            conditions,
            order,
            limit,
            blocks_back,
        },
    )
}

struct World<'a> {
    model: &'a Model,
    labels: &'a BTreeMap<Address, Document>,
    block: u64,
}

impl World<'_> {
    fn values(&self, address: Address, expr: &str) -> Vec<Plain> {
        let field = |key| {
            self.model
                .head()
                .and_then(|_| self.model.value_before((address, key), self.block + 1).0)
        };
        let history = || {
            if self.model.head().is_some() {
                self.model.history(address.into())
            } else {
                Vec::new()
            }
        };
        let latest = |op: Option<Op>| {
            history()
                .into_iter()
                .rfind(|(block, its)| *block <= self.block && op.is_none_or(|op| op == *its))
                .map(|(block, _)| Plain::whole(wei(block)))
        };
        let [a, c] = self.labels.get(&address).cloned().unwrap_or_default();
        match expr {
            "balance" => {
                Vec::from_iter(field(Key::Balance).map(|value| Plain::whole(model::balance(value))))
            }
            "nonce" => Vec::from_iter(
                field(Key::Nonce).map(|value| Plain::whole(wei(model::nonce(value)))),
            ),
            "code_hash" => Vec::from_iter(
                field(Key::Code).map(|value| Plain::Text(model::code_hash(value).to_string())),
            ),
            "created" => Vec::from_iter(latest(Some(Op::Create))),
            "changed" => Vec::from_iter(latest(None)),
            "label.a" => a,
            "label.b.c" => c,
            "label.*" => [a, c].concat(),
            "lower(label.a)" => a
                .into_iter()
                .map(|value| {
                    if let Plain::Text(text) = value {
                        Plain::Text(text.to_lowercase())
                    } else {
                        value
                    }
                })
                .collect(),
            _ => Vec::from_iter(a.into_iter().filter_map(|value| {
                match value {
                    Plain::Text(text) => text
                        .parse::<f64>()
                        .ok()
                        .map(|number| Plain::Number(((number * 100.0) as i64).try_into().unwrap())),
                    other => matches!(other, Plain::Number(_)).then_some(other),
                }
            })),
        }
    }

    fn range(&self, first: u64, length: u64) -> (u64, u64) {
        let first = self.model.head().map_or(0, |_| self.model.oldest()) + first;
        (first, first + length)
    }

    fn passes(&self, address: Address, condition: &Condition) -> bool {
        match condition {
            Condition::Compare(expr, operator, wanted) => {
                self.values(address, expr).iter().any(|value| {
                    let sign = match value.cmp(wanted) {
                        Ordering::Less => '<',
                        Ordering::Equal => '=',
                        Ordering::Greater => '>',
                    };
                    std::mem::discriminant(value) == std::mem::discriminant(wanted)
                        && operator.contains(sign)
                })
            }
            Condition::Prefix(expr, start) => self
                .values(address, expr)
                .iter()
                .any(|value| matches!(value, Plain::Text(text) if text.starts_with(start))),
            Condition::Tuples(exprs, rows) => rows.iter().any(|row| {
                exprs
                    .iter()
                    .zip(row)
                    .all(|(expr, wanted)| self.values(address, expr).contains(wanted))
            }),
            Condition::ChangedIn(first, length) => {
                let (first, last) = self.range(*first, *length);
                self.model.head().is_some()
                    && self
                        .model
                        .history(address.into())
                        .iter()
                        .any(|(block, _)| (first..=last.min(self.block)).contains(block))
            }
        }
    }

    fn text(&self, question: &Question) -> String {
        let list = |items: Vec<String>| format!("({})", items.join(", "));
        let conditions = question.conditions.iter().map(|condition| match condition {
            Condition::Compare(expr, operator, value) => {
                format!("{expr} {operator} {}", value.json())
            }
            Condition::Prefix(expr, start) => format!("({expr} starts with {})", json!(start)),
            Condition::Tuples(exprs, rows) if exprs.len() == 1 => {
                format!("{} in {}", exprs[0], list(rows.iter().map(|row| row[0].json()).collect()))
            }
            Condition::Tuples(exprs, rows) => format!(
                "({}) in {}",
                exprs.join(", "),
                list(rows.iter().map(|row| list(row.iter().map(Plain::json).collect())).collect())
            ),
            Condition::ChangedIn(first, length) => format!(
                "changed in {}..{}",
                self.range(*first, *length).0,
                self.range(*first, *length).1
            ),
        });
        let order = question.order.map_or(String::new(), |(expr, descending)| {
            format!("order by {expr} {}", if descending { "desc" } else { "" })
        });
        format!(
            "{} {order} limit {}",
            conditions.collect::<Vec<_>>().join(" and "),
            question.limit.unwrap_or(1000)
        )
    }

    fn check(&self, snapshot: &Snapshot, question: &Question) {
        // Which accounts are listed is checked against the model elsewhere.
        let listed = self
            .model
            .head()
            .map(|_| crate::support::all(snapshot.accounts(self.block)))
            .unwrap_or_default();
        let scope: BTreeSet<Address> =
            listed.iter().map(|(address, _)| *address).chain(self.labels.keys().copied()).collect();
        let mut expected: Vec<Address> = scope
            .into_iter()
            .filter(|address| {
                question.conditions.iter().all(|condition| self.passes(*address, condition))
            })
            .collect();
        match question.order {
            Some((expr, true)) => expected.sort_by_key(|address| {
                std::cmp::Reverse(self.values(*address, expr).into_iter().max())
            }),
            Some((expr, false)) => expected
                .sort_by_key(|address| self.values(*address, expr).into_iter().min().ok_or(())),
            None => {}
        }
        expected.truncate(question.limit.unwrap_or(usize::MAX));
        let text = self.text(question);
        let query = self
            .model
            .head()
            .into_iter()
            .fold(text.parse::<Query>().unwrap(), |query, _| query.at(self.block));
        assert_eq!(
            snapshot.find(&query).unwrap().addresses,
            expected,
            "{text} at {}\n{}",
            self.block,
            snapshot.explain(&query).unwrap()
        );
    }
}

fn exprs(texts: &[&str]) -> Vec<Expr> {
    texts.iter().map(|text| text.parse().unwrap()).collect()
}

proptest! {
    #![proptest_config(cases(40))]

    #[test]
    fn every_query_equals_a_naive_scan(
        life in life(any::<bool>(), true),
        edits in vec(vec((0..12u8, prop::option::weighted(0.8, [vec(plain(), 0..3), vec(plain(), 0..3)])), 0..8), 6),
        // The step before which each index is made; most are there from the start.
        made in vec(prop_oneof![Just(0), 0..9usize], INDEXES.len()),
        questions in vec(question(), 25),
    ) {
        let (scratch, mut model, mut labels) = (Scratch::new(), Model::default(), BTreeMap::new());
        let db = scratch.db();
        for (number, (step, edits)) in life.steps.iter().zip(edits).enumerate() {
            for (place, texts) in INDEXES.iter().enumerate().filter(|(place, _)| made[*place] == number) {
                db.create_index(&format!("i{place}"), &exprs(texts)).unwrap();
            }
            let mut transaction = db.transaction();
            for (place, document) in edits {
                let address = ADDRESSES.get(place as usize).copied().unwrap_or(address(place));
                transaction = match &document {
                    Some(document) => transaction.put_label(address, label(document)),
                    None => transaction.delete_label(address),
                };
                match document {
                    Some(document) => labels.insert(address, document),
                    None => labels.remove(&address),
                };
            }
            transaction.commit().unwrap();
            life.take(step, &db, &mut model);
            db.drop_index(&format!("i{}", made[number])).unwrap();
            assert_sound(&db);
            let snapshot = db.snapshot().unwrap();
            for question in &questions {
                let block = model.head().map_or(0, |head| head.saturating_sub(question.blocks_back).max(model.oldest()));
                World { model: &model, labels: &labels, block }.check(&snapshot, question);
            }
        }
    }
}

proptest! {
    #![proptest_config(cases(2000))]

    #[test]
    fn numbers_order_as_their_values(a in (any::<i64>(), 0..60u32, 0..19u32), b in (any::<i64>(), 0..60u32, 0..19u32)) {
        let exact = |(digits, shift, scale): (i64, u32, u32)| i128::from(digits >> shift) * 10i128.pow(scale);
        let key = |(digits, shift, scale): (i64, u32, u32)| Value::number(&format!("{}.0e{}", digits >> shift, scale as i32 - 9)).unwrap();
        prop_assert_eq!(key(a).cmp(&key(b)), exact(a).cmp(&exact(b)));
    }

    #[test]
    fn wide_numbers_and_texts_order_as_their_values(a in any::<[u64; 4]>(), b in any::<[u64; 4]>(), shift in 0..256usize, x in "[\\x00\\x01aÿ]{0,4}", y in "[\\x00\\x01aÿ]{0,4}") {
        let (a, b) = (U256::from_limbs(a) >> shift, U256::from_limbs(b) >> shift);
        prop_assert_eq!(Value::from(a).cmp(&Value::from(b)), a.cmp(&b));
        prop_assert_eq!(Value::from(a), Value::number(&format!("{a:#x}")).unwrap());
        prop_assert_eq!(Value::from(&*x).cmp(&Value::from(&*y)), x.cmp(&y));
        prop_assert!([Value::null(), false.into(), true.into(), Value::number("-1e99").unwrap(), a.into(), x.as_str().into()].is_sorted());
    }

    #[test]
    fn any_text_parses_or_points_inside_itself(words in vec(select(vec!["(", ")", ",", "balance", "label", ".", "*", "in", "1", "..", "=", "'é'", "\"", "and", "lower", "order", "by", "é", "-", "0x", "limit", "starts with", "changed"]), 0..9)) {
        let text = words.join(" ");
        if let Err(error) = text.parse::<Query>() {
            let points_inside = matches!(error, Error::Syntax { offset, .. } if text.is_char_boundary(offset));
            prop_assert!(points_inside);
        }
    }
}

#[test]
fn the_planner_starts_from_the_narrowest_index() {
    let scratch = Scratch::new();
    let (db, mut genesis) = (scratch.db(), Block::base_state(0));
    let numbered = |n: u64| Address::from_word(alloy_primitives::keccak256(n.to_be_bytes()));
    (1..=3000).for_each(|n| _ = genesis.account(numbered(n)).balance(wei(n)).nonce(n % 3));
    let mut block = Block::new(1);
    block.account(numbered(7)).nonce(9);
    db.transaction().apply(genesis).apply(block).commit().unwrap();
    db.create_index("rich", &[Expr::balance()]).unwrap();
    db.create_index("used", &[Expr::nonce()]).unwrap();
    let snapshot = db.snapshot().unwrap();
    for (text, plan, count) in [
        ("nonce = 0 and balance > 2997", "use index rich (balance): 3 postings\ncheck nonce", 1),
        (
            "nonce = 0 and balance > 2700",
            "use index rich (balance): 300 postings\nintersect with index used (nonce): 1000 postings",
            100,
        ),
        ("balance > 5 and nonce = 9", "use index used (nonce): 1 posting\ncheck balance", 1),
        (
            "balance > 5 and changed in 1..1",
            "read the history of blocks 1 to 1\ncheck balance\ncheck changed in 1..1",
            1,
        ),
        (
            "nonce = 2 order by balance desc limit 3",
            "walk index rich (balance) in order, up to the limit\ncheck nonce",
            3,
        ),
        (
            "nonce = 9 and changed in 0..1",
            "use index used (nonce): 1 posting\ncheck changed in 0..1",
            1,
        ),
        ("changed in 0..1", "scan all accounts and labels\ncheck changed in 0..1", 3000),
        ("created = 0", "scan all accounts and labels\ncheck created", 3000),
    ] {
        let query = text.parse().unwrap();
        assert_eq!(
            (
                snapshot.explain(&query).unwrap().as_str(),
                snapshot.find(&query).unwrap().addresses.len()
            ),
            (plan, count)
        );
    }
    let past =
        Query::new().filter(Expr::nonce().equals(1)).filter(Expr::balance().between(5, 9)).at(0);
    assert_mentions(
        snapshot.explain(&past).unwrap(),
        &["use index rich", "add the accounts changed in blocks 1 to 1"],
    );
    assert_eq!(snapshot.find(&past).unwrap().addresses, [numbered(7)]);
}

#[test]
fn a_range_between_two_types_matches_nothing() {
    let scratch = Scratch::new();
    let db = scratch.db();
    db.put_label(address(1), r#"{"x":5}"#.parse().unwrap()).unwrap();
    db.put_label(address(2), r#"{"x":"a"}"#.parse().unwrap()).unwrap();
    let found = |text: &str| db.snapshot().unwrap().find(&text.parse().unwrap()).unwrap().addresses;
    assert_eq!(found("label.x in 1..9"), [address(1)]);
    assert!(found(r#"label.x in 1.."b""#).is_empty());
    db.create_index("x", &["label.x".parse().unwrap()]).unwrap();
    assert!(found(r#"label.x in 1.."b""#).is_empty());
}

#[test]
fn a_label_with_too_many_combinations_is_still_found() {
    let scratch = Scratch::new();
    let db = scratch.db();
    db.create_index("both", &exprs(&["label.a", "label.b"])).unwrap();
    let many: Vec<u32> = (0..100).collect();
    db.put_label(address(1), json!({"a": many, "b": many}).to_string().parse().unwrap()).unwrap();
    let tables = db.snapshot().unwrap().usage().unwrap().tables;
    assert_eq!(tables.iter().find(|table| table.name == "posting").unwrap().entries, 1);
    let found = |b: u64| {
        db.snapshot()
            .unwrap()
            .find(
                &Query::new().filter(
                    Filter::tuple_in(
                        exprs(&["label.a", "label.b"]),
                        vec![vec![5.into(), b.into()]],
                    )
                    .unwrap(),
                ),
            )
            .unwrap()
            .addresses
    };
    assert_eq!((found(99), found(100)), (vec![address(1)], vec![]));
}

#[test]
fn labels_load_from_each_kind_of_file() {
    let (scratch, _db) = sample();
    let (one, two) = (hex(1), hex(2));
    let files = [
        format!(
            "{{\n \"{one}\": {{\"Name Tag\": \"a; b\"}},\n \"{}\": {{\"Name Tag\": \"É\"}}\n}}",
            &two[2..]
        ),
        format!(
            "{{\"Name Tag\":\"a; b\",\"address\":\"{one}\"}}\r\n{{\"address\":\"{two}\",\"label\":{{\"Name Tag\":\"É\"}}}}"
        ),
        format!("\u{FEFF}My labels\n; ADDRESS ;Name Tag;Note\n0;{one};\"a; b\";\n\n1;{two};É;\n"),
    ];
    for file in files {
        scratch.run(&format!("label db --set {one} null")).ok();
        scratch.run(&format!("label db --delete {two}")).ok();
        scratch.write("labels", file);
        assert_eq!(scratch.json("label db labels"), [json!({"labels": 2})]);
        assert_eq!(
            scratch.json("label db --list"),
            [
                json!({"address": one, "label": {"Name Tag": "a; b"}}),
                json!({"address": two, "label": {"Name Tag": "É"}})
            ]
        );
    }
    scratch.write("labels", format!("address,name\n{one},new\n0x12,short\n"));
    scratch.run("label db labels").fails(1, &["labels, line 3", "0x12"]);
    assert_eq!(
        scratch.shell(r#"blockseek find db 'label."Name Tag" = "a; b"' --json"#).lines()[0]["address"],
        one
    );
}

#[test]
fn errors_point_at_their_place_and_doubts_are_told() {
    let (scratch, _db) = sample();
    scratch
        .shell("blockseek find db 'nonce > 1 or nonce < 1'")
        .fails(2, &["column 11", "\n  nonce > 1 or nonce < 1\n            ^"]);
    assert_mentions(
        format!("{}nonce = 1", "(".repeat(40)).parse::<Query>().unwrap_err(),
        &["limit of 32"],
    );
    assert_mentions("x".repeat(70_000).parse::<Query>().unwrap_err(), &["limit of 65536"]);
    assert_mentions(
        format!("{}{}", "[".repeat(33), "]".repeat(33)).parse::<Label>().unwrap_err(),
        &["limit of 32"],
    );
    assert_eq!(scratch.run("find db nonce>1").stderr, "");
    scratch.write("partial.csv", format!("block,address,nonce\n5,{},2\n", hex(1)));
    let run = scratch.shell(
        "blockseek ingest partial partial.csv >/dev/null; blockseek find partial 'balance >= 0'",
    );
    assert_mentions(&run.stderr, &["`balance` is unknown", "no base state"]);
    assert_eq!(run.ok(), "no matches\n");
}
