"""Health and alarms as ncclient sees them, while the kernel cuts and repairs a path."""

from lxml import etree

import twamp_model as tw
from harness import lint, wait_for
from results_model import ALARMS, PROMETHEUS, alarms, entry, samples, threshold
from stamp_model import commit, event, expect, leaves, ours, sender, text

CONTINUOUS = dict(number_of_packets="forever", interval=20_000, measurement_interval=1)
# An outage is decided within a second.
WINDOW = leaves(slot_length=200, consecutive_slots=3)


def acknowledgement(notification, remark):
    keys = "resource", "alarm-type-id", "alarm-type-qualifier"
    alarm = "".join(etree.tostring(notification.find(f"{{*}}{key}"), encoding=str) for key in keys)
    alarm += leaves(set_operator_state=leaves(state="ack", text=remark))
    inner = f'<alarms xmlns="{ALARMS}">{leaves(alarm_list=leaves(alarm=alarm))}</alarms>'
    return etree.fromstring(f'<action xmlns="urn:ietf:params:xml:ns:yang:1">{inner}</action>')


def checked(session, name):
    """The next event of this name, once yanglint has accepted it and all the state beside it."""
    found = event(session, name)
    tops = "stamp", "alarms", "tests"
    data = [node for node in session.get().data_ele if etree.QName(node).localname in tops]
    lint(data, "get")
    lint([found.getparent()], "nc-notif", context=data)
    return found


def test_a_cut_path_raises_an_alarm_that_is_acknowledged_and_clears_with_the_repair(link):
    session = link.sending
    whose = ours("description", "Acme, Berlin to Paris") + ours(
        "label", leaves(name="customer", value="acme")
    )
    judged = ours("availability", WINDOW) + ours("loss-threshold", 500)
    commit(session, sender(whose, judged, **CONTINUOUS, **link.ends))
    expect(checked(session, "health-change"), {"health": "ok", "previous-health": "pending"})
    expect(alarms(session), {"number-of-alarms": 0})

    link.far.filter("udp dport 862 drop")
    raised = checked(session, "alarm-notification")
    title = 'stamp test 1 "Acme, Berlin to Paris" [customer=acme] from 192.0.2.1:50000 to 192.0.2.2:862'
    title += " with DSCP 0"
    assert text(raised, "alarm-text").startswith(f"{title} is down: ")
    assert text(raised, "alarm-type-id").endswith(":test-down")
    expect(raised, {"perceived-severity": "critical"})
    expect(entry(session, 1), {"health": "down", "path-state": "down"})

    session.dispatch(acknowledgement(raised, "Ticket 4711"))
    expect(checked(session, "alarms"), {"operator-action/operator": "admin", "operator-action/state": "ack"})
    expect(alarms(session), {"alarm/is-cleared": "false", "operator-state-change/text": "Ticket 4711"})

    link.far.filter()
    cleared = checked(session, "alarm-notification")
    expect(cleared, {"perceived-severity": "cleared", "alarm-text": f"{title} is ok"})
    assert text(cleared, "resource") == text(raised, "resource")
    listed = alarms(session)
    expect(listed, {"number-of-alarms": 1, "alarm/is-cleared": "true", "operator-state-change/state": "ack"})
    lint([listed])
    lint([entry(session, 1).getparent()])


def test_a_re_marked_dscp_raises_its_alarm_where_that_is_asked_for(link):
    watch = ours("threshold", threshold("ef", "remarked-packets", 0, direction="forward", severity="major"))
    class_of_service = ours("extensions", "<class-of-service/>")
    link.far.filter("udp dport 862 @th,64,32 0-2 ip dscp set 8")
    commit(link.sending, sender(watch, class_of_service, dscp_value=46, **CONTINUOUS, **link.ends))
    raised = event(link.sending, "alarm-notification")
    expect(raised, {"alarm-type-qualifier": "ef", "perceived-severity": "major"})
    assert text(raised, "alarm-type-id").endswith(":dscp-remarked")
    assert " 3 packets" in text(raised, "alarm-text")
    expect(event(link.sending, "alarm-notification"), {"perceived-severity": "cleared"})


def test_a_repeating_twamp_test_keeps_its_availability_and_its_one_info_series(hosts, start_agent):
    """Each run lasts half a second, and it takes more than two of them to decide an outage."""
    near, far = hosts
    client, server = (start_agent(prefix=host.prefix, settings=PROMETHEUS) for host in hosts)
    commit(far.connect(server), tw.twamp(server=leaves(admin_state="true")))
    session = near.connect(client)
    session.create_subscription()
    request = tw.request(reflector_ip=far.ipv4, repeat=4294967295, repeat_interval=0, timeout=1)
    window = tw.ours(loss_threshold=200, availability=leaves(slot_length=250, consecutive_slots=5))
    stream = tw.sender(window, number_of_packets=10, periodic_interval=0.05)
    commit(session, tw.twamp(client=tw.connection(request, server_ip=far.ipv4), session_sender=stream))

    ports, info = set(), set()
    while len(ports) < 3:
        ports.add(text(event(session, "twamp-result"), "reflector-udp-port"))
        info |= {name for name in samples(client, near.prefix) if name.startswith("ippmd_test_info")}
    assert len(info) == 1, info

    far.filter("meta l4proto udp drop")
    down = event(session, "twamp-path-change")
    expect(down, {"path-state": "down"})
    expect(entry(session, "t"), {"health": "down"})
    far.filter()
    expect(event(session, "twamp-path-change"), {"path-state": "up"})
    wait_for(lambda: text(entry(session, "t"), "health") == "ok", "the test to be ok")
    assert int(text(entry(session, "t"), "totals/unavailable-time")) >= 5 * 250e6
