"""The status page in Chromium, used as a person uses it. IPPMD_SCREENSHOTS names a folder for pictures."""

import os
import re
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import quote
from xml.sax.saxutils import escape
from zlib import crc32

import lxml.html
import pytest
from playwright.sync_api import expect

import fleet
from browser import PASSWORD, USER, cell, chromium, log_in, tab, viewer_settings
from harness import IPPMD, wait_for
from loopback import NETCONF, STAMP, free_udp_ports
from results_model import ALARMS, label, objective, rows, threshold
from secure import Curl, port_of
from stamp_model import commit, leaves, ours, reflector, sender
from test_reports import QUICK, window

MARKUP = "<img src=x onerror=\"document.title=1\"> & 'quotes' </td>"
MARK = {"ippmd_status_page": "1"}
PHONE = {"viewport": {"width": 390, "height": 844}, "is_mobile": True, "has_touch": True}


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    with tab(browser) as page:
        yield page


@pytest.fixture(scope="module")
def viewer():
    return viewer_settings()


@pytest.fixture
def site(start_restconf, viewer):
    agent, curl = start_restconf(viewer)
    # It keeps its port over a restart.
    listen = f"127.0.0.1:{port_of(agent, 'RESTCONF')}"
    agent.settings.write_text(agent.settings.read_text().replace("127.0.0.1:0", listen))
    ports = free_udp_ports(2)
    return SimpleNamespace(
        agent=agent, curl=curl, url=f"https://{listen}/", session=agent.connect(), ports=ports
    )


def circuit(site, number, /, *more, target="127.0.0.1", source=None, **labels):
    """A test with a result each second, from the reflector of `answering`."""
    return sender(
        QUICK,
        *(ours("label", label(name, value)) for name, value in labels.items()),
        *more,
        session_id=number,
        number_of_packets="forever",
        interval=50_000,
        measurement_interval=1,
        sender_ip=source or f"127.3.0.{number}",
        sender_udp_port=site.ports[0],
        reflector_ip=target,
        reflector_udp_port=site.ports[1],
    )


def answering(site):
    return reflector(reflector_ip="127.0.0.1", reflector_udp_port=site.ports[1])


def deletion(role, number):
    entry = (
        f'<test-session xmlns:nc="{NETCONF}" nc:operation="delete">{leaves(session_id=number)}</test-session>'
    )
    return f'<stamp xmlns="{STAMP}"><stamp-session-{role}>{entry}</stamp-session-{role}></stamp>'


def denial(*targets):
    """Rules against the group `noc`. Each target is the content of one."""
    rules = "".join(
        f"<rule><name>{crc32(it.encode())}</name>{it}<action>deny</action></rule>" for it in targets
    )
    rules = f"<rule-list><name>l</name><group>noc</group>{rules}</rule-list>"
    return f'<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm">{rules}</nacm>'


LOSSY = ours("threshold", threshold("lossy", "loss-ratio", 20, severity="major"))


def enter(page, site, fragment=""):
    page.goto(site.url + fragment)
    log_in(page)
    expect(page.locator("main h1")).to_be_attached()


def listed(page):
    return page.locator("#tests tbody tr")


def row(page, key):
    return page.locator(f"#tests tr[data-key='{key}']")


def expect_listed(page, keys):
    wait_for(lambda: listed(page).evaluate_all("rows => rows.map(it => it.dataset.key)") == keys, f"{keys}")


def exact(place):
    """The figure that is shown, which must be its exact value to three digits."""
    if (data := place.locator("data")).count() == 0:
        assert place.inner_text() == "\N{EN DASH}"
        return None
    value, shown = float(data.get_attribute("value")), data.inner_text()
    if delay := re.fullmatch(r"(\S+) (µs|ms)", shown):
        assert float(delay[1]) * {"µs": 1e3, "ms": 1e6}[delay[2]] == pytest.approx(value, rel=0.005)
    elif not shown.endswith(("s", "h", "min", "d")):
        assert float(shown.replace("\u202f", "").removesuffix("%")) == value
    return value


