//! Chain dumps, and other files, from a URL.

use std::sync::LazyLock;

use serde_json::json;
use sha2::{Digest, Sha256};

use super::chain::{Chain, Forks};
use super::files::{era1, ere, gzip};
use super::server::Mirror;
use super::{assert_proved, heads};
use crate::support::{Scratch, hex, repository};

static CHAIN: LazyLock<Chain> = LazyLock::new(|| Chain::random(2, Forks::every(1), 17));
const NAMES: [&str; 3] = ["test-00000-0a.era1", "test-00001-0b.era1", "test-00002-0c-noproofs.ere"];

fn contents() -> [Vec<u8>; 3] {
    [era1(CHAIN.slice(..6)), era1(CHAIN.slice(6..12)), ere(CHAIN.slice(12..))]
}

/// The folder `/era/`, with a genesis beside it.
fn mirror(page: impl Fn(&str) -> String) -> Mirror {
    let mirror = Mirror::start();
    NAMES.iter().zip(contents()).for_each(|(name, file)| mirror.put(&format!("/era/{name}"), file));
    mirror.put(
        "/era/",
        format!(
            "<html>{}</html>",
            NAMES.into_iter().rev().chain(["checksums.txt"]).map(page).collect::<String>()
        ),
    );
    mirror.put("/genesis.json", CHAIN.genesis.to_string());
    mirror
}

fn link(name: &str) -> String {
    format!("<a href=\"./{name}\">{name}</a>")
}

fn command(mirror: &Mirror, path: &str) -> String {
    format!("ingest db {0}{path} --genesis {0}/genesis.json", mirror.url)
}

#[test]
fn every_kind_of_index_page_leads_to_the_folder_s_own_files() {
    let elsewhere = Mirror::start();
    let absolute = |name: &str| format!("<a href='{}/other/{name}'>download</a>", elsewhere.url);
    let embedded = |name: &str| {
        format!(
            "<script>add({})</script>",
            json!(json!({"key": format!("era/{name}")}).to_string())
        )
    };
    for (mirror, path) in
        [(mirror(link), "/era/"), (mirror(absolute), "/era"), (mirror(embedded), "/era/index.html")]
    {
        let page = mirror.site().files["/era/"].clone();
        mirror.put("/era/index.html", page);
        mirror.site().redirects.insert("/era".into(), "/era/".into());
        let scratch = Scratch::new();
        scratch.run(&command(&mirror, path)).ok();
        assert_proved(&scratch.db(), 17);
        assert_eq!(NAMES.map(|name| mirror.site().asked(name)), [1; 3]);
        assert_eq!(std::fs::read_dir(scratch.path("db")).unwrap().count(), 2);
    }
    assert_eq!(elsewhere.site().requests, [""; 0]);
}

#[test]
fn dropped_connections_and_a_busy_server_are_outlasted() {
    let (mirror, scratch) = (mirror(link), Scratch::new());
    mirror.put("/chain.rlp.gz", gzip(&CHAIN.rlp(..9)));
    mirror.site().drops_after = Some(700);
    mirror.site().busy_for = 1;
    scratch.run(&command(&mirror, "/chain.rlp.gz")).fails(0, &["HTTP 503", "trying again"]);
    assert_proved(&scratch.db(), 8);
    scratch.run(&command(&mirror, "/era/")).ok();
    assert_proved(&scratch.db(), 17);
    assert_eq!(mirror.site().asked(NAMES[2]), contents()[2].len().div_ceil(700));
}

#[test]
fn a_server_without_ranges_is_read_again_from_the_start() {
    let (mirror, scratch) = (mirror(link), Scratch::new());
    mirror.put("/chain.rlp", CHAIN.rlp(..));
    mirror.site().ignores_ranges = true;
    mirror.site().drops_after = Some(1000);
    mirror.site().after_reply =
        Some(|site| site.drops_after = site.drops_after.map(|bytes| bytes * 2));
    scratch.run(&command(&mirror, "/chain.rlp")).ok();
    assert_proved(&scratch.db(), 17);
    assert!(mirror.site().asked("chain.rlp") > 2);
}

#[test]
fn a_file_that_is_replaced_during_its_download_is_an_error() {
    let (mirror, scratch) = (mirror(link), Scratch::new());
    mirror.put("/chain.rlp", CHAIN.rlp(..));
    mirror.site().drops_after = Some(5000);
    mirror.site().after_reply = Some(|site| site.files.get_mut("/chain.rlp").unwrap().push(0));
    scratch
        .run(&command(&mirror, "/chain.rlp"))
        .fails(1, &["/chain.rlp, block ", "changed while it was being read"]);
}

