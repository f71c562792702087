"""The manual against the code."""

import re
from pathlib import Path

from controller.rules.profile import Right

HERE = Path(__file__).parent
DOCS = HERE.parents[2] / "docs"


def test_conformance_names_tests_that_exist() -> None:
    section = (DOCS / "conformance.md").read_text().partition("## Call control")[2].partition("\n## ")[0]
    named = re.findall(r"`(\w+)::(\w+)`", section)
    assert len(named) > 50
    assert [name for file, name in named if f"def test_{name}(" not in (HERE / f"test_{file}.py").read_text()] == []


def test_profile_page_names_every_right() -> None:
    page = (DOCS / "profile.md").read_text()
    assert [right for right in Right if f"`{right}`" not in page] == []
