"""`/lmap`, and `ippmd collect` behind a relay that keeps each report."""

import http.client
import http.server
import json
import ssl
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness import IPPMD, PATIENCE, run

OPERATION = "/operations/ietf-lmap-report:report"


class Collector:
    def __init__(self, folder: Path) -> None:
        self.results_folder, self.pem = folder / "results", folder / "collector.pem"
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", "-"]
        names = ["-subj", "/CN=collector", "-addext", "subjectAltName=IP:127.0.0.1"]
        made = run(
            "openssl", "req", "-x509", "-days", "365", *key, *names, "-addext", "basicConstraints=CA:FALSE"
        )
        self.pem.write_text(made[made.index("-----BEGIN") :])
        self.start()

    def start(self) -> None:
        options = ["--listen", "127.0.0.1:0", "--certificate", self.pem, "--trust-anyone"]
        command = [IPPMD, "collect", self.results_folder, *options]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        with self.process.stdout as output:
            self.port = int(output.readline().rpartition(":")[2])

    def stop(self) -> None:
        self.port = None
        self.process.terminate()
        assert self.process.wait(PATIENCE) == 0

    def results(self) -> list[dict]:
        exported = run(IPPMD, "collect", self.results_folder, "--export", "jsonl")
        return [json.loads(line) for line in exported.splitlines()]


class Relay(http.server.ThreadingHTTPServer):
    """Keeps every report, has its root elsewhere, and can withhold answers or refuse a large report."""

    def __init__(self, collector: Collector) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.collector, self.reports, self.unanswered = collector, [], 0
        self.answering, self.limit = True, 1 << 30
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(collector.pem)
        self.socket = context.wrap_socket(self.socket, server_side=True)
        url = f"https://127.0.0.1:{self.server_port}"
        self.settings = f"[lmap.channels.relay]\nurl = '{url}'\nca = '{collector.pem}'\n"

    def forward(self, body: bytes, media_type: str) -> int | None:
        """The collector's status, or None while it is down."""
        context = ssl.create_default_context(cafile=self.collector.pem)
        if (port := self.collector.port) is None:
            return None
        connection = http.client.HTTPSConnection("127.0.0.1", port, context=context, timeout=PATIENCE)
        try:
            connection.request("POST", f"/restconf{OPERATION}", body, {"Content-Type": media_type})
            return connection.getresponse().status
        except (OSError, http.client.HTTPException):
            return None
        finally:
            connection.close()


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.answer(200, b"<XRD><Link rel='restconf' href='/elsewhere'/></XRD>")

    def do_POST(self) -> None:
        relay, length = self.server, int(self.headers["Content-Length"])
        body, answering = self.rfile.read(length), self.server.answering
        if self.path != f"/elsewhere{OPERATION}" or len(body) < length:
            return self.answer(404)
        if length > relay.limit:
            return self.answer(413)
        relay.reports.append(body.decode())
        status = relay.forward(body, self.headers["Content-Type"])
        if answering and status:
            return self.answer(status)
        relay.unanswered += 1
        return None

    def answer(self, status: int, body: bytes = b"") -> None:
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def relayed_collector(folder: Path) -> Iterator[Relay]:
    relay = Relay(Collector(folder))
    threading.Thread(target=relay.serve_forever, daemon=True).start()
    yield relay
    relay.shutdown()
    relay.server_close()
    relay.collector.stop()


def lmap(content: str) -> str:
    return f"<lmap xmlns='urn:ietf:params:xml:ns:yang:ietf-lmap-control'>{content}</lmap>"
