"""Where the manual's examples for integrators run: a home with the source tree, in a network namespace."""

import os
import re
import shutil
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from harness import ROOT
from manual import shell, shell_environment
from namespaces import Host, unjoined

LINKED = ".cargo Cargo.lock Cargo.toml Makefile benches build interop modules packaging schemas scripts src"


class Workbench:
    """Scripts start in the home, which has the administrator's key and a `source_tree` called `ippmd`."""

    def __init__(self, home: Path, key: Path, host: Host) -> None:
        self.home, self.host, self.tree = home, host, home / "ippmd"
        self.prefix = [*host.prefix, "env", "SSH_AUTH_SOCK=", "no_proxy=*"]
        for name, folder in ("CARGO_HOME", ".cargo"), ("RUSTUP_HOME", ".rustup"):
            self.prefix.append(f"{name}={os.environ.get(name) or Path.home() / folder}")
        install_key(home, key)
        source_tree(self.tree)

    def run(self, script: str, folder: str = "ippmd") -> str:
        return shell(f"cd {folder}\n{script}", self.home, self.prefix)

    @contextmanager
    def started(self, script: str, folder: str = "ippmd") -> Iterator[subprocess.Popen]:
        """For a script whose last command goes on running. All of it gets SIGTERM at the end."""
        with subprocess.Popen(
            [*self.prefix, "bash", "-e", "-o", "pipefail", "-c", script],
            cwd=self.home / folder,
            env=shell_environment(self.home),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as process:
            try:
                yield process
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGTERM)


@contextmanager
def workbench(home: Path, key: Path) -> Iterator[Workbench]:
    with unjoined(1) as (host,):
        yield Workbench(home, key, host)


def install_key(home: Path, key: Path) -> None:
    (home / ".ssh").mkdir()
    for suffix in "", ".pub":
        shutil.copy(f"{key}{suffix}", home / f".ssh/id_ed25519{suffix}")


def source_tree(folder: Path) -> None:
    """Its examples are copies, and loopback.xml has a result each second instead of every ten."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    for name in LINKED.split():
        (folder / name).symlink_to(ROOT / name)
    loopback = folder / "examples/loopback.xml"
    loopback.write_text(re.sub(r"(?<=<measurement-interval>)\d+", "1", loopback.read_text()))


def assert_shown(shown: str, output: str) -> None:
    """Fails unless `output` has each line of `shown`, but for numbers, spacing and what follows a `…`."""

    def form(line: str) -> str:
        return " ".join(re.sub(r"\d[\d.]*", "0", line).split())

    lines = [form(line) for line in output.splitlines()]
    for line in shown.splitlines():
        start, cut, _ = form(line).partition("…")
        assert any(it.startswith(start.strip()) if cut else it == start for it in lines), f"{line}\n{output}"
