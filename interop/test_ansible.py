"""The play in examples/ansible, run by Ansible itself, and then undone from the commit history."""

import re
import select

import pytest
from lxml import etree
from ncclient.xml_ import to_ele

from harness import ROOT, log_in, needs, wait_for
from results_model import RESULTS
from shown import assert_shows
from stamp_model import commit, sender, text
from system_model import new_key

COMMITS = "urn:ippmd:yang:ippmd-commits"


def labels(session):
    """Of each test."""
    tests = session.get(("subtree", f'<tests xmlns="{RESULTS}"/>')).data_ele.iterfind("*/{*}test")
    return {
        text(test, "id"): {text(it, "name"): text(it, "value") for it in test.iterfind("{*}label")}
        for test in tests
    }


def commits(session):
    return session.get(("subtree", f'<commits xmlns="{COMMITS}"/>')).data_ele.findall("*/{*}commit")


def sequence_number(far_end):
    return int.from_bytes(far_end.recv(2000)[:4])


@pytest.mark.manual("docs/clients.md", "Ansible")
def test_the_play_is_idempotent_and_can_be_rolled_back(start_agent, manual, box, key, tmp_path):
    needs("ansible-playbook")
    host = box.host
    agent = start_agent(
        prefix=host.prefix,
        listen="127.0.0.1:8300",
        settings=manual.block("indent"),
        arguments=["--init", ROOT / "examples/loopback.xml"],
    )
    session = host.connect(agent)
    box.run("ssh-keyscan -p 8300 127.0.0.1 >~/.ssh/known_hosts")
    users_key = new_key(tmp_path / "noc")

    def play():
        command = manual.block("ansible-playbook", {"--diff": f"--diff -e user_key_file={users_key}.pub"})
        return box.run(f"LC_ALL=C.UTF-8 ANSIBLE_NOCOLOR=1 {command}")

    # A test that restarts numbers its probes from 0 again.
    far_end = host.udp_socket("127.0.0.1", 8621)
    ends = dict(
        sender_ip="127.0.0.1", sender_udp_port=50002, reflector_ip="127.0.0.1", reflector_udp_port=8621
    )
    commit(session, sender(session_id=2, number_of_packets="forever", interval=200_000, **ends))
    numbers = [sequence_number(far_end), sequence_number(far_end)]
    configuration = etree.tostring(session.get_config("running").data_ele)
    earlier = len(commits(session))

    output = play()
    assert "changed=1" in output and "failed=0" in output, output
    assert_shows(manual.block("changed=1", {"failed=0": "failed=0 …"}), output)
    added = [line[1:].strip() for line in output.splitlines() if re.match(r"\+ ", line)]
    assert added.count("<test-session>") == 100 and "<name>noc</name>" in added, output
    assert max(map(len, added)) < 100 and not re.search(r"^- ", output, re.MULTILINE), output
    expected = {str(1000 + n): {"circuit": f"c-{n}", "site": "lab"} for n in range(1, 101)}
    assert labels(session) == {"1": {"site": "lab"}, "2": {}} | expected
    with host.entered():
        added_user = log_in(users_key, "noc", host=agent.address, port=agent.port)

    output = play()
    assert "changed=0" in output and "failed=0" in output and "@@" not in output, output

    (entry,) = commits(session)[earlier:]
    assert (text(entry, "user"), text(entry, "transport")) == ("admin", "ssh")
    number = int(text(entry, "id"))
    request = f'<get-commit-difference xmlns="{COMMITS}"><id>{number}</id></get-commit-difference>'
    difference = session.dispatch(to_ele(request)).xml
    assert "noc" in difference and "c-100" in difference
    session.dispatch(to_ele(f'<rollback xmlns="{COMMITS}"><id>{number - 1}</id></rollback>'))
    assert etree.tostring(session.get_config("running").data_ele) == configuration
    assert set(labels(session)) == {"1", "2"}
    wait_for(lambda: not added_user.connected, "the end of the added user's session")

    with far_end:
        while select.select([far_end], [], [], 0)[0]:
            numbers.append(sequence_number(far_end))
        numbers.append(sequence_number(far_end))
        assert numbers == sorted(set(numbers))
        commit(session, sender(session_id=2, number_of_packets="forever", interval=10_000, **ends))
        wait_for(lambda: sequence_number(far_end) == 0, "an edit of the test itself to restart it")
