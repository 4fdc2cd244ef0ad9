"""The code blocks of the README and docs/, for the tests that run them.

A test says which it runs with `@pytest.mark.manual(PAGE, HEADING...)`, and gets them from the fixture
`manual`. It fails if it leaves one untaken, and `test_manual.py` fails if a block has no test.
"""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from harness import IPPMD, ROOT, run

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


def shell_environment(folder: Path) -> dict[str, str]:
    """That of a reader whose home is `folder`, and whose `ippmd` is the one under test."""
    return {**os.environ, "HOME": str(folder), "PATH": f"{IPPMD.parent}{os.pathsep}{os.environ['PATH']}"}


def shell(script: str, folder: Path, prefix: Sequence[str] = ()) -> str:
    """Runs commands that must all succeed, in `folder`, and returns what they printed."""
    return run(
        *prefix, "bash", "-e", "-o", "pipefail", "-c", script, cwd=folder, env=shell_environment(folder)
    )


def assert_shows(shown: str, printed: str) -> None:
    """Fails unless each line of an output in the manual is in what was really printed.

    Numbers may differ, a table may leave out columns, and `...` stands for any text.
    """

    def cells(line: str) -> list[str]:
        return re.split(r" {2,}", re.sub(r"\d+(\.\d+)?( [nµm]s)?", "0", line.strip()))

    def fits(wanted: list[str], line: str) -> bool:
        rest = iter(cells(line))
        patterns = (".*".join(map(re.escape, cell.split("..."))) for cell in wanted)
        return all(any(re.fullmatch(pattern, cell) for cell in rest) for pattern in patterns)

    for line in filter(str.strip, shown.splitlines()):
        assert any(fits(cells(line), it) for it in printed.splitlines()), f"{line!r} is not in\n{printed}"
