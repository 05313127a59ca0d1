"""The explorer in headless Chromium. SCREENSHOTS names a folder to keep pictures in."""

import csv
import os
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit
from urllib.request import urlopen

import pytest
import stories
from prometheus_client.openmetrics.parser import text_string_to_metric_families
from stories import GAP, HOSTILE, MINER, PEAK_BLOCK, SYMBOL, TRICKSTER

HOLDER, TOKEN = "0x" + "aa" * 20, "0x" + "cc" * 20
CHECKSUMMED = {
    HOLDER: "0xaAaAaAaaAaAaAaaAaAAAAAAAAaaaAaAaAaaAaaAa",
    TOKEN: "0xCcCCccccCCCCcCCCCCCcCcCccCcCCCcCcccccccC",
}


def settle(page):
    page.wait_for_selector("main:not([aria-busy]):not(:has([aria-busy]))")
    return page.inner_text("main")


def visit(page, url):
    page.goto(url)
    return settle(page)


def go(page, action):
    with page.expect_navigation():
        action()
    return settle(page)


def follow(page, text):
    return go(page, page.get_by_role("link", name=text, exact=True).first.click)


def search(page, text):
    page.fill("#search", text)
    return go(page, lambda: page.press("#search", "Enter"))


def query(page):
    return dict(parse_qsl(urlsplit(page.url).query))


def rows(page, section, *columns):
    """The first line of each cell in those columns."""
    read = """(rows, columns) => rows.map((row) => columns.map(
        (name) => row.querySelector(`[data-column="${name}"]`).innerText.split("\\n")[0].trim()))"""
    return page.locator(f"#{section} tbody tr:not(.title)").evaluate_all(read, list(columns))


def drawn(page, name):
    return page.locator(f".plot .{name}").evaluate(
        "(path) => { const { x, y, width } = path.getBBox(); return { x, y, width } }"
    )


def drag(page, start, end):
    box = page.locator(".plot").bounding_box()
    page.mouse.move(box["x"] + box["width"] * start, box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * end, box["y"] + 100, steps=3)
    return go(page, page.mouse.up)


def test_the_start_page_shows_what_is_held_and_its_gaps(page, partial):
    text = visit(page, partial)
    assert "1,000 to 4,999" in text and "Gaps: 1" in text
    assert rows(page, "gaps", "Field", "Since", "Seen at") == [["balance", "3,000", "3,400"]]


def test_an_empty_index_says_so(page, empty):
    assert "none yet" in visit(page, empty)
    assert "holds no blocks" in search(page, HOLDER)


@pytest.mark.parametrize(
    ("typed", "view", "shown"),
    [
        (f" {HOLDER[2:].upper()} ", "address", "Big Exchange"),
        ("7", "block", "Block 7"),
        ("latest", "block", "Block 10"),
        ("2024-01-21", "block", "Block 3"),
        ('label.kind = "token" and changed in 2024-01-01..latest', "find", "Big Token"),
        (HOLDER[:-1], "address", "40 hex digits"),
        ("11", "block", "above the head"),
        ("2024-13-01", "block", "a date or time"),
        ("big EXCH", "label", "Big Exchange"),
        ("1inch", "label", "No label has these words"),
        ("0x" + "12" * 32, "block", "cannot be found by its hash"),
        ("balance >", "find", "at byte 9"),
    ],
)
def test_one_box_takes_anything(page, tokens, typed, view, shown):
    visit(page, tokens)
    assert shown in search(page, typed)
    assert query(page) == {view: typed.strip()}
    assert shown in go(page, page.reload)
    assert "This index" in go(page, page.go_back)


def test_every_example_query_runs(page, tokens):
    visit(page, tokens)
    examples = page.locator("a[href*='find=']").all_inner_texts()
    assert len(examples) == 3
    for example in examples:
        follow(page, example)
        assert page.locator(".error").count() == 0 and page.locator("#matches").count() == 1
        go(page, page.go_back)


