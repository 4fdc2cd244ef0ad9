"""The system's Chromium, driven as a person would use it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from shutil import which

import lxml.html
from playwright.sync_api import Browser, Locator, Page, expect, sync_playwright

from harness import IPPMD, PATIENCE, run

USER, PASSWORD = "viewer", "sécret:1"


@contextmanager
def chromium() -> Iterator[Browser]:
    expect.set_options(timeout=PATIENCE * 1000)
    flags = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=which("chromium"), args=flags)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def tab(browser: Browser, **options: object) -> Iterator[Page]:
    """In a profile of its own. Fails if a script fails, or if anything is refused by the page's policy."""
    options = {"viewport": {"width": 1280, "height": 800}, "ignore_https_errors": True, **options}
    context, faults = browser.new_context(**options), []
    context.set_default_timeout(PATIENCE * 1000)
    context.on("weberror", lambda event: faults.append(event.error.stack))
    # The browser reports each refused request, and tests provoke those.
    context.on("console", lambda it: it.text.startswith("Failed to load") or faults.append(it.text))
    try:
        yield context.new_page()
    finally:
        context.close()
    assert faults == []


def viewer_settings(password: str = PASSWORD) -> str:
    """A user in the group `noc`."""
    hashed = run(IPPMD, "hash-password", stdin=password).strip()
    return f"[users.{USER}]\npassword-hash = '{hashed}'\ngroups = ['noc']\n"


def log_in(page: Page, password: str = PASSWORD) -> None:
    """Fills in the form that the page shows."""
    page.get_by_label("User").fill(USER)
    page.get_by_label("Password").fill(password)
    page.get_by_role("button", name="Log in").click()


def cell(row: Locator, heading: str) -> Locator:
    return row.locator(f"td[data-heading='{heading}']")


def rendered(file: Path) -> lxml.html.HtmlElement:
    """A document as the browser has understood it."""
    with chromium() as browser, tab(browser) as page:
        page.goto(file.as_uri())
        return lxml.html.fromstring(page.content())
