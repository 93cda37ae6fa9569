"""Runs docs/python.md. A `text` block is what the code before it prints."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pytest

from conftest import ROOT

BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.S)


def words(picture: Path) -> list[str]:
    return sorted(text.text or "" for text in ElementTree.parse(picture).findall(".//{*}text"))


def test_two_data_frames_become_a_picture(capsys: pytest.CaptureFixture[str]) -> None:
    names: dict[str, Any] = {}
    for code, expected in BLOCK.findall((ROOT / "docs/python.md").read_text("utf-8")):
        exec(code, names)
        assert capsys.readouterr().out == expected
    for picture in (Path("cities.svg"), ROOT / "docs/cities.svg"):
        assert {"Lyon", "Oslo", "Rome"} <= set(words(picture))
