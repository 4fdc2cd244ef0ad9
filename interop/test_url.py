"""`:url` for the files of one folder (RFC 6241, Section 8.8), with ncclient and netopeer2-cli."""

import os
import subprocess

import pytest
from lxml import etree
from ncclient.xml_ import to_ele

from access_model import permit, refusal, user
from harness import IPPMD, PATIENCE, lint
from loopback import NETCONF, STAMP
from netopeer2_cli import needs_netopeer2_cli, netopeer2_cli
from stamp_model import KEY, KEY_CHAIN, commit, leaves, text
from system_model import user as configured_user
from system_model import users
from test_factory_default import NMDA
from test_store import group

CAPABILITY = "urn:ietf:params:netconf:capability:url:1.0?scheme=file"
SECRET = KEY.hex(":")
REF_WAIT = leaves(stamp_session_reflector=leaves(ref_wait=77))
IDLE = f'<stamp xmlns="{STAMP}">{REF_WAIT}</stamp>'


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "files"


@pytest.fixture
def agent(start_agent, folder, key):
    return start_agent(settings=f"netconf.url-dir = '{folder}'\n{user('bob', key)}")


def config(*parts):
    return f'<config xmlns="{NETCONF}">{"".join(parts)}</config>'


def inline(*parts):
    return f'<source xmlns="{NETCONF}">{config(*parts)}</source>'


def listing(folder):
    return sorted(path.name for path in folder.iterdir())


def groups(session, datastore="running"):
    return [it.text for it in session.get_config(datastore).data_ele.iterfind(".//{*}group/{*}name")]


def test_without_a_folder_there_is_no_url(start_agent):
    session = start_agent().connect()
    assert not [it for it in session.server_capabilities if "url" in it]
    request = f'<validate xmlns="{NETCONF}"><source><url>file:///a.xml</url></source></validate>'
    assert refusal(session.dispatch, to_ele(request)).tag == "unknown-element"


@pytest.mark.parametrize("name", ["state/", ".", "captures"])
def test_a_folder_with_other_files_of_the_agent_is_refused(tmp_path, key, name):
    (tmp_path / "captures").mkdir()
    (tmp_path / "settings.toml").write_text(
        f"state-dir = 'state'\nlisten = []\nlmap.capture-dir = 'captures'\nnetconf.url-dir = '{name}'"
    )
    command = [IPPMD, "serve", "--settings", tmp_path / "settings.toml", "--user", f"a={key}.pub"]
    assert (
        "a folder of its own"
        in subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE).stderr
    )


def test_a_configuration_is_saved_validated_loaded_and_deleted(session, folder):
    assert CAPABILITY in list(session.server_capabilities)
    commit(session, group("first"), KEY_CHAIN)
    session.copy_config("running", "file:///saved.xml")
    saved = etree.parse(folder / "saved.xml").getroot()
    assert saved.tag == f"{{{NETCONF}}}config" and text(saved, "hexadecimal-string") == SECRET
    assert (folder / "saved.xml").stat().st_mode & 0o777 == 0o600
    lint(saved, "config")

    session.copy_config(inline(group("second")), f"file://localhost{folder}/two%20words.xml")
    session.copy_config("file:///two%20words.xml", "file://copy.xml")
    assert session.validate(f"file://{folder}/copy.xml").ok
    session.edit_config("file://localhost/copy.xml", format="url", target="running")
    assert groups(session) == ["first", "second"]
    session.copy_config("file:///saved.xml", "candidate")
    assert groups(session, "candidate") == ["first"]
    target = "<datastore xmlns:ds='urn:ietf:params:xml:ns:yang:ietf-datastores'>ds:candidate</datastore>"
    session.dispatch(to_ele(f'<edit-data xmlns="{NMDA}">{target}<url>file:///copy.xml</url></edit-data>'))
    assert groups(session, "candidate") == ["first", "second"]
    assert refusal(session.copy_config, "file:///copy.xml", "file://copy.xml").tag == "invalid-value"

    session.delete_config("file:///copy.xml")
    assert refusal(session.delete_config, "file:///copy.xml").tag == "data-missing"
    assert listing(folder) == ["saved.xml", "two words.xml"]


def test_an_operation_on_the_wrapper_is_refused_as_it_is_inline(session, folder):
    (folder / "edit").write_text(config(group("gone")).replace("<config", '<config operation="delete"'))
    assert "in line 1" in refusal(session.edit_config, "file://localhost/edit", "url", "running").message
    assert groups(session) == []


def test_a_password_in_clear_text_is_hashed_on_its_way_into_a_file(session, folder):
    session.copy_config(inline(users(configured_user("carol", password="$0$hunter2"))), "file:///users.xml")
    assert text(etree.parse(folder / "users.xml"), "password").startswith("$6$")


def test_with_defaults_applies_to_a_file(session, folder):
    commit(session, IDLE)
    mode = '<with-defaults xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-with-defaults">report-all-tagged'
    ends = "<target><url>file:///all.xml</url></target><source><running/></source>"
    session.dispatch(to_ele(f'<copy-config xmlns="{NETCONF}">{ends}{mode}</with-defaults></copy-config>'))
    assert text(etree.parse(folder / "all.xml"), "enable-nacm") == "true"
    session.copy_config("file:///all.xml", "running")
    assert text(session.get_config("running").data_ele, "enable-nacm") is None