def test_a_token_and_a_slot_are_chosen_in_the_form(page, tokens):
    visit(page, f"{tokens}/?address={HOLDER}")
    page.fill("[name=token]", TOKEN)
    go(page, page.get_by_role("button", name="Show").click)
    assert rows(page, "changes", "Block", "Tx", "Before", "After", "Difference") == [
        ["8", "0", "769.375 DEMO", "1,538.75 DEMO", "+769.375 DEMO"],
        ["6", "0", "749.5 DEMO", "769.375 DEMO", "+19.875 DEMO"],
        ["3", "0", "1,000 DEMO", "749.5 DEMO", "\u2212250.5 DEMO"],
        ["1", "0", "0 DEMO", "1,000 DEMO", "+1,000 DEMO"],
    ]
    assert page.inner_text(".readout").startswith("1,538.75 DEMO at block 10")
    for column in ("Before", "After", "Difference"):
        points = page.locator(f"[data-column={column}] .fraction").all()
        assert len({round(point.bounding_box()["x"]) for point in points}) == 1, column

    follow(page, "Big Token")
    page.fill("[name=slot]", f"0[{HOLDER}]")
    go(page, page.get_by_role("button", name="Show").click)
    assert rows(page, "changes", "Before", "After")[-1] == ["0", "1,000,000,000"]


def test_a_block_has_its_header_and_each_contracts_slots_under_it(page, tokens):
    visit(page, f"{tokens}/?block=2")
    text = follow(page, "Next block")
    assert "Transactions\n1" in text and "Accounts changed\n3\nSlots changed\n2" in text
    assert "Gas used\n54,668 of 30,000,000" in text
    assert page.inner_text("summary").startswith("Tx 0 0x")
    titles = page.locator("#changes .title .address").all_inner_texts()
    assert titles == ["0x" + "00" * 20, CHECKSUMMED[HOLDER], CHECKSUMMED[TOKEN]]
    slots = rows(page, "changes", "Before", "After", "Difference")[-2:]
    assert slots == [
        ["1,000,000,000", "749,500,000", "\u2212250,500,000"],
        ["0", "250,500,000", "+250,500,000"],
    ]
    go(page, page.locator("#changes a[href*='slot=']").first.click)
    assert ["3", *slots[0]] in rows(page, "changes", "Block", "Before", "After", "Difference")
    assert "Block 3" in follow(page, "3")


def test_a_busy_block_is_short_until_a_transaction_is_opened(page, partial):
    page.set_viewport_size({"width": 360, "height": 800})
    visit(page, f"{partial}/?block={stories.BUSY}")
    assert page.locator("summary").count() == 50
    assert page.evaluate("document.documentElement.scrollHeight") < 4000
    page.locator("summary strong").nth(7).click()
    settle(page)
    assert page.locator(".title .address").inner_text().lower() == stories.member(7)
    follow(page, "Next page")
    assert page.locator("summary strong").first.inner_text() == "Tx 50"


def test_a_proxy_has_its_code_its_implementations_and_its_changed_slots(page, tokens):
    visit(page, f"{tokens}/?address={TOKEN}")
    found = rows(page, "implementations", "Contract", "Since")
    assert [[address.lower(), since] for address, since in found] == [
        ["0x" + "c2" * 20, "8"],
        ["0x" + "c1" * 20, "0"],
    ]
    assert ["8", "eip1967.proxy.implementation"] in rows(page, "slots", "Block", "Slot")
    assert len(rows(page, "slots", "Slot")) == 23
    page.locator("#code summary").click(position={"x": 30, "y": 10})
    assert page.inner_text(".code").startswith("0x6080")
    visit(page, f"{tokens}/?address={HOLDER}")
    assert page.locator("#code, #implementations, #slots").count() == 0


@pytest.mark.parametrize("has_clipboard", [True, False])
def test_an_address_is_copied_with_its_checksum(page, tokens, has_clipboard):
    if not has_clipboard:
        page.add_init_script("Object.defineProperty(navigator, 'clipboard', {value: undefined})")
    for address in (HOLDER, TOKEN):
        visit(page, f"{tokens}/?address={address}")
        page.locator("h1").get_by_role("button", name="Copy address").click()
        page.press("#search", "Control+V")
        assert page.input_value("#search") == CHECKSUMMED[address]


def test_raw_units_and_a_block_before_the_index_are_explained(page, partial):
    text = visit(page, f"{partial}/?address={MINER}&token={TRICKSTER}")
    assert "base units, because its `decimals()` does not return a number" in text
    text = visit(page, f"{partial}/?block=5")
    assert "blocks 999 to 4999" in text and "pruned" not in text
    assert "tags\ndex, bridge" in visit(page, f"{partial}/?address={MINER}")


