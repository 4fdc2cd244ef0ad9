"""Runs the manual's commands as a reader would: in bash, to their end or in a terminal of their own."""

import os
import re
import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import NamedTemporaryFile

from harness import IPPMD, PATIENCE, ROOT, needs, run, wait_for

BASH = ["bash", "-e", "-o", "pipefail", "-c"]
PATH = f"{IPPMD.parent}{os.pathsep}{os.environ['PATH']}"
# Seconds between two looks, where each look starts a process.
SLOWLY = 0.3


@dataclass
class Terminal:
    """A script that goes on running. Its input stays open."""

    process: subprocess.Popen
    _output: Path

    def printed(self) -> str:
        """Its standard output so far. pytest shows its errors if the test fails."""
        return self._output.read_text()

    def await_match(self, pattern: str) -> str:
        """Waits until its output has a match, and returns that."""

        def found() -> re.Match | None:
            has_ended = self.process.poll() is not None
            match = re.search(pattern, self.printed(), re.MULTILINE)
            assert match or not has_ended, f"the script ended without {pattern!r}:\n{self.printed()}"
            return match

        return wait_for(found, repr(pattern))[0]

    def await_text(self, text: str) -> None:
        self.await_match(re.escape(text))

    def first_line(self) -> str:
        return self.await_match(r"\A.*\n")


def shell(script: str, folder: Path, prefix: Sequence[str] = ()) -> str:
    """Runs commands that must all succeed, with `folder` as the home, and returns what they printed."""
    return run(*prefix, *BASH, script, cwd=folder, env=_environment(folder))


@contextmanager
def terminal(script: str, folder: Path, prefix: Sequence[str] = (), ready: str = "") -> Iterator[Terminal]:
    """As `shell`, for commands that go on, once they have printed `ready`. They get SIGTERM at the end."""
    options = dict(cwd=folder, env=_environment(folder), stdin=subprocess.PIPE, start_new_session=True)
    with (
        NamedTemporaryFile() as output,
        subprocess.Popen([*prefix, *BASH, script], stdout=output, **options) as process,
    ):
        started = Terminal(process, Path(output.name))
        try:
            started.await_text(ready)
            yield started
        finally:
            print(started.printed())  # pytest shows this only if the test failed
            _end_group(process)


def dry_run(script: str) -> str:
    """What its `make` commands would do in the source tree. To do it would take minutes."""
    needs("make")
    return run(*BASH, f'make() {{ command make --dry-run "$@"; }}\n{script}', cwd=ROOT)


def _environment(home: Path) -> dict[str, str]:
    """With the `ippmd` under test, and without the proxies and the SSH agent of whoever runs the tests."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.lower().endswith("_proxy") and name != "SSH_AUTH_SOCK"
    }
    rust = {"CARGO_HOME": str(Path.home() / ".cargo"), "RUSTUP_HOME": str(Path.home() / ".rustup")}
    return {**rust, **kept, "HOME": str(home), "PATH": PATH}


def _end_group(leader: subprocess.Popen) -> None:
    with suppress(ProcessLookupError):
        os.killpg(leader.pid, signal.SIGTERM)
    try:
        leader.wait(PATIENCE)
    except subprocess.TimeoutExpired:
        os.killpg(leader.pid, signal.SIGKILL)
        raise
