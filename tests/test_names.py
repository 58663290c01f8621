"""A reader who meets a class's name needs no import to know which it is."""

import re
from collections import Counter
from pathlib import Path

PACKAGES = ("protocol", "runtime", "edge", "controller", "simulator", "feederflex")


def test_no_two_classes_share_a_name():
    root = Path(__file__).parents[1]
    sources = (path.read_text() for each in PACKAGES for path in (root / each).rglob("*.py"))
    names = Counter(name for text in sources for name in re.findall(r"^class (\w+)", text, re.M))
    assert names["Controller"] == 1
    assert [name for name, count in names.items() if count > 1] == []