def test_long_lists_are_paged(page, partial):
    visit(page, f"{partial}/?block={stories.FIRST}")
    seen = page.locator(".title .address").all_inner_texts()
    while page.get_by_text("Next page").count():
        follow(page, "Next page")
        seen += page.locator(".title .address").all_inner_texts()
    assert [it.lower() for it in seen] == [stories.member(it) for it in range(stories.CROWD)]

    visit(page, f"{partial}/?address={MINER}")
    columns = ("Block", "Before", "After")
    first = rows(page, "changes", *columns)
    assert first[0][1:] == ["2,799.000000000000004998 ether", "2,799.500000000000004999 ether"]
    follow(page, "Next page")
    assert rows(page, "changes", "Block")[0] == ["4,949"]
    follow(page, "Previous page")
    assert rows(page, "changes", *columns) == first
    follow(page, "Oldest first")
    assert rows(page, "changes", *columns)[0][1:] == ["unknown", "700.0000000000000014 ether"]


def test_the_chart_keeps_a_peak_and_tells_the_three_states_apart(page, partial):
    visit(page, f"{partial}/?address={MINER}")
    width = page.locator(".plot").bounding_box()["width"]

    def blocks(name):
        box = drawn(page, name)
        return [1000 + 4000 * x / width for x in (box["x"], box["x"] + box["width"])]

    assert blocks("band-unknown") == pytest.approx([1000, 1400], abs=20)
    assert blocks("band-uncertain") == pytest.approx(GAP, abs=20)
    assert blocks("line-uncertain") == pytest.approx(GAP, abs=20)
    assert page.locator("figcaption span").all_inner_texts()[:3] == [
        "known",
        "uncertain",
        "unknown",
    ]
    top = drawn(page, "line-known")["y"]
    page.locator(".plot").hover(position={"x": width * (PEAK_BLOCK - 999) / 4000, "y": top})
    assert page.inner_text(".readout").startswith("5,000.000000000000000001 ether at block 2,345")


def test_a_value_that_is_not_tracked_is_unknown_and_not_flat(page, nonces_only):
    assert "unknown" in visit(page, f"{nonces_only}/?address={HOLDER}")
    assert drawn(page, "band-unknown")["width"] > 50 * drawn(page, "line-known")["width"] > 0
    assert page.get_by_text("Over time").count() == 0


def test_an_unknown_token_balance_has_a_reason_in_place_of_an_empty_list(page, nonces_only):
    text = visit(page, f"{nonces_only}/?address={HOLDER}&token={TOKEN}&from=5")
    assert "is unknown to the index" in text and "cannot be listed" in text
    assert "None recorded" not in text


def test_dragging_zooms_over_blocks_and_over_time(page, partial):
    visit(page, f"{partial}/?address={MINER}")
    drag(page, 0.5, 0.25)
    ends = [int(query(page)[end]) for end in ("from", "to")]
    assert ends == pytest.approx([2000, 3000], abs=20)
    assert rows(page, "changes", "Block")[0][0] == f"{min(ends[1], GAP[0]):,}"
    follow(page, "Zoom out")
    assert int(query(page)["to"]) == pytest.approx(4000, abs=60)
    follow(page, "Whole history")
    follow(page, "Over time")
    assert "11-15 06:00" in page.locator(".plot text").all_text_contents()
    drag(page, 0.75, 0.9)
    assert query(page)["from"].startswith("2023-11-15T11:3")
    assert int(rows(page, "changes", "Block")[0][0].replace(",", "")) == pytest.approx(4600, abs=20)


def test_it_works_by_keyboard(page, tokens):
    visit(page, tokens)
    page.keyboard.press("/")
    page.keyboard.type(HOLDER)
    go(page, lambda: page.keyboard.press("Enter"))
    for _ in range(15):
        page.keyboard.press("Tab")
        if page.locator(".plot:focus").count():
            break
    for key in ["Home", "ArrowRight", "Shift+ArrowRight", "Shift+ArrowRight"]:
        page.keyboard.press(key)
    go(page, lambda: page.keyboard.press("Enter"))
    assert (query(page)["from"], query(page)["to"]) == ("2", "4")
    page.keyboard.press("ArrowLeft")
    assert "Block 3" in go(page, lambda: page.keyboard.press("Enter"))


