"""What is in examples/ works as it stands, but for its port numbers."""

import os
import re
import sys

import pytest
from lxml import etree

from harness import IPPMD, ROOT, USER, lint, run
from loopback import Loopback, free_udp_ports


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.xml")), ids=lambda path: path.name)
def test_a_configuration_is_valid(example):
    run(IPPMD, "validate", example)
    root = etree.parse(example).getroot()
    lint(root.iterchildren("*") if etree.QName(root).localname == "config" else [root], "config")


def test_the_script_measures_the_example_reflector_and_tidies_up(start_agent, tmp_path):
    loopback = Loopback()
    (tmp_path / "init.xml").write_text(loopback.file)
    agent = start_agent(arguments=["--init", tmp_path / "init.xml"])
    (tmp_path / ".ssh").mkdir()
    (tmp_path / ".ssh/known_hosts").write_text(run("ssh-keyscan", "-p", str(agent.port), "127.0.0.1"))

    with agent.connect() as session:
        loopback.assert_running(session)
        before = session.get_config("running").data_ele
        output = run(
            sys.executable,
            ROOT / "examples/measure.py",
            f"--port={agent.port}",
            f"--user={USER}",
            f"--key={agent.key}",
            f"--sender-port={free_udp_ports(1)[0]}",
            f"--reflector-port={loopback.reflector_port}",
            env={**os.environ, "HOME": str(tmp_path), "SSH_AUTH_SOCK": ""},
        )
        assert etree.tostring(session.get_config("running").data_ele[0]) == etree.tostring(before[0])

    assert output.startswith("20 sent, 20 answered\n"), output
    delay = {name: float(value) for name, value in re.findall(r"round trip (\w+): (\S+) µs", output)}
    assert 0 < delay["min"] <= delay["avg"] <= delay["max"]
