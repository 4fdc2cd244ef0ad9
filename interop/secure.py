"""Certificates made by openssl, and curl as a RESTCONF client."""

import json
import re
import ssl
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from ncclient import manager

from harness import PATIENCE, Agent, run

JSON = "application/yang-data+json"
XML = "application/yang-data+xml"


class Authority:
    """A certificate authority in a folder, with a certificate for agents on loopback."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.certificate, self.key = self._make("ca", "/CN=authority")
        self.server = self.issue("server", "IP:127.0.0.1,DNS:localhost")

    def issue(self, name: str, alternative: str = "") -> tuple[Path, Path]:
        """A certificate whose common name is `name`, and its key."""
        options = ["-CA", self.certificate, "-CAkey", self.key, "-addext", "basicConstraints=CA:FALSE"]
        options += ["-addext", f"subjectAltName={alternative}"] if alternative else []
        return self._make(name, f"/O=lab/CN={name}", *options)

    def ending(self, certificate: Path, end: datetime) -> bytes:
        """The same certificate from 2020 until `end`, which not every version of openssl can make."""
        valid = x509.load_pem_x509_certificate(certificate.read_bytes())
        start, extensions = datetime(2020, 1, 1, tzinfo=UTC), list(valid.extensions)
        builder = x509.CertificateBuilder(
            valid.issuer, valid.subject, valid.public_key(), 1, start, end, extensions
        )
        key = serialization.load_pem_private_key(self.key.read_bytes(), None)
        return builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)

    def connect(self, agent: Agent, client: tuple[Path, Path]) -> manager.Manager:
        """An ncclient session over TLS."""
        certificate, key = map(str, client)
        files = dict(certfile=certificate, keyfile=key, ca_certs=str(self.certificate))
        port = port_of(agent, "TLS")
        return manager.connect_tls(
            host="127.0.0.1", port=port, protocol=ssl.PROTOCOL_TLS_CLIENT, timeout=PATIENCE, **files
        )

    def settings(self, rules: str = "[[tls.cert-to-name]]\nmap-type = 'common-name'") -> str:
        """The `[tls]` table of an agent that trusts this authority."""
        certificate, key = self.server
        files = f"certificate = '{certificate}'\nkey = '{key}'\nclient-ca = '{self.certificate}'"
        return f"[tls]\n{files}\n{rules}\n"

    def context(self, client: tuple[Path, Path] | None) -> ssl.SSLContext:
        """What a client needs to check an agent, and to show it a certificate."""
        context = ssl.create_default_context(cafile=self.certificate)
        if client:
            context.load_cert_chain(*client)
        return context

    def _make(self, name: str, subject: str, *options: str | Path) -> tuple[Path, Path]:
        certificate, key = self.folder / f"{name}.crt", self.folder / f"{name}.key"
        words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365"
        run("openssl", *words.split(), "-subj", subject, "-out", certificate, "-keyout", key, *options)
        return certificate, key


def port_of(agent: Agent, protocol: str) -> int:
    """Where the ready line, or the latest reload, says that `protocol` listens."""
    return int(re.search(rf"{protocol} on 127\.0\.0\.1:(\d+)", agent.ready)[1])


@dataclass
class Reply:
    status: int
    headers: dict[str, str]
    text: str

    @property
    def json(self) -> dict:
        assert self.headers["content-type"] == JSON
        return json.loads(self.text)

    @property
    def error(self) -> dict:
        (error,) = self.json["ietf-restconf:errors"]["error"]
        return error

    @property
    def refusal(self) -> tuple[int, str]:
        return self.status, self.error["error-tag"]


class Curl:
    """Makes requests below `/restconf`, each with the curl options in `login`."""

    def __init__(self, agent: Agent, authority: Authority, *login: str | Path) -> None:
        self.origin = f"https://127.0.0.1:{port_of(agent, 'RESTCONF')}"
        self.command = ["curl", "-q", "-sS", "--globoff", "--noproxy", "*", "--max-time", str(PATIENCE)]
        self.command += ["--cacert", authority.certificate, *login]

    @classmethod
    def with_certificate(cls, agent: Agent, authority: Authority, user: str) -> "Curl":
        certificate, key = authority.issue(user)
        return cls(agent, authority, "--cert", certificate, "--key", key)

    def __call__(self, method: str, path: str, body: dict | str | None = None, **headers: str) -> Reply:
        """A `dict` is sent as JSON, and a `str` as XML. An underscore in a header's name is a hyphen."""
        options = ["--head"] if method == "HEAD" else ["--include", "--request", method]
        if body is not None:
            headers = {"content_type": JSON if isinstance(body, dict) else XML, "expect": ""} | headers
            options += ["--data-binary", "@-"]
        for name, value in headers.items():
            options += ["--header", f"{name.replace('_', '-')}: {value}"]
        url = self.origin + (path if path.startswith("/") else f"/restconf/{path}")
        sent = json.dumps(body) if isinstance(body, dict) else body or ""
        head, _, text = run(*self.command, *options, url, stdin=sent).partition("\n\n")
        status, *fields = head.splitlines()
        return Reply(int(status.split()[1]), dict(field.split(": ", 1) for field in fields), text)

    def get(self, path: str) -> dict:
        """The JSON of a resource that must exist."""
        reply = self("GET", path)
        assert reply.status == 200, reply
        return reply.json


@contextmanager
def follow(curl: Curl, url: str) -> Iterator[Iterator[str]]:
    """Gives the data of each event as it comes."""
    command = [*curl.command, "--no-buffer", "--header", "Accept: text/event-stream", url]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:

        def events() -> Iterator[str]:
            data = []
            for line in process.stdout:
                if line.startswith("data: "):
                    data.append(line.removeprefix("data: "))
                elif data:
                    yield "".join(data)
                    data.clear()

        try:
            assert process.stdout.readline() == ":\n"
            yield events()
        finally:
            process.terminate()
