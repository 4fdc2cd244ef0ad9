"""`ippmd config`, as an operator uses it."""

import json
import os
import pty
import re
import subprocess
from pathlib import Path

import pytest
from ncclient.operations import RPCError

from commits_model import config
from harness import IPPMD, PATIENCE, ROOT, run
from lab_model import WITH_LAB, hiding, lab, motto, port
from stamp_model import commit

ODD = lab(
    "<motto> two\nlines ]]&gt; &#x9b;&#13;</motto><resolver>x</resolver><resolver>y</resolver>"
    + port("a/b", "<medium>fibre</medium><password>hunter2</password><dhcp/>")
    + "<notes><any xmlns='urn:x'><thing>1</thing></any></notes>"
)


@pytest.fixture
def agent(start_agent, key):
    return start_agent(settings=f"[users.ops]\nauthorized-keys = '{key}.pub'", arguments=WITH_LAB)


@pytest.fixture
def file(tmp_path):
    def write(content, name="file.xml", encoding="utf-8"):
        (tmp_path / name).write_text(content, encoding=encoding)
        return tmp_path / name

    return write


def by_ssh(agent, user):
    known = agent.state_dir.parent / "known_hosts"
    known.write_text(
        f"[127.0.0.1]:{agent.port} {run('ssh-keygen', '-yf', agent.state_dir / 'ssh_host_rsa_key')}"
    )
    return ["--ssh", f"{user}@127.0.0.1:{agent.port}", "-i", agent.key, "--known-hosts", known]


def commits(agent):
    return json.loads(config(agent, "history", "--json"))


def test_load_diff_history_and_rollback(agent, file):
    first = file(lab("<motto>old one</motto>" + port("1", "<speed>10</speed>") + "<resolver>x</resolver>"))
    config(agent, "load", first)
    second = file(
        lab("<motto>new</motto><resolver>x</resolver><resolver>y</resolver>" + port("2")), "second.xml"
    )
    difference = """\
/lab:lab
- port=1
-   name 1
-   speed 10
- motto "old one"
+ motto new
+ resolver=y  (after resolver=x)
+ port=2
+   name 2
"""
    assert config(agent, "load", "--dry-run", second) == config(agent, "diff", second) == difference
    assert len(commits(agent)) == 1
    loaded = config(agent, "load", second, "-m", "a\nreason", where=by_ssh(agent, "admin"))
    assert loaded == difference + "Committed as commit 2.\n"
    assert config(agent, "load", second) == "Nothing has changed.\n"
    assert (
        config(agent, "diff") == config(agent, "diff", "2") == config(agent, "diff", "1", "2") == difference
    )
    assert re.search(r"\n 2  \S+Z  admin +ssh +127.0.0.1  a\\nreason\n", config(agent, "history"))
    assert commits(agent)[0]["transport"] == "local"

    back = config(agent, "rollback", "1", "--dry-run")
    assert config(agent, "rollback", "1") == back + "Committed as commit 3.\n"
    assert config(agent, "diff", first) == "There is no difference.\n"
    config(agent, "load", "--merge", file(lab(port("3"))))
    assert config(agent, "show").count("<port>") == 2
    assert "the latest is 4" in config(agent, "rollback", "9", status=1)


def test_what_show_prints_loads_unchanged(agent, session, file):
    commit(session, ODD)
    shown = config(agent, "show")
    assert "\x9b" not in shown and "\n    <port>\n      <name>a/b</name>\n" in shown
    assert config(agent, "load", file(shown)) == "Nothing has changed.\n"
    assert "hunter2" not in config(agent, "diff") and "\x9b" not in config(agent, "diff")
    changed = config(agent, "diff", file(shown.replace("hunter2", "hunter3")))
    assert changed == "/lab:lab/port=a/b\n- password (secret)\n+ password (secret)\n"