def test_no_url_leads_out_of_the_folder(session, folder, tmp_path):
    outside = tmp_path / "outside.xml"
    outside.write_text(original := config(group("outside")))
    (folder / "link").symlink_to(outside)
    (folder / "up").symlink_to(tmp_path)
    (folder / "hard").hardlink_to(outside)
    (folder / "folder").mkdir()
    os.mkfifo(folder / "fifo")
    names = [
        "link",
        "hard",
        "fifo",
        "folder",
        "up/outside.xml",
        "../outside.xml",
        "..%2Foutside.xml",
        "%2e%2e",
    ]
    names += ["a%00b", "a?b", "a%ff", ".hidden", "", "a" * 129]
    urls = [f"file://{folder}/{name}" for name in names] + [
        f"file://{outside}",
        "other:///a",
        "file://host/a",
    ]
    for url in urls:
        assert refusal(session.copy_config, url, "running").tag == "invalid-value", url
        assert refusal(session.copy_config, "running", url).tag == "invalid-value", url
        assert refusal(session.delete_config, url).tag == "invalid-value", url
    assert outside.read_text() == original and len(listing(folder)) == 5 and groups(session) == []


def test_size_and_count_are_limited(session, folder):
    for number in range(64):
        (folder / str(number)).touch()
    os.truncate(folder / "0", (32 << 20) + 1)
    assert refusal(session.validate, "file:///0").tag == "too-big"
    assert refusal(session.copy_config, "running", "file:///64").tag == "resource-denied"
    session.copy_config("running", "file:///0")
    assert session.validate("file:///0").ok and len(listing(folder)) == 64


def test_an_error_quotes_nothing_of_the_file(agent, session, folder):
    missing = f'<stamp xmlns="{STAMP}"><stamp-session-reflector><test-session><session-id>31337</session-id>'
    missing += (
        "<security><key-chain>hush</key-chain></security></test-session></stamp-session-reflector></stamp>"
    )
    bad_value = config("\n", IDLE.replace("77", "hush"))
    for content in "hush", "<hush", "<hush/>", '<a xmlns="hush"/>', '{"hush": 1}', config(missing), bad_value:
        (folder / "bad").write_text(content)
        for error in (
            refusal(session.validate, "file:///bad"),
            refusal(session.copy_config, "file:///bad", "running"),
        ):
            reply = etree.tostring(error.xml).decode()
            assert "hush" not in reply and "31337" not in reply
    assert "in line 2 at /stamp/stamp-session-reflector/ref-wait" in error.message

    (folder / "good").write_text(config(IDLE))
    with agent.connect().locked("running"):
        assert "locked by session" in refusal(session.copy_config, "file:///good", "running").message


def test_a_file_gives_a_user_no_more_rights(agent, session, folder):
    bob = agent.connect("bob")
    commit(session, KEY_CHAIN)
    session.copy_config("running", "file:///admin.xml")
    session.copy_config(inline(group("admins")), "file:///rules.xml")
    whole = (folder / "admin.xml").read_text()
    assert refusal(bob.copy_config, "running", "file:///bob.xml").tag == "access-denied"

    commit(session, permit("ietf-netconf", "ietf-stamp"))
    bob.copy_config("running", "file:///bob.xml")
    assert "key-id" in (folder / "bob.xml").read_text() and SECRET not in (folder / "bob.xml").read_text()
    for operation, *arguments in [
        (bob.copy_config, "running", "file:///admin.xml"),
        (bob.delete_config, "file:///admin.xml"),
        (bob.copy_config, "file:///admin.xml", "file:///copy.xml"),
        (bob.copy_config, inline(group("admins")), "file:///planted.xml"),
        (bob.edit_config, "file://localhost/rules.xml", "url", "running"),
    ]:
        assert refusal(operation, *arguments).tag == "access-denied", arguments
    assert (folder / "admin.xml").read_text() == whole and groups(session) == []

    bob.copy_config("file:///rules.xml", "file:///own.xml")
    assert "admins" not in (folder / "own.xml").read_text()
    bob.copy_config(inline(IDLE), "file:///own.xml")
    bob.edit_config("file://localhost/own.xml", "url", "running")
    bob.delete_config("file:///own.xml")
    assert text(session.get_config("running").data_ele, "ref-wait") == "77"


@needs_netopeer2_cli
def test_netopeer2_cli(agent, session, folder, tmp_path):
    commit(session, group("first"))
    (folder / "more.xml").write_text(config(group("second")))
    netopeer2_cli(
        agent,
        tmp_path,
        "copy-config --source running --target url:file:///saved.xml",
        "validate --source url:file:///more.xml",
        "edit-config --target running --url file:///more.xml",
        "copy-config --source url:file:///saved.xml --target candidate",
        "delete-config --target url:file:///more.xml",
    )
    assert (groups(session), groups(session, "candidate")) == (["first", "second"], ["first"])
    assert listing(folder) == ["saved.xml"]