#[test]
fn after_a_missing_file_the_same_command_goes_on() {
    let (mirror, scratch) = (mirror(link), Scratch::new());
    let path = format!("/era/{}", NAMES[1]);
    let file = mirror.site().files.remove(&path).unwrap();
    scratch.run(&command(&mirror, "/era/")).fails(1, &[&path, "404", "has the blocks up to 5"]);
    assert_proved(&scratch.db(), 5);
    mirror.put(&path, file);
    assert_eq!(scratch.json(&command(&mirror, "/era/"))[0]["blocks"], 12);
    assert_proved(&scratch.db(), 17);
}

#[test]
fn only_the_files_up_to_the_last_block_wanted_are_fetched() {
    let (mirror, scratch) = (mirror(link), Scratch::new());
    scratch.run(&command(&mirror, "/era/ --to 4")).ok();
    assert_eq!(NAMES.map(|name| mirror.site().asked(name)), [1, 0, 0]);
    // These files hold fewer blocks than their names imply, so the next is fetched when it is due.
    scratch.run(&command(&mirror, "/era/ --to 7")).ok();
    assert_eq!(NAMES.map(|name| mirror.site().asked(name)), [2, 1, 0]);
    assert_proved(&scratch.db(), 7);
}

#[test]
fn checksums_are_verified_in_either_form() {
    let sums = contents().map(|file| hex::encode(Sha256::digest(file)));
    let named: String =
        sums.iter().zip(NAMES).map(|(sum, name)| format!("{sum}  {name}\n")).collect();
    let bare: String = sums.iter().map(|sum| format!("0x{sum}\n")).collect();
    for (name, list) in [("checksums_sha256.txt", named), ("checksums.txt", bare)] {
        let (mirror, scratch) = (mirror(link), Scratch::new());
        let path = format!("/era/{name}");
        mirror.put("/era/", NAMES.into_iter().chain([name]).map(link).collect::<String>());
        mirror.put(&path, list.replace(&sums[1], &sums[0]));
        scratch.run(&command(&mirror, "/era/")).fails(1, &[NAMES[1], "SHA-256"]);
        assert_eq!(heads(&scratch.db()).0, Some(5));
        mirror.put(&path, list);
        scratch.run(&command(&mirror, "/era/")).ok();
        assert_proved(&scratch.db(), 17);
    }
}

#[test]
fn no_other_host_is_asked_and_no_secret_is_shown() {
    let (mirror, elsewhere, scratch) = (mirror(link), Mirror::start(), Scratch::new());
    mirror
        .site()
        .redirects
        .insert("/moved.rlp".into(), format!("{}/chain.rlp?key=hunter2", elsewhere.url));
    let url = mirror.url.replace("//", "//me:hunter2@");
    for (path, cause) in
        [("moved.rlp", "redirects to another host"), ("gone.rlp?key=hunter2", "404")]
    {
        let run = scratch.run(&format!("ingest db {url}/{path}"));
        assert!(!run.stderr.contains("hunter2"), "{}", run.stderr);
        run.fails(1, &[cause]);
    }
    assert!(mirror.site().requests.iter().all(|head| head.contains("authorization: basic ")));
    assert_eq!(elsewhere.site().requests, [""; 0]);
}

#[test]
fn a_page_without_files_to_execute_says_so() {
    let (mirror, scratch) = (mirror(link), Scratch::new());
    let pages = [
        (link("mainnet-00001-0a1b2c3d.era"), "beacon"),
        (link("mainnet/"), "names no .era1"),
        (link("one-00000-0a.era1") + &link("other-00000-0a.era1"), "several networks"),
    ];
    for (page, cause) in pages {
        mirror.put("/era/", page);
        scratch.run(&command(&mirror, "/era/")).fails(1, &[cause]);
    }
}

#[test]
fn a_dump_of_changes_may_come_from_a_url_too() {
    let (mirror, scratch) = (Mirror::start(), Scratch::new());
    mirror.put("/chain.jsonl", std::fs::read(repository("testdata/token/chain.jsonl")).unwrap());
    assert_eq!(scratch.json(&format!("ingest db {}/chain.jsonl", mirror.url))[0]["head"], 10);
    assert_eq!(scratch.json(&format!("get db {} --at 0", hex(0xAA)))[0]["exists"], true);
}