def test_load_takes_what_validate_takes(agent, file):
    large = lab("".join(port(name, f"<serial>{'é' * 200_000}</serial>") for name in "abc"))
    files = [
        file('{"lab:lab": {"motto": "é"}}', "a.json"),
        file(f"<?xml version='1.0'?>\r\n<data>{motto('é')}</data>", "b.xml", "utf-16"),
        file(f"<?xml version='1.0' encoding='iso-8859-1'?>{motto('<![CDATA[é]]>')}", "c.xml", "latin-1"),
        file(f"<rpc-reply><data>{large}<!-- ]]> --></data></rpc-reply>", "d.xml"),
    ]
    run(IPPMD, "validate", *WITH_LAB, *files)
    for each in files:
        config(agent, "load", each)
        assert "é<" in config(agent, "show")
    config(agent, "load", file("<config/>"))
    assert "lab" not in config(agent, "show")
    assert "ietf-stamp" in config(agent, "diff", ROOT / "examples/sla.xml")


@pytest.mark.parametrize(
    "content",
    [
        "<mtu>1</mtu>",
        "<mtu>",
        port("a", "<peer>none</peer>"),
        port("a", "<wavelength>1</wavelength>"),
        "\x01",
    ],
)
def test_a_fault_has_the_line_that_validate_gives(agent, file, content):
    bad = file(lab(f"\n\n{content}"))
    verdict = subprocess.run([IPPMD, "validate", *WITH_LAB, bad], capture_output=True, text=True).stderr
    assert verdict.startswith(f"{bad}:3: ")
    assert config(agent, "load", bad, status=1).startswith(f"ippmd: {bad}:3: ")
    assert commits(agent) == []


def test_the_order_of_a_file_is_kept_where_it_matters(agent, file):
    def schedule(names):
        actions = "".join(f"<action><name>{name}</name><task>t</task></action>" for name in names)
        return f"""<lmap xmlns="urn:ietf:params:xml:ns:yang:ietf-lmap-control">
            <tasks><task><name>t</name><program>stamp</program></task></tasks>
            <events><event><name>e</name><controller-lost/></event></events>
            <schedules><schedule><name>s</name><start>e</start>{actions}</schedule></schedules></lmap>"""

    for order in ["123", "312", "4231", "153"]:
        steps = "".join(f"<step><name>{name}</name></step>" for name in order)
        config(agent, "load", file(schedule(order) + lab(steps)))
        assert "".join(re.findall(r"<name>(\d)<", config(agent, "show"))) == order * 2


def test_a_load_with_confirm_is_undone_unless_confirmed(start_agent, file):
    agent = start_agent(settings="[datastore]\nstartup = true", arguments=WITH_LAB)
    assert "within 600 s" in config(agent, "load", file(motto(1)), "--confirm")
    assert commits(agent)[0]["awaits-confirmation"] is True
    assert "ippmd config confirm" in config(agent, "load", file(motto(2)), status=1)
    config(agent, "confirm")
    config(agent, "load", "--confirm", "500", file(motto(2)))
    config(agent, "cancel")
    assert "awaiting confirmation" in config(agent, "confirm", status=1)
    config(agent, "load", "--confirm", "500", file(motto(3)))
    agent.stop()
    agent.start()
    assert "<motto>1<" in config(agent, "show")


def test_a_wrapper_may_say_replace_and_not_delete(agent, file):
    wrapped = f'<config operation="{{}}">{motto(1)}</config>'
    assert "takes no operation" in config(agent, "load", file(wrapped.format("delete")), status=1)
    run(IPPMD, "validate", file('<config operation="replace"/>'))
    assert "Committed" in config(agent, "load", file(wrapped.format("replace")))


def test_a_user_who_may_not_write_cannot_decide_on_a_commit(agent, file):
    config(agent, "load", file(motto(1)), "--confirm")
    for command in ["cancel", "confirm"]:
        assert "may not make this change" in config(agent, command, where=by_ssh(agent, "ops"), status=1)
    with pytest.raises(RPCError, match="may not make this change"):
        agent.connect("ops").commit(persist_id="ippmd-config")
    config(agent, "confirm", where=by_ssh(agent, "admin"))


