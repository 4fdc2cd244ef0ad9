"""The C libraries, installed as a vendor would have them."""

import os
import re
from pathlib import Path

from harness import IPPMD, ROOT, run
from loopback import Loopback

ARCHIVE = Path(os.environ.get("IPPMD_ARCHIVE") or IPPMD.parent / "examples/libc_archive.a")
REFUSAL = "are of different address families"


class CLibrary:
    def __init__(self, prefix: Path) -> None:
        run(ROOT / "packaging/install-c", ARCHIVE, prefix)
        self.folder = prefix / "lib"

    def build(self, source: str, program: Path, *flags: str, beside: str = "", static: bool = False) -> Path:
        """Compiles a program with what pkg-config gives for ippmd, and for the packages `beside` it."""
        folders = [str(self.folder / "pkgconfig"), os.environ.get("PKG_CONFIG_PATH", "")]
        environment = {**os.environ, "PKG_CONFIG_PATH": os.pathsep.join(folders)}
        ask = ["pkg-config", "--cflags", "--libs", *["--static"] * static, "ippmd", *beside.split()]
        found = run(*ask, env=environment).split()
        found += [f"-Wl,-rpath,{flag[2:]}" for flag in found if flag.startswith("-L")]
        found = ["-l:libippmd.a" if static and flag == "-lippmd" else flag for flag in found]
        run("cc", "-g", "-Wall", "-Wextra", "-Werror", *flags, ROOT / source, *found, "-o", program)
        return program


def settings(state_dir: Path) -> str:
    return f"state-dir = '{state_dir}'\nnetconf.enabled = false"


def configurations() -> tuple[str, str]:
    """A test with a result each second, and one that is valid YANG and that ippmd refuses with `REFUSAL`."""
    good = re.sub(r"(?<=<measurement-interval>)\d+", "1", Loopback().xml)
    return good, good.replace("<sender-ip>127.0.0.1", "<sender-ip>::1")