def test_the_download_has_every_change_exactly(page, partial):
    visit(page, f"{partial}/?address={MINER}&from=2000&to=3500")
    with page.expect_download() as download:
        page.get_by_text("Download CSV").click()
    assert download.value.suggested_filename == f"{MINER}.csv"
    lines = list(csv.DictReader(Path(download.value.path()).read_text().splitlines()))
    blocks = [*range(2000, GAP[0] + 1), *range(GAP[1], 3501)]
    assert [(int(it["block"]), int(it["balance"])) for it in lines] == [
        (block, stories.balance(block)) for block in blocks
    ]
    assert [it["block"] for it in lines if it["uncertain"]] == [str(GAP[0])]


def test_labels_symbols_and_queries_stay_text(page, partial):
    injected = 'label.name = "<img src=x onerror=alert(4)>"'
    for path, shown in [
        ("", HOSTILE["name"]),
        (f"address={MINER}", "<b>key</b>\n\ufffdevil"),
        (f"address={MINER}", str(2**200)),
        (f"address={MINER}&token={TRICKSTER}", SYMBOL),
        (f"address={MINER}&token=<svg onload=alert(5)>", "40 hex digits"),
        ("block=1500", HOSTILE["name"]),
        ("label=<script>", HOSTILE["name"]),
        ("find=nonce > 0 order by changed desc", HOSTILE["name"]),
        (f"find={injected}", injected),
    ]:
        assert shown in visit(page, f"{partial}/?{path}")
        assert page.locator("main :is(script, img, b, [onload], [href^=javascript])").count() == 0
    with urlopen(f"{partial}/explorer/changes.csv?address={MINER}&token={TRICKSTER}") as reply:
        assert reply.read().decode().splitlines()[-1].endswith(f",'{SYMBOL},")


def test_the_policy_refuses_markup_and_outside_requests(browser, partial):
    page = browser.new_page()
    visit(page, partial)
    attempt = """async () => {
        const violated = [];
        addEventListener("securitypolicyviolation", (it) => violated.push(it.violatedDirective));
        try { document.body.innerHTML = "<b>" } catch {}
        await fetch(location.href.replace("127.0.0.1", "localhost")).catch(() => {});
        await new Promise((done) => setTimeout(done, 200));
        return violated.sort();
    }"""
    assert page.evaluate(attempt) == ["connect-src", "require-trusted-types-for"]
    page.close()


@pytest.mark.parametrize("scheme", ["light", "dark"])
@pytest.mark.parametrize("width", [360, 900, 1100])
def test_every_view_fits_its_screen(page, tokens, partial, scheme, width):
    page.set_viewport_size({"width": width, "height": 900})
    page.emulate_media(color_scheme=scheme)
    for name, url in {
        "start": partial,
        "address": f"{partial}/?address={MINER}",
        "trickster": f"{partial}/?address={MINER}&token={TRICKSTER}",
        "token": f"{tokens}/?address={HOLDER}&token={TOKEN}&axis=time",
        "slot": f"{tokens}/?address={TOKEN}&slot=3",
        "block": f"{tokens}/?block=1",
        "contract": f"{tokens}/?address={TOKEN}",
        "labels": f"{partial}/?label=script",
        "find": f"{tokens}/?find=order by balance desc",
    }.items():
        visit(page, url)
        assert page.locator(".error").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= width, name
        # A table that scrolls sideways would show the first digits of a number as if they were all.
        for table in page.locator(".scrolls").all():
            assert table.evaluate("it => it.scrollWidth <= it.clientWidth"), name
        paper = page.evaluate("getComputedStyle(document.body).backgroundColor")
        assert (paper == "rgb(255, 255, 255)") == (scheme == "light")
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{name}-{width}-{scheme}.png", full_page=True)


def test_prometheus_reads_the_metrics(page, partial):
    visit(page, partial)
    with urlopen(f"{partial}/metrics") as reply:
        families = {it.name: it for it in text_string_to_metric_families(reply.read().decode())}
    assert families["blockseek_head_block"].samples[0].value == stories.LAST
    assert families["blockseek_request_duration_seconds"].type == "histogram"
