"""A real Prometheus, and its HTTP API."""

import json
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

from harness import PATIENCE, needs, wait_for

HTTP = build_opener(ProxyHandler({}))


@dataclass
class Prometheus:
    process: subprocess.Popen
    address: str
    data: Path

    def query(self, expression: str) -> list[dict[str, str]]:
        """The labels of each series that it gives."""
        return [found["metric"] for found in self._post("query", query=expression)["result"]]

    def value(self, expression: str) -> float:
        """Of an expression that gives one series, or 0 if it gives none."""
        found = self._post("query", query=expression)["result"]
        assert len(found) <= 1, found
        return float(found[0]["value"][1]) if found else 0

    def own_metric(self, name: str) -> float:
        """The sum of its own series of that name, which it need not scrape."""
        lines = self._read("metrics").splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith((f"{name} ", f"{name}{{")))

    def write_block(self) -> Path:
        """All that it has in memory, in the form in which it keeps old samples."""
        (block,) = (self.data / "snapshots" / self._post("admin/tsdb/snapshot")["name"]).iterdir()
        return block

    def is_ready(self) -> bool:
        assert self.process.poll() is None, "Prometheus has ended"
        try:
            return bool(self._read("-/ready"))
        except OSError:
            return False

    def _post(self, path: str, **form: str) -> dict:
        return json.loads(self._read(f"api/v1/{path}", urlencode(form).encode()))["data"]

    def _read(self, path: str, body: bytes | None = None) -> str:
        with HTTP.open(f"http://{self.address}/{path}", body, PATIENCE) as reply:
            return reply.read().decode()


@contextmanager
def running_prometheus(folder: Path) -> Iterator[Prometheus]:
    """With the folder's prometheus.yml, in this thread's network namespace."""
    needs("prometheus")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={address}"]
    flags += ["--web.enable-admin-api", "--log.level=warn"]
    with subprocess.Popen(["prometheus", *flags], cwd=folder) as process:
        try:
            prometheus = Prometheus(process, address, folder / "data")
            wait_for(prometheus.is_ready, "Prometheus")
            yield prometheus
        finally:
            process.terminate()
