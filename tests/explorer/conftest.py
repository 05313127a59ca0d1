"""Servers on made-up indexes, and a browser that reports whatever a page does wrong.

BLOCKSEEK names the binary, and CHROMIUM the browser, where they are not on PATH.
"""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright
from stories import HOSTILE, gappy, labels

TESTDATA = Path(__file__).parents[2] / "testdata"
BLOCKSEEK = os.environ.get("BLOCKSEEK", "blockseek")


def run(*arguments, lines=()):
    text = "".join(json.dumps(line) + "\n" for line in lines)
    subprocess.run([BLOCKSEEK, *arguments], input=text, text=True, check=True)


@contextmanager
def serving(db):
    command = [BLOCKSEEK, "serve", db, "--listen", "127.0.0.1:0", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield json.loads(server.stdout.readline())["url"]
        finally:
            server.terminate()


@pytest.fixture(scope="session")
def tokens(tmp_path_factory):
    db = tmp_path_factory.mktemp("tokens")
    run("ingest", db, TESTDATA / "token/chain.jsonl")
    run("label", db, TESTDATA / "labels.csv")
    with serving(db) as url:
        yield url


@pytest.fixture(scope="session")
def partial(tmp_path_factory):
    db = tmp_path_factory.mktemp("partial")
    run("ingest", db, "-", lines=gappy())
    run("label", db, "-", lines=labels(HOSTILE))
    with serving(db) as url:
        yield url


@pytest.fixture(scope="session")
def nonces_only(tmp_path_factory):
    """It has the genesis, and then no balances, so those turn unknown."""
    db = tmp_path_factory.mktemp("nonces")
    nonces = sorted((TESTDATA / "chain").glob("*nonce_diffs*"))
    run("ingest", db, *nonces, "--genesis", TESTDATA / "chain/genesis.json")
    with serving(db) as url:
        yield url


@pytest.fixture(scope="session")
def empty(tmp_path_factory):
    db = tmp_path_factory.mktemp("empty")
    run("label", db, TESTDATA / "labels.csv")
    with serving(db) as url:
        yield url


@pytest.fixture(scope="session")
def browser():
    path = os.environ.get("CHROMIUM") or shutil.which("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser, request):
    """Fails its test on a console message, an exception, a dialog, or a request that leaves."""
    names = {"tokens", "partial", "nonces_only", "empty"} & set(request.fixturenames)
    own = tuple(request.getfixturevalue(name) + "/" for name in names)
    context = browser.new_context(viewport={"width": 1100, "height": 900})
    page, faults = context.new_page(), []
    page.set_default_timeout(20_000)
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    context.on("request", lambda it: it.url.startswith(own) or faults.append(it.url))
    yield page
    context.close()
    assert faults == []
