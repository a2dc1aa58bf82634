"""Programs that were written against release 0.1, stored here as they were then, still run."""

import re
import runpy
from pathlib import Path

import pytest

STORED = Path(__file__).parent / "stored" / "release_0_1"


def test_its_example_sensor():
    assert runpy.run_path(str(STORED / "position_sensor.py"))["main"]() < 0.3


@pytest.mark.parametrize(
    "code",
    re.findall(r"```python\n(.*?)```", (STORED / "python.md").read_text(), re.DOTALL),
    ids=len,
)
def test_the_snippets_of_its_manual(tmp_path, monkeypatch, capsys, code):
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert capsys.readouterr().out == code.rpartition("# ")[2]
