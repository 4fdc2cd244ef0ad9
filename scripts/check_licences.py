"""Fails if a crate that goes into ippmd is offered under no licence that firmware may take."""

import re
import subprocess
import sys

ALLOWED = {
    "0BSD",
    "Apache-2.0",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "ISC",
    "MIT",
    "Unicode-3.0",
    "Zlib",
    # Its terms cover only the crate's own files, which we do not change.
    "MPL-2.0",
    "MPL-2.0+",
}


def is_allowed(expression: str) -> bool:
    """Evaluates an SPDX expression, innermost brackets first. An exception only grants more."""
    expression = re.sub(r" WITH \S+?(?=[ )]|$)", "", expression.replace("/", " OR "))
    while inner := re.search(r"\(([^()]*)\)", expression):
        expression = expression.replace(inner[0], "MIT" if is_allowed(inner[1]) else "refused")
    choices = expression.split(" OR ")
    return any(all(name.strip() in ALLOWED for name in choice.split(" AND ")) for choice in choices)


def main() -> int:
    tree = ["cargo", "tree", "--locked", "--all-features", "--edges=normal,build", "--prefix=none"]
    lines = subprocess.run([*tree, "--format={p}|{l}|"], stdout=subprocess.PIPE, text=True, check=True).stdout
    crates = {tuple(line.split("|")[:2]) for line in lines.splitlines()}
    refused = sorted(
        f"{crate}: {licence or 'no licence'}" for crate, licence in crates if not is_allowed(licence)
    )
    print("\n".join(refused) or f"The licences of {len(crates)} crates are allowed.")
    return 1 if refused else 0


if __name__ == "__main__":
    sys.exit(main())
