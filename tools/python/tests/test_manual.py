"""The manual's examples print what it shows."""

import doctest


def test_the_python_page(testdata, tmp_path, monkeypatch):
    (tmp_path / "testdata").symlink_to(testdata)
    monkeypatch.chdir(tmp_path)
    page = testdata.parent / "docs/python.md"
    failed, attempted = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert failed == 0 and attempted > 5
