"""Pages as Chromium has them once their scripts have run."""

import os
import subprocess
from pathlib import Path

import lxml.html

from harness import PATIENCE


def browse(url: str, profile: Path) -> lxml.html.HtmlElement:
    """`profile` is a folder for the browser's own files."""
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update"
    flags += " disable-sync no-proxy-server ignore-certificate-errors virtual-time-budget=3000 dump-dom"
    flags += " no-sandbox" if os.geteuid() == 0 else ""
    no_names = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    command = [
        "chromium",
        *(f"--{flag}" for flag in flags.split()),
        no_names,
        f"--user-data-dir={profile}",
        url,
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE)
    return lxml.html.fromstring(done.stdout)
