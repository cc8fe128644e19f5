import importlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.properties import SEARCH, examples


@pytest.mark.skipif(SEARCH, reason="a search draws afresh")
def test_examples_do_not_depend_on_what_is_imported(monkeypatch, tmp_path):
    drawn = []

    @examples(300)
    @given(st.integers(0, 10**9))
    def draw(number):
        drawn.append(number)

    draw()
    before, drawn[:] = drawn[:], []
    (tmp_path / "many_constants.py").write_text(f"NUMBERS = {list(range(700_000, 700_500))}")
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("many_constants")
    draw()
    assert drawn == before
