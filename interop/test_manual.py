"""The manual as a whole: its links lead somewhere, and a test runs each of its examples."""

import importlib
import re

import pytest

from harness import ROOT
from manual import Manual, pages


def prose(path):
    return re.sub(r"^```.*?^```$", "", path.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(path):
    headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """Each link within the project, as the file and the anchor."""
    for target in re.findall(r'(?:\]\(|src=")([^)"]+)', prose(ROOT / page)):
        if "://" not in target:
            file, _, anchor = target.partition("#")
            yield ((ROOT / page).parent / file).resolve() if file else ROOT / page, anchor


@pytest.mark.parametrize("page", pages())
def test_every_link_leads_to_a_file_and_a_heading(page):
    broken = [
        f"{file}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_the_readme_lists_every_page():
    listed = {file for file, _ in links("README.md")}
    assert [page for page in pages()[1:] if ROOT / page not in listed] == []


def test_every_command_and_configuration_has_a_test():
    untested = {block for page in pages() for block in Manual(page).untaken}
    for file in sorted(ROOT.glob("interop/*.py")):
        if file.stem != "manual" and re.search(r"^@pytest\.mark\.manual\(", file.read_text(), re.MULTILINE):
            for test in vars(importlib.import_module(file.stem)).values():
                for mark in getattr(test, "pytestmark", []):
                    if mark.name == "manual":
                        untested -= Manual(*mark.args).untaken
    assert sorted(map(str, untested)) == []
