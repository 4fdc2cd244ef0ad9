"""The alarm for the agent's own certificates and authorities."""

from datetime import UTC, datetime, timedelta

from harness import lint, run, wait_for
from results_model import alarms, certificate_alarms, samples
from secure import Authority
from stamp_model import event, text

LISTEN = "[restconf]\nlisten = ['127.0.0.1:0']\n[prometheus]\nlisten = ['127.0.0.1:0']\n"


def later(**span):
    return (datetime.now(UTC) + timedelta(**span)).replace(microsecond=0)


def test_each_file_has_an_alarm_until_a_reload_brings_a_better_one(start_agent, authority, tmp_path):
    own = Authority(tmp_path)
    certificate, good, end = own.server[0], own.server[0].read_bytes(), later(days=29)
    certificate.write_bytes(own.ending(certificate, end))
    trusted = tmp_path / "trusted.crt"
    trusted.write_bytes(authority.certificate.read_bytes() + own.ending(own.certificate, later(days=-1)))
    channel = f"[lmap.channels.noc]\nurl = 'https://127.0.0.1'\nca = '{trusted}'\n"
    channel += f"certificate = '{certificate}'\nkey = '{own.server[1]}'\n"
    settings = own.settings().replace("ca.crt", "trusted.crt") + LISTEN
    agent = start_agent(settings=settings)
    session = agent.connect()
    assert certificate_alarms(session) == {"tls.certificate": "warning", "tls.client-ca": "major"}
    lint([alarms(session)], "get")
    texts = [it.text for it in alarms(session).iterfind(".//{*}alarm/{*}alarm-text")]
    assert (
        f"The certificate in {certificate} expires at {end:%FT%TZ}. Renew the file, and reload the agent."
        in texts
    )
    assert any(it.startswith(f"Certificate 2 in {trusted} expired at ") for it in texts)
    assert (
        samples(agent)['ippmd_certificate_expiry_timestamp_seconds{setting="tls.certificate"}']
        == f"{end.timestamp():.0f}"
    )

    session.create_subscription()
    agent.reload(settings + channel)
    event(session, "alarm-inventory-changed")
    of_channel = {"lmap.channels.noc.certificate": "warning", "lmap.channels.noc.ca": "major"}
    assert certificate_alarms(session) == {
        "tls.certificate": "warning",
        "tls.client-ca": "major",
        **of_channel,
    }
    certificate.write_bytes(good)
    assert "tls.certificate" in certificate_alarms(session)
    agent.reload(settings)
    assert certificate_alarms(session) == {"tls.client-ca": "major"}

    agent.stop()
    agent.settings.write_text("")
    agent.start()
    assert certificate_alarms(agent.connect()) == {}


def test_a_running_agent_raises_it_in_time(start_agent, tmp_path):
    own = Authority(tmp_path)
    agent = start_agent(settings=own.settings() + LISTEN)
    session = agent.connect()
    session.create_subscription()
    for days, severity in (30, "warning"), (0, "major"):
        due = later(seconds=2)
        own.server[0].write_bytes(own.ending(own.server[0], due + timedelta(days=days)))
        agent.reload()
        while text(raised := event(session, "alarm-notification"), "perceived-severity") != severity:
            pass
        assert datetime.fromisoformat(text(raised, "time")) >= due


def test_an_authority_of_version_1_has_an_end_too(start_agent, authority, tmp_path):
    request = run("openssl", "req", "-new", "-key", authority.key, "-subj", "/CN=old", "-config", "/dev/null")
    (tmp_path / "old.crt").write_text(
        run("openssl", "x509", "-req", "-signkey", authority.key, "-days", "3", stdin=request)
    )
    agent = start_agent(
        settings=authority.settings().replace(str(authority.certificate), f"{tmp_path}/old.crt") + LISTEN
    )
    wait_for(lambda: certificate_alarms(agent.connect()) == {"tls.client-ca": "warning"}, "the alarm")
