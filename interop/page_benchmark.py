"""The status page with 10,000 running tests. `make page-bench` runs this for docs/performance.md."""

import os
import statistics
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest
from playwright.sync_api import expect

from browser import chromium, log_in, tab, viewer_settings
from loopback import free_udp_ports
from results_model import threshold
from stamp_model import commit, leaves, ours, reflector, sender

TESTS = 10_000
WATCHED_SECONDS = 120
# They work for the tests, and take far more than the page does.
MEASURING_THREADS = ("packets", "results", "history", "alarms", "replay-log")

# Both are timed in the page, up to the frame after the one that shows the outcome.
FIRST_SCREEN = """new MutationObserver((_, observer) => {
    if (!document.querySelector("#tests tbody tr")) return;
    observer.disconnect();
    requestAnimationFrame(() => setTimeout(() => window.firstScreen = performance.now()));
}).observe(document, { childList: true, subtree: true })"""
INPUT_TIME = """for (const type of ["input", "click"]) addEventListener(type, ({ timeStamp }) => {
    const note = () => window.took = performance.now() - timeStamp;
    const done = () => requestAnimationFrame(() => setTimeout(note));
    if (type === "input") done(); else addEventListener("hashchange", done, { once: true });
})"""


def circuit(number, ports):
    """Every tenth leads nowhere, and so has two alarms."""
    labels = {"customer": f"customer-{number % 200}", "site": f"site-{number % 1000}"}
    return sender(
        ours("description", f"Circuit {number} of customer {number % 200}"),
        *(ours("label", leaves(name=name, value=value)) for name, value in labels.items()),
        ours("threshold", threshold("lossy", "loss-ratio", 1)),
        session_id=number,
        number_of_packets="forever",
        interval=5_000_000,
        measurement_interval=30,
        sender_ip=f"127.2.{number // 200}.{1 + number % 200}",
        sender_udp_port=ports[0],
        reflector_ip="127.0.0.1" if number % 10 else "127.0.0.2",
        reflector_udp_port=ports[1],
    )


def management_seconds(agent):
    """The CPU time of all other threads, those that have ended included."""

    def seconds(folder):
        fields = (folder / "stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    process = Path(f"/proc/{agent.process.pid}")
    total = seconds(process)
    for thread in (process / "task").iterdir():
        with suppress(FileNotFoundError, ProcessLookupError):
            if (thread / "comm").read_text().startswith(MEASURING_THREADS):
                total -= seconds(thread)
    return total


def share_of_a_core(agent, page):
    before = management_seconds(agent)
    page.wait_for_timeout(WATCHED_SECONDS * 1000)
    return (management_seconds(agent) - before) / WATCHED_SECONDS


def input_time(page, action):
    page.evaluate("window.took = undefined")
    action()
    return page.wait_for_function("() => window.took").json_value()


@pytest.mark.timeout(900)
def test_the_page_is_quick_and_cheap_with_ten_thousand_tests(start_restconf, start_agent):
    (agent, curl), ports = start_restconf(viewer_settings()), free_udp_ports(2)
    commit(start_agent().connect(), reflector(reflector_ip="127.0.0.1", reflector_udp_port=ports[1]))
    with agent.connect() as session:
        for first in range(1, TESTS, 500):
            commit(session, *(circuit(number, ports) for number in range(first, first + 500)))
    time.sleep(75)

    with chromium() as browser:
        loads = []
        for _ in range(7):
            with tab(browser) as page:
                page.goto(curl.origin)
                log_in(page)
                page.get_by_role("button", name="Log out").wait_for()
                page.goto("about:blank")
                page.wait_for_timeout(2000)
                page.add_init_script(FIRST_SCREEN)
                page.goto(curl.origin)
                loads.append(page.wait_for_function("() => window.firstScreen").json_value())

        with tab(browser) as page:
            idle = share_of_a_core(agent, page)
            page.add_init_script(INPUT_TIME)
            page.goto(curl.origin)
            log_in(page)
            expect(page.locator("#counts")).to_contain_text("1\u202f000 down")
            expect(page.locator("#alarms h2")).to_have_text("2\u202f000 standing alarms")
            page.wait_for_timeout(5000)
            shares = {"the list": share_of_a_core(agent, page)}

            page.get_by_label("Search").focus()
            keys = [*"circuit 12", *["Backspace"] * 10]
            inputs = [input_time(page, partial(page.keyboard.press, key)) for key in keys]
            for menu, option in [
                ("Group by", "label site"),
                ("Label", "customer=customer-10"),
                ("Label", "any"),
            ]:
                chooser = page.get_by_role("combobox", name=menu)
                inputs.append(input_time(page, partial(chooser.select_option, option)))
            inputs += [input_time(page, page.locator("#counts [data-key=ok]").click) for _ in range(2)]

            page.goto(f"{curl.origin}/#/test/stamp/1?range=month")
            expect(page.locator(".two-way path.mean").first).to_be_attached()
            page.wait_for_timeout(5000)
            shares["one test's month"] = share_of_a_core(agent, page)
            expect(page.locator("#warning")).to_be_hidden()

    for name, times in ("first screen", loads), ("filter", inputs):
        print(
            f"\n{name}: median {statistics.median(times):.0f} ms, longest {max(times):.0f} ms of {len(times)}"
        )
    print(f"management threads with no page: {idle:.1%} of a core")
    for name, share in shares.items():
        print(f"with {name} open: {share:.1%}")
    assert max(loads) < 2000 and max(inputs) < 100 and max(shares.values()) < 0.05
