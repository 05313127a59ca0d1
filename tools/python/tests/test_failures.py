"""Exceptions, warnings, Ctrl-C, threads and forks."""

import fcntl
import os
import signal
import threading
import time

import blockseek
import polars
import pytest
from blockseek import ArgumentError, BlockError, CallError, InputError, NotFoundError

A, TOKEN = "0x" + "aa" * 20, "0x" + "cc" * 20


@pytest.mark.parametrize(
    ("work", "kind", "message"),
    [
        (lambda it: it.account("0x12"), ArgumentError, "40 hex digits"),
        (lambda it: it.account(A, 11), BlockError, "block 11 is above the head"),
        (lambda it: it.account(A, -1), ArgumentError, "from 0"),
        (lambda it: it.account(A, True), TypeError, "not bool"),
        (lambda it: it.account(A, "2030-01-01"), blockseek.UnknownError, "2030-01-01"),
        (lambda it: it.slot(A, 2**256), ArgumentError, "below 2\\^256"),
        (lambda it: it.seek(A, 1, op="x"), ArgumentError, "C, U or D"),
        (lambda it: it.accounts_at([A, "0x12"], 1), ArgumentError, "addresses, row 1: "),
        (lambda it: it.accounts_at([A, object()], 1), TypeError, "row 1: "),
        (lambda it: it.accounts_at([A], None), ArgumentError, "blocks: it is None"),
        (lambda it: it.accounts_at([A, A], [1]), ArgumentError, "2 rows, but blocks has 1"),
        (lambda it: it.accounts_at(A, [1, None, 99, 98]), BlockError, "row 2: block 99"),
        (lambda it: it.accounts_at(A, polars.Series([1, -1])), ArgumentError, "blocks, row 1"),
        (lambda it: it.accounts_at(A, polars.Series([1.5])), ArgumentError, "blocks, row 0"),
        (
            lambda it: it.accounts_at(A, polars.DataFrame({"a": 1, "b": 2})),
            ArgumentError,
            "one column",
        ),
        (lambda it: it.history(A, start=5, end=2), ArgumentError, "after its end"),
        (lambda it: it.changes(5, 11), BlockError, "above the head"),
        (lambda it: it.find("balance >"), ArgumentError, "at byte 9"),
        (lambda it: it.call(TOKEN, "nothing()"), CallError, "reverted"),
        (lambda it: it.call(TOKEN, "f(uint8)"), ArgumentError, "takes 1 argument, not 0"),
        (lambda it: it.token_history(A, A), ArgumentError, "is not a token"),
        (lambda it: it.ingest("a.csv", chain="main"), ArgumentError, "one of mainnet"),
        (lambda it: it.ingest("a.csv", memory="much"), ArgumentError, "such as 512MiB"),
        (lambda it: it.ingest(), ArgumentError, "no file"),
        (lambda it: it.ingest("missing.csv"), NotFoundError, "missing.csv"),
    ],
)
def test_an_exception_names_its_cause(tokens, work, kind, message):
    with pytest.raises(kind, match=message):
        work(tokens)


def test_a_bad_dump_names_its_line_and_changes_nothing(load, index):
    load([{"block": 1, "address": A, "balance": "1"}])
    with pytest.raises(InputError, match="dump.jsonl, line 2"):
        load([{"block": 2, "address": A, "balance": "2"}, {"block": 3, "address": "0x1"}])
    assert index.status()["head"] == 1


def test_opening_and_closing(tmp_path, testdata):
    with pytest.raises(FileNotFoundError, match="no blockseek index"):
        blockseek.open(tmp_path / "db")
    with blockseek.open(tmp_path / "db", create=True) as index:
        index.ingest((testdata / "chain").iterdir(), only=[A], memory="16MiB")
        table = index.accounts_at([A, TOKEN], 50)
    assert table.to_polars()["balance"].to_list() == [8172250372899421259201, None]
    with pytest.raises(ValueError, match="closed"):
        index.status()
    with pytest.raises(OSError, match="read-only"):
        blockseek.open(tmp_path / "db", read_only=True).ingest(testdata / "chain")


def test_caveats_are_warnings(load, index):
    with pytest.warns(blockseek.Caveat, match="`balanse`"):
        load([{"block": 5, "address": A, "nonce": 1, "balanse": "1"}])
    with pytest.warns(blockseek.Caveat, match="begins at block 5"):
        index.history(A)
    with pytest.warns(blockseek.Caveat, match="begins at block 5"):
        index.seeks_at(A, [5, None, 4])
    with pytest.warns(blockseek.Caveat, match="EIP-55"):
        index.accounts_at(["0xAa" + A[4:]] * 3, 5)


def interrupted(work):
    """The signal comes from another thread, which needs the GIL to send it."""
    timer = threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT])
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        work()
    timer.join()


def test_ctrl_c_stops_an_ingest_that_would_never_end(index, tmp_path):
    pipe, lines = tmp_path / "pipe.jsonl", f'{{"block":1,"address":"{A}","nonce":1}}\n' * 100
    os.mkfifo(pipe)

    def feed():
        with pytest.raises(BrokenPipeError), pipe.open("w") as out:
            while True:
                out.write(lines)

    feeder = threading.Thread(target=feed, daemon=True)
    feeder.start()
    interrupted(lambda: index.ingest(pipe))
    feeder.join(60)
    assert not feeder.is_alive() and index.status()["head"] is None


def test_ctrl_c_ends_a_wait_for_another_writer_and_nothing_is_written(index, tmp_path, testdata):
    lock = os.open(tmp_path / "db", os.O_RDONLY)
    fcntl.flock(lock, fcntl.LOCK_EX)
    interrupted(lambda: index.ingest(testdata / "chain"))
    os.close(lock)
    time.sleep(0.5)
    assert index.ingest(testdata / "chain")["blocks"] == 101


def test_ctrl_c_stops_a_join(chain):
    times = polars.repeat("2024-01-02T00:00:00Z", 5_000_000, eager=True)
    interrupted(lambda: chain.accounts_at(A, times))
    assert len(chain.accounts_at(A, times.head(3))) == 3


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_gets_an_error_instead_of_hanging(chain):
    if (child := os.fork()) == 0:
        try:
            chain.accounts_at(A, range(100))
        except blockseek.Error as error:
            os._exit(7 if "spawn" in str(error) else 1)
        os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7
    assert chain.status()["head"] == 100