def test_a_user_leaves_alone_what_they_may_not_read(agent, session, file):
    commit(session, ODD, hiding("ops", "/l:lab/l:resolver[.='x']"))
    ops = by_ssh(agent, "ops")
    shown = config(agent, "show", where=ops)
    assert not any(hidden in shown for hidden in ["hunter2", "nacm", ">x<"])
    before = config(agent, "show")
    config(agent, "load", file(shown.replace("<dhcp></dhcp>", "")), where=ops)
    assert config(agent, "show") == before.replace("      <dhcp></dhcp>\n", "")
    guesses = [
        shown.replace("<dhcp>", f"<password>{guess}</password><dhcp>") for guess in ["hunter2", "other"]
    ]
    right, wrong = (config(agent, "diff", file(guess), where=ops, status=1) for guess in guesses)
    assert right == wrong


def test_edit_commits_or_keeps_the_text(agent, session, tmp_path):
    commit(session, lab("<motto>a</motto><mtu>100</mtu>"))
    folder = tmp_path / "a folder"
    folder.mkdir()

    def edit(editor, status=0):
        return config(agent, "edit", "-m", "why", status=status, EDITOR=editor, TMPDIR=str(folder))

    assert edit("true") == "Nothing has changed.\n"
    assert edit("sed -i s/100/200/") == "/lab:lab\n- mtu 100\n+ mtu 200\nCommitted as commit 2.\n"
    assert "failed" in edit("false", status=1)
    assert list(folder.iterdir()) == []

    refusal = edit("sed -i s/200/1/", status=1)
    (kept,) = folder.iterdir()
    assert f"{kept}:4: " in refusal and f"kept in {kept}" in refusal
    assert "<mtu>1<" in kept.read_text() and kept.stat().st_mode & 0o777 == 0o600

    # Someone else commits while the editor is open.
    def meanwhile(content):
        (tmp_path / "other.xml").write_text(content)
        return f"{IPPMD} config load --merge {tmp_path}/other.xml --state-dir {agent.state_dir} >/dev/null; "

    edit(meanwhile(motto("b")) + "sed -i s/200/300/")
    assert re.search("<motto>b<.*<mtu>300<", config(agent, "show"), re.DOTALL)
    assert "another commit has changed" in edit(
        meanwhile(lab("<mtu>500</mtu>")) + "sed -i s/300/400/", status=1
    )
    assert "<mtu>500<" in config(agent, "show")


def test_at_a_terminal_edit_asks(agent, session, tmp_path):
    commit(session, lab("<mtu>100</mtu>"))

    def edit(answers):
        keyboard, terminal = pty.openpty()
        os.write(keyboard, answers)
        # The first round makes the value invalid, and the second mends it.
        variables = {"VISUAL": "sed -i -e 's/>1</>200</' -e 's/>100</>1</'", "TMPDIR": str(tmp_path)}
        command = [IPPMD, "config", "edit", "--state-dir", agent.state_dir]
        options = dict(capture_output=True, text=True, timeout=PATIENCE)
        done = subprocess.run(command, stdin=terminal, env=os.environ | variables, **options)
        os.close(keyboard)
        os.close(terminal)
        return done

    declined = edit(b"y\nn\n")
    assert declined.returncode == 1 and "+ mtu 200" in declined.stdout and len(commits(agent)) == 1
    assert ">200<" in Path(declined.stderr.split("kept in ")[1].strip()).read_text()
    assert edit(b"y\nwhat\ny\n").stdout.endswith("Committed as commit 2.\n")


def test_a_clear_text_password_in_a_file_is_hashed(agent, file):
    user = "<user><name>u</name><password>$0$in the clear</password></user>"
    namespace = "urn:ietf:params:xml:ns:yang:ietf-system"
    system = f'<system xmlns="{namespace}"><authentication>{user}</authentication></system>'
    config(agent, "load", file(system))
    assert "<password>$6$" in config(agent, "show")
    assert config(agent, "load", file(system)) == "Nothing has changed.\n"
    assert not any(b"in the clear" in path.read_bytes() for path in agent.state_dir.glob("config.db*"))
