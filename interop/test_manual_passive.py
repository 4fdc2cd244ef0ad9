"""The examples of docs/metrics.md, docs/marking.md and docs/captures.md."""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from box import install_key
from harness import IPPMD, ROOT, needs, run, wait_for
from namespaces import LINK
from results_model import entry, printed
from servers import dnsmasq
from shell import shell
from stamp_model import commit, text
from test_captures import UNKNOWN, connection, marked, write  # noqa: F401 (`write` is a fixture)

# A round trip of 32 + 10 ms, a handshake of 40 ms, and one retransmission.
OF_THE_CONNECTION = ["0.042000000", "0.040000000", "1"]


def values(output):
    """What stands under the name of each metric."""
    return re.findall(r"_RFC8912sec\w+\n +(.*)", output)


def first_words(output):
    return re.findall(r"^\S+", output, re.MULTILINE)


@pytest.fixture
def captures(write, tmp_path):  # noqa: F811
    """A folder with a TCP connection, and with marked packets at two points, of which one is lost."""
    needs("editcap")
    write("trace.pcap", connection())
    write("up.pcap", marked())
    write("down.pcap", marked(delay=5, lost=[25]))
    unknown = [(1000 * second + 500, UNKNOWN / bytes(50)) for second in range(5)]
    write("undecoded.pcap", marked(lost=[25]), unknown)
    shell(
        "for it in trace down; do editcap -F pcapng $it.pcap $it.pcapng; done; gzip -k trace.pcapng", tmp_path
    )
    return tmp_path


@pytest.mark.manual("docs/metrics.md")
def test_each_kind_of_metric_is_measured_from_the_shell(manual, hosts, captures):
    near, far = hosts
    commands = [manual.block("--metric 1,2 ")]
    commands += manual.block("--calibrate", {"--duration 60": "--duration 2"}).splitlines()
    with (
        far.running(IPPMD, "reflect", ready="862"),
        dnsmasq(far, "--host-record=example.net,192.0.2.9"),
        ThreadPoolExecutor(len(commands)) as pool,
    ):
        outputs = list(pool.map(lambda command: shell(command, captures, near.prefix), commands))
    first, one_way, dns, icmp, tcp, calibration = outputs
    assert first_words(first) == first_words(manual.block("TotalPkts"))
    for output, count in (first, 2), (one_way, 3), (icmp, 2):
        *delays, loss = map(float, values(output))
        assert len(delays) == count - 1 and min(delays) > 0 == loss, output
    assert "RTDNS_Active" in dns and "RLDNS_Active" in dns and "Priv_" not in dns
    assert values(tcp) == OF_THE_CONNECTION
    assert re.search(r"^calibration +true", calibration, re.MULTILINE) and float(*values(calibration)) > 0


@pytest.mark.manual("docs/captures.md")
def test_a_capture_is_read_compressed_and_from_a_pipe(manual, captures):
    output = shell(manual.block("trace.pcapng.gz", {"ssh router ": ""}), captures)
    assert values(output) == OF_THE_CONNECTION
    assert "1 of 30 packets were lost" in output


@pytest.mark.manual("docs/marking.md", "From captures", "Doubts about a capture")
def test_two_captures_are_compared(manual, captures):
    command = manual.block("marking compare")
    assert shell(command, captures) == manual.block("packets were lost")
    assert manual.block("No total loss") in shell(command.replace("down.pcapng", "undecoded.pcap"), captures)


@pytest.mark.manual("docs/marking.md", "A first measurement", "Watching from the shell")
def test_the_branch_measures_what_the_head_office_marks(manual, hosts, start_agent, key, tmp_path):
    needs("ping")
    near, far = hosts
    identity, host_key = tmp_path / "marking_ed25519", "ssh_host_ed25519_key.pub"
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", identity)

    def start(host, name, settings):
        (tmp_path / f"{name}.toml").write_text(settings)
        arguments = ["--listen", f"{host.ipv4}:830", "--settings", tmp_path / f"{name}.toml"]
        agent = start_agent(prefix=host.prefix, arguments=arguments)
        shutil.copy(agent.state_dir / host_key, tmp_path / f"{name}.pub")
        return agent

    head_office = start(near, "head-office", manual.block("[users.marking]"))
    branch = start(far, "branch", manual.block("[marking-peers.head-office]"))
    session = far.connect(branch)
    quicker = "<period>500</period><guard-band>200</guard-band>"
    changes = {"<interface>eth0": f"<interface>{LINK}", "<period>10000</period>": quicker}
    upstream = (ROOT / "examples/marking.xml").read_text()
    for old, new in changes.items():
        upstream = upstream.replace(old, new)
    commit(near.connect(head_office), upstream)
    commit(session, manual.block("<measurement>", changes))

    install_key(tmp_path, key)
    watch = manual.block("marking watch", {"--flow customer": "--flow customer --count 2"})
    with near.running("ping", "-q", "-i", "0.01", "-w", "120", "-Q", str(46 << 2), far.ipv4):
        wait_for(lambda: text(entry(session, "to-branch"), "health") == "ok", "a result")
        assert "to-branch" in printed(branch, "show")
        watched = shell(watch, tmp_path, far.prefix)
    assert watched.split()[:4] == ["block", "sent", "received", "lost"] and " of 2." in watched