def picture(page, name):
    if folder := os.environ.get("IPPMD_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


def test_a_person_logs_in_follows_a_link_in_another_tab_and_logs_out(page, site):
    commit(
        site.session,
        '<system xmlns="urn:ietf:params:xml:ns:yang:ietf-system"><hostname>pe1</hostname></system>',
    )
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    assert page.goto(site.url).status == 200
    expect(page.get_by_label("User")).to_be_focused()
    log_in(page, "wrong")
    expect(page.locator("#login-problem")).to_contain_text("refused that user and password")
    picture(page, "login")
    log_in(page)
    expect(page.locator("#tests")).to_contain_text("There are no tests")
    expect(page).to_have_title("pe1 · ippmd")
    assert all(url.startswith(site.url) for url in requests)
    assert page.evaluate("[document.cookie, localStorage.length, sessionStorage.length]") == ["", 0, 0]

    other = page.context.new_page()
    other.goto(f"{site.url}#/test/stamp/7")
    expect(other.locator("main")).to_contain_text("There is no such test")
    page.get_by_role("button", name="Log out").click()
    expect(page.locator("main")).to_be_empty()
    expect(other.locator("#login-problem")).to_contain_text("Your login has ended")
    page.reload()
    expect(page.get_by_label("Password")).to_be_visible()

    page.goto("about:blank")
    page.goto(site.url.replace("//", f"//{USER}:{quote(PASSWORD, safe='')}@") + "#STAMP%207")
    expect(page.locator("main h1")).to_have_text("stamp 7")
    page.wait_for_function("() => !document.URL.includes('@') && document.querySelector('main h1')")
    site.agent.reload(
        re.sub(
            r"\[users.viewer.*", lambda _: viewer_settings("new"), site.agent.settings.read_text(), flags=re.S
        )
    )
    expect(page.locator("#login-problem")).to_contain_text("Your login has ended")
    assert PASSWORD not in site.agent.log.read_text()


def test_the_cookie_only_reads_and_a_certificate_needs_none(start_restconf, authority, viewer):
    agent, by_certificate = start_restconf(viewer + "administrator = true")
    anyone = Curl(agent, authority)
    assert by_certificate("GET", "/session", **MARK).text.count('"user":"admin"') == 1
    logged_in = Curl(agent, authority, "--user", f"{USER}:{PASSWORD}")("POST", "/session", **MARK)
    cookie = logged_in.headers["set-cookie"].split(";")[0]
    nacm = "data/ietf-netconf-acm:nacm"
    assert anyone("GET", nacm, cookie=cookie, **MARK).status == 200
    for method, path, body in [
        ("PATCH", nacm, {"ietf-netconf-acm:nacm": {"enable-nacm": False}}),
        ("POST", "operations/ippmd-trace:trace", {"ippmd-trace:input": {"host": "127.0.0.1"}}),
        ("GET", "streams/NETCONF/json", None),
    ]:
        assert anyone(method, path, body, cookie=cookie, **MARK).refusal == (403, "access-denied")
    assert anyone("GET", nacm, cookie=cookie).status == 401
    assert anyone("GET", nacm, cookie=cookie[:-4], **MARK).headers["www-authenticate"].startswith("Cookie")
    assert anyone("POST", "/report", cookie=cookie, **MARK).refusal == (400, "invalid-value")
    visited = anyone("GET", nacm, sec_fetch_mode="navigate").headers
    assert visited["content-type"].startswith("text/plain") and visited["www-authenticate"].startswith(
        "Basic"
    )


def test_a_stalled_and_a_restarted_agent_are_warned_of_until_they_answer(page, site):
    commit(site.session, answering(site), *(circuit(site, number) for number in range(1, 3)))
    page.set_viewport_size({"width": 1280, "height": 300})
    enter(page, site)
    expect(page.locator("#counts")).to_contain_text("2 ok")
    page.keyboard.press("End")
    warning = page.locator("#warning")
    with site.agent.paused():
        page.evaluate("() => { const now = Date.now; Date.now = () => now() - 3600_000 }")
        # Well before the page gives the request up, which it does after 15 s.
        expect(warning).to_contain_text(re.compile("does not answer.*are not current"), timeout=14_000)
        expect(warning).to_be_in_viewport(ratio=1)
        expect(page).to_have_title(re.compile("^Not current"))
        page.set_viewport_size({"width": 1280, "height": 600})
        picture(page, "stalled")
    expect(warning).to_be_hidden()

    site.agent.stop()
    expect(warning).to_contain_text("cannot be reached")
    site.agent.start()
    commit(site.agent.connect(), deletion("sender", 1))
    expect_listed(page, ["stamp 2"])
    expect(warning).to_be_hidden()


def test_an_alarm_is_raised_and_cleared_and_its_outage_is_drawn_and_reported(page, site):
    slow = ours("threshold", threshold("slow", "delay", 5 * 10**9, direction="forward", statistic="maximum"))
    more = LOSSY, slow, objective("up", "availability", 99.9), ours("self-trace", leaves(probes=1))
    commit(
        site.session, answering(site), circuit(site, 1, *more, ours("description", "Voice"), customer="acme")
    )
    enter(page, site)
    expect(cell(row(page, "stamp 1"), "Health")).to_have_text("ok")
    detail = page.context.new_page()
    detail.goto(site.url + row(page, "stamp 1").get_by_role("link", name="Voice").get_attribute("href"))
    expect(detail.locator("#trace td[data-heading=Address]")).to_contain_text("127.0.0.1")

    commit(site.session, deletion("reflector", 1))
    alarms = page.locator("#alarms tbody tr")
    expect(cell(alarms, "Severity")).to_have_text(["critical", "major"])
    expect(cell(alarms, "Alarm")).to_contain_text(
        ["test-down: the path is unavailable", "lossy, when raised: round-trip loss"]
    )
    expect(alarms.first).to_contain_text("Voicecustomer=acme")
    expect(page).to_have_title(re.compile("^1 down"))
    (shown,), standing = rows(site.agent, "show"), rows(site.agent, "show", "alarms")
    assert cell(row(page, "stamp 1"), "Since").locator("time").get_attribute("datetime") == shown["since"]
    assert alarms.first.locator("time").get_attribute("datetime") == standing[0]["since"]
    expect(detail.locator("#alarms h2")).to_have_text("2 standing alarms")

    now = datetime.now(UTC)
    commit(
        site.session, answering(site), window("works", now - timedelta(minutes=3), now - timedelta(minutes=2))
    )
    expect(page.locator("#alarms h2")).to_have_text("0 standing alarms")
    expect(detail.locator("#summary .badge")).to_have_text("ok")
    expect(detail.locator(".two-way text.threshold")).to_have_text("lossy: above 20%")
    for kind in "outage", "maintenance", "unmeasured", "loss", "mean", "band":
        expect(detail.locator(f".two-way path.{kind}").first).to_be_attached()
    expect(detail.locator(".ranges [aria-current]")).to_have_text("5 minutes")

    # The figures stand still once it is disabled.
    commit(site.session, sender(test_session_enable="false"))
    expect(detail.locator("#summary .badge")).to_have_text("stopped")
    for name in "Day", "30 days", "Hour":
        detail.get_by_role("link", name=name, exact=True).click()
        expect(detail.locator(".ranges [aria-current]")).to_have_text(name)
        expect(detail.locator(".two-way path.outage").first).to_be_attached()
        start, end = (it.get_attribute("datetime") for it in detail.locator("#report > p time").all())
        (report,) = rows(site.agent, "report", "--from", start, "--to", end)
        facts = {"Availability": "availability-percent", "Unavailable": "unavailable-ns", "Sent": "sent"}
        facts |= {"Available": "available-ns", "Maintenance": "excluded-ns"}
        for fact, member in facts.items():
            assert exact(detail.locator(f"#report [data-key={fact}] dd")) == report[member], member
        columns = {
            "Lost": "lost",
            "Loss": "loss-percent",
            "Mean": "avg-ns",
            "p99": "p99-ns",
            "Greatest": "max-ns",
        }
        for heading, member in columns.items():
            assert exact(cell(detail.locator("#report tr[data-key=two-way]"), heading)) == report[member], (
                member
            )
    outage = detail.locator("#report [data-key=outage] time")
    assert [it.get_attribute("datetime") for it in outage.all()] == [
        report["outages"][0][edge] for edge in ("start", "end")
    ]
    expect(detail.locator("#report [data-key=objective] .badge")).to_have_text(report["verdict"])

    with detail.expect_download() as download:
        detail.get_by_role("button", name="Download the report").click()
    document = lxml.html.parse(download.value.path())
    assert (download.value.suggested_filename, document.findtext(".//h2")) == ("report-stamp-1.html", "Voice")
    assert f"{report['availability-percent']}%" in document.getroot().text_content()

    commit(site.session, deletion("sender", 1))
    expect(detail.locator("main")).to_contain_text("There is no such test")
    expect(detail.locator("svg")).to_have_count(0)


def test_the_figures_and_the_order_are_those_of_show(page, site):
    fleet.configure(site.session, healthy=60)
    wait_for(lambda: {it["health"] for it in rows(site.agent, "show")} == {"stopped"}, "the runs to end")
    tests = rows(site.agent, "show")
    keys = [f"{test['protocol']} {test['test']}" for test in tests]
    enter(page, site)
    expect_listed(page, keys[:50])
    for test, shown in zip(tests[:4], listed(page).all(), strict=False):
        figures = [exact(cell(shown, heading)) for heading in ("Loss", "Mean delay", "Variation")]
        assert figures == [test["loss-percent"], test["avg-ns"], test["variation-ns"]]
    assert (
        cell(listed(page).first, "Reason").locator("time").get_attribute("datetime") == tests[0]["end-time"]
    )
    page.get_by_role("link", name="Next").click()
    expect_listed(page, keys[50:])
    expect(listed(page).first).to_be_in_viewport()

    page.get_by_role("combobox", name="Protocol").select_option("twamp")
    listed(page).get_by_role("link").click()
    latest = page.locator("#latest tr[data-key=two-way]")
    expect(latest).to_be_visible()
    assert page.locator("main h1").text_content() == f"twamp {fleet.NAME}"
    figures = [exact(cell(latest, heading)) for heading in ("Lost", "Least", "Mean", "Greatest")]
    assert figures == [tests[-1][member] for member in ("lost", "min-ns", "avg-ns", "max-ns")]
    expect(page.locator(".two-way .reading")).to_contain_text(f"mean {cell(latest, 'Mean').inner_text()}")


def mixed(site):
    """Tests 1 and 2 are healthy. 3 is down, and 4 lacks its address."""
    commit(
        site.session,
        answering(site),
        circuit(site, 1, ours("description", "Voice to Paris"), customer="acme", site="berlin"),
        circuit(site, 2, ours("description", escape(MARKUP)), customer=MARKUP),
        circuit(site, 3, LOSSY, target="127.0.0.2", customer="acme", site="rome"),
        circuit(site, 4, source="192.0.2.77"),
    )


def test_tests_are_filtered_and_grouped_in_links_and_markup_stays_text(page, site):
    mixed(site)
    enter(page, site)
    expect(page.locator("#counts a")).to_have_text(
        ["1 down", "1 failed", "0 degraded", "0 pending", "2 ok", "0 stopped"]
    )
    expect(page.locator("#alarms h2")).to_have_text("3 standing alarms")
    picture(page, "overview")
    page.get_by_label("Search").fill("ACME paris")
    expect_listed(page, ["stamp 1"])
    expect(page.locator("#alarms h2")).to_have_text("0 of 3 standing alarms")
    page.get_by_role("link", name="Clear filters").click()
    expect(page.get_by_label("Search")).to_have_value("")
    row(page, "stamp 3").get_by_text("customer=acme").click()
    expect_listed(page, ["stamp 3", "stamp 1"])
    page.get_by_role("link", name="1 down").click()
    expect_listed(page, ["stamp 3"])
    page.reload()
    expect_listed(page, ["stamp 3"])
    expect(page.get_by_role("combobox", name="Label")).to_have_value("customer=acme")

    page.get_by_role("link", name="Clear filters").click()
    page.get_by_label("Group by").select_option("label customer")
    groups = ["customer=acme 1 down, 1 ok", "no customer 1 failed", f"customer={MARKUP} 1 ok"]
    expect(page.locator("#tests h3")).to_have_text(groups)
    picture(page, "grouped")
    page.get_by_label("Group by").select_option("health")
    expect(page.locator("#tests h3")).to_have_text(["down 1 down", "failed 1 failed", "ok 2 ok"])
    page.get_by_role("combobox", name="Label").select_option(f"customer={MARKUP}")
    expect_listed(page, ["stamp 2"])
    assert page.locator("img").count() == 0
    page.get_by_role("link", name=MARKUP, exact=True).click()
    expect(page.locator("main h1")).to_have_text(MARKUP)
    assert page.locator("img").count() == 0 and page.title().startswith(MARKUP)


def test_a_waiting_test_shows_its_status_its_whole_reason_and_its_alarms(page, site):
    mixed(site)
    enter(page, site)
    expect(cell(row(page, "stamp 4"), "Reason")).to_contain_text("Alarms: test-failed")
    (test,) = rows(site.agent, "show", "tests", "4")
    assert cell(row(page, "stamp 4"), "Reason").inner_text().startswith(test["reason"])
    row(page, "stamp 4").get_by_role("link").click()
    expect(page.locator("#reason")).to_have_text(test["reason"])
    expect(page.locator("#summary [data-key=Status] dd")).to_have_text("waiting")
    expect(page.locator("#alarms strong")).to_have_text("test-failed")
    expect(page.locator("#report")).to_be_visible()
    picture(page, "waiting")


def test_an_acknowledgement_is_shown_and_does_not_cover_the_next_outage(page, site):
    commit(site.session, circuit(site, 1))
    enter(page, site)
    alarm = cell(page.locator("#alarms tbody tr"), "Alarm")
    expect(alarm).to_contain_text("test-down")
    key = quote("/ippmd-results:tests/test[protocol='stamp'][id='1']", safe="") + ",ippmd-alarms:test-down,"
    action = f"data/ietf-alarms:alarms/alarm-list/alarm={key}/set-operator-state"
    assert site.curl("POST", action, {"ietf-alarms:input": {"state": "ack", "text": MARKUP}}).status == 204
    expect(alarm.locator("small")).to_have_text(f"acknowledged by admin: {MARKUP}")
    commit(site.session, answering(site))
    expect(alarm).to_have_count(0)
    commit(site.session, deletion("reflector", 1))
    expect(alarm.locator("small")).to_contain_text("raised again since it was acknowledged")


def test_a_restricted_user_sees_only_what_the_rules_permit(page, site):
    mixed(site)
    enter(page, site)
    expect(page.locator("#alarms h2")).to_have_text("3 standing alarms")
    hidden = "/s:stamp-state/s:stamp-session-sender-state/s:test-session-state[s:session-id='4']"
    description = '<path xmlns:r="urn:ippmd:yang:ippmd-results">/r:tests/r:test/r:description</path>'
    commit(site.session, denial(f'<path xmlns:s="{STAMP}">{hidden}</path>', description))
    expect(page.locator("#alarms h2")).to_have_text("2 standing alarms")
    expect_listed(page, ["stamp 3", "stamp 1", "stamp 2"])
    assert not re.search("192.0.2.77|Paris", page.content())
    page.goto(f"{site.url}#/test/stamp/4")
    expect(page.locator("main")).to_contain_text("you may not read it")

    entries = f'<path xmlns:a="{ALARMS}">/a:alarms/a:alarm-list/a:alarm</path>'
    commit(site.session, denial(entries, leaves(module_name="ippmd-reports")))
    page.goto(f"{site.url}#/test/stamp/3")
    expect(page.locator("#alarms")).to_contain_text("You may not read the alarm list")
    expect(page.locator("#alarms strong")).to_have_text("lossy")
    expect(page.locator("#history .problem")).to_contain_text("The report cannot be read: ")
    expect(page.locator(".two-way path.loss")).to_be_attached()
    expect(page.locator("#warning")).to_be_hidden()


def test_a_history_that_cannot_be_read_is_named_as_the_cause(page, site):
    commit(site.session, answering(site), circuit(site, 1))
    site.agent.stop()
    (site.agent.state_dir / "history.db").write_bytes(b"no database" * 1000)
    site.agent.start()
    refusal = site.curl("POST", "operations/ippmd-reports:get-report").error["error-message"]
    enter(page, site, "#/test/stamp/1")
    expect(page.locator("#history .problem").first).to_contain_text(refusal)
    expect(page.locator("#summary .badge")).to_have_text("ok")
    expect(page.locator("#warning")).to_be_hidden()
    page.get_by_role("link", name="All tests").click()
    expect(page.locator("#alarms tbody tr")).to_contain_text("The agentnot-recording")


def test_nothing_is_cut_off_on_a_phone_in_the_dark(browser, site):
    mixed(site)
    commit(site.session, sender(ours("description", "W" * 255), session_id=2))
    beyond = """() => [...document.querySelectorAll("body :not(thead, thead *, .unseen, svg *, option)")]
        .filter(it => it.getBoundingClientRect().right > 390).map(it => it.outerHTML)"""
    with tab(browser, color_scheme="dark", **PHONE) as page:
        enter(page, site)
        expect(page.locator("#alarms h2")).to_have_text("3 standing alarms")
        assert page.evaluate(beyond) == []
        colours = page.evaluate(
            "[getComputedStyle(document.body)].flatMap(it => [it.backgroundColor, it.color])"
        )
        page_shade, text_shade = (max(map(int, re.findall(r"\d+", it))) for it in colours)
        assert page_shade < 50 and text_shade > 200
        picture(page, "phone-overview")
        page.locator("#tests").get_by_role("link", name="Voice to Paris").tap()
        expect(page.locator(".two-way path.mean").first).to_be_attached()
        assert page.evaluate(beyond) == [] and page.locator(".two-way svg").bounding_box()["width"] > 350
        picture(page, "phone-test")


def test_the_keyboard_reaches_everything_and_keeps_its_place(page, site):
    def tab_to(target):
        expect(target).to_be_attached()
        for _ in range(40):
            page.keyboard.press("Tab")
            if target.evaluate("it => it === document.activeElement"):
                assert target.evaluate("it => getComputedStyle(it).outlineStyle") != "none"
                return
        raise AssertionError(f"Tab does not reach {target}")

    commit(site.session, answering(site), *(circuit(site, number, customer="acme") for number in (1, 2)))
    page.goto(site.url)
    expect(page.get_by_label("User")).to_be_focused()
    page.keyboard.type(USER)
    page.keyboard.press("Tab")
    page.keyboard.type(f"{PASSWORD}\n")
    tab_to(page.get_by_label("Search"))
    page.keyboard.type("acme")
    link = row(page, "stamp 2").get_by_role("link", name="stamp 2")
    tab_to(link)
    commit(site.session, circuit(site, 2, target="127.0.0.2"))
    expect_listed(page, ["stamp 2", "stamp 1"])
    expect(link).to_be_focused()
    expect(page.get_by_label("Search")).to_have_value("acme")

    page.keyboard.press("Enter")
    plot = page.get_by_role("slider", name="Round trip")
    tab_to(plot)
    expect(plot).to_have_attribute("aria-valuetext", re.compile("loss 100%"))
    wait_for(lambda: int(plot.get_attribute("aria-valuemax")) > 1, "three intervals")
    page.keyboard.press("Home")
    page.keyboard.press("ArrowRight")
    last = plot.get_attribute("aria-valuemax")
    expect(plot).not_to_have_attribute("aria-valuemax", last)
    expect(plot).to_have_attribute("aria-valuenow", "1")
    expect(plot).to_be_focused()
    tab_to(page.get_by_role("button", name="Download the report"))
    page.go_back()
    expect(link).to_be_focused()


def test_the_web_demo_opens_on_healthy_tests(page):
    with subprocess.Popen([IPPMD, "demo", "--web"], stdout=subprocess.PIPE, text=True) as demo:
        try:
            said = next(line for line in demo.stdout if "https://" in line)
            url, password = re.search(r"(https://\S+) .* password (\S+)", said).groups()
            page.goto(url)
            log_in(page, password)
            expect(cell(listed(page).first, "Health")).to_have_text("ok")
        finally:
            demo.terminate()
