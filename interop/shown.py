"""Compares an output that the manual shows with the real one."""

import re


def assert_shows(shown: str, printed: str, *, abridged: bool = False) -> None:
    """Fails unless each line of `shown` is in what was really printed.

    Numbers and spacing may differ, and `...` or `…` stands for any text. An `abridged` table leaves out
    columns.
    """

    def cells(line: str) -> list[str]:
        line = re.sub(r"\d+(\.\d+)?( [nµm]s)?", "0", line.strip())
        return re.split(r" {2,}", line) if abridged else [" ".join(line.split())]

    def fits(wanted: list[str], line: str) -> bool:
        rest = iter(cells(line))
        patterns = (".*".join(map(re.escape, re.split(r"\.\.\.|…", cell))) for cell in wanted)
        return all(any(re.fullmatch(pattern, cell) for cell in rest) for pattern in patterns)

    for line in filter(str.strip, shown.splitlines()):
        assert any(fits(cells(line), it) for it in printed.splitlines()), f"{line!r} is not in\n{printed}"
