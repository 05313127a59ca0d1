"""These tests run on an installed wheel, from any folder."""

import json
import os
from pathlib import Path

import blockseek
import pytest

REPOSITORY = Path(__file__).parents[3]


@pytest.fixture(scope="session")
def testdata():
    return REPOSITORY / "testdata"


@pytest.fixture(scope="session")
def mainnet():
    folder = REPOSITORY.parent / "shared/data/mainnet"
    if not folder.exists() and "REQUIRE_SHARED" not in os.environ:
        pytest.skip("needs the shared data")
    return folder


@pytest.fixture
def index(tmp_path):
    with blockseek.open(tmp_path / "db", create=True) as index:
        yield index


@pytest.fixture
def chain(index, testdata):
    index.ingest(testdata / "chain")
    return index


@pytest.fixture
def tokens(index, testdata):
    index.ingest(testdata / "token/chain.jsonl")
    return index


@pytest.fixture
def load(index, tmp_path):
    """Ingests the lines of a native dump."""

    def load(lines, **options):
        path = tmp_path / "dump.jsonl"
        path.write_text("".join(json.dumps(line) + "\n" for line in lines))
        return index.ingest(path, **options)

    return load
