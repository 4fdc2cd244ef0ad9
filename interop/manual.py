"""The code blocks of the README and docs/, for the tests that run them.

A test says which it runs with `@pytest.mark.manual(PAGE, HEADING...)`, and gets them from the fixture
`manual`. It fails if it leaves one untaken, and `test_manual.py` fails if a block has no test.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from harness import ROOT

# Blocks in these languages show what comes out. All others are commands, configuration or code.
OUTPUTS = ("text", "csv")


@dataclass(frozen=True)
class Block:
    page: str
    line: int
    # The nearest heading above it.
    heading: str
    language: str
    text: str

    def __str__(self) -> str:
        return f"{self.page}:{self.line} ({self.heading})"


class Manual:
    """The blocks of a page that stand directly under `headings`, or all of them if there are none."""

    def __init__(self, page: str, *headings: str) -> None:
        self.blocks = [block for block in blocks_of(page) if not headings or block.heading in headings]
        self.untaken = {block for block in self.blocks if block.language not in OUTPUTS}

    def block(self, containing: str, replace: Mapping[str, object] | None = None) -> str:
        """The one block that has this text. `replace` is for what cannot be as written, such as a host."""
        found = [block for block in self.blocks if containing in block.text]
        assert len(found) == 1, f"{containing!r} is in {len(found)} blocks: {', '.join(map(str, found))}"
        self.untaken.discard(found[0])
        text = found[0].text
        for old, new in (replace or {}).items():
            assert old in text, f"{found[0]} does not have {old!r}"
            text = text.replace(old, str(new))
        return text


def pages() -> list[str]:
    return ["README.md", *sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("docs/**/*.md"))]


def blocks_of(page: str) -> list[Block]:
    text, blocks, heading = (ROOT / page).read_text(), [], ""
    for found in re.finditer(r"^#+ ([^\n]*)|^```([\w-]*)\n(.*?)^```$", text, re.MULTILINE | re.DOTALL):
        if found[1]:
            heading = found[1]
        else:
            blocks.append(Block(page, text.count("\n", 0, found.start()) + 1, heading, found[2], found[3]))
    return blocks
