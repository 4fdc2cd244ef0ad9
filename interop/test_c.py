"""Programs in C that have the agent inside them."""

import json
import re
import subprocess

import pytest

from c_library import REFUSAL, configurations, settings
from harness import IPPMD, PATIENCE, ROOT, needs, run


def defined(*listing):
    return set(re.findall(r"^\w+ \w (\S+)", run("nm", "--defined-only", *listing), re.MULTILINE))


def test_the_libraries_have_the_functions_of_the_header_and_no_other_symbol(c_library):
    header = ROOT / "include/ippmd.h"
    declared = set(re.findall(r"(ippmd_\w+)\((?!\))", header.read_text())) - {"ippmd_subscriber"}
    assert "ippmd_start" in declared
    assert defined("--extern-only", c_library.folder / "libippmd.a") == declared
    assert defined("--dynamic", c_library.folder / "libippmd.so") == declared
    wanted = run("nm", "--undefined-only", c_library.folder / "libippmd.a")
    assert re.findall(r" (?:ly[a-z]*|sqlite3)_\w+", wanted) == []
    for compiler in ["cc", "-xc", "-std=c99"], ["c++", "-xc++", "-std=c++11"]:
        run(*compiler, "-fsyntax-only", "-pedantic", "-Wall", "-Wextra", "-Werror", header)


@pytest.mark.parametrize("static", [True, False], ids=["static", "shared"])
def test_a_host_with_its_own_libyang_measures_under_address_sanitizer(c_library, tmp_path, static):
    host = c_library.build(
        "interop/c/host.c", tmp_path / "host", "-fsanitize=address", beside="libyang", static=static
    )
    needed = run("readelf", "--dynamic", host)
    assert "libyang" in needed and ("libippmd" in needed) != static
    output = run(host, settings(tmp_path), *configurations())
    said = dict(line.split(" ", 1) for line in output.splitlines())

    assert re.fullmatch(
        f"invalid-value: .*{REFUSAL}.* at /ietf-stamp:stamp/.*session-id='1'.*", said["refusal"]
    )
    result = json.loads(said["result"])["ippmd-stamp:stamp-result"]
    assert result["rcv-packets"] == result["sent-packets"] > 0
    (sender,) = json.loads(said["state"])["ietf-stamp:stamp-state"]["stamp-session-sender-state"][
        "test-session-state"
    ]
    assert sender["sender-session-state"] == "active"


def test_the_example_in_c_prints_results(c_library, tmp_path):
    host = c_library.build("examples/in_process.c", tmp_path / "host")
    command = [host, settings(tmp_path), configurations()[0]]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as running:
        assert re.fullmatch(r"([1-9]\d*) of \1 probes were answered\n", running.stdout.readline())
        running.stdin.close()
    assert running.returncode == 0


@pytest.mark.manual(
    "docs/guides/embed.md", "1. Build the library", "2. Write the host", "3. Compile and run it"
)
def test_the_guides_host_in_c_measures(c_library, manual, box):
    needs("make")
    # The build would take minutes, so the libraries are those that its last step made of the debug build.
    (box.home / "sdk").symlink_to(c_library.folder.parent)
    build = manual.block("c-library", {"make ": "make --dry-run >recipe "})
    (box.home / "monitor.c").write_text(manual.block("int main"))
    with box.terminal(build + manual.block("cc monitor.c"), ".") as monitor:
        assert monitor.first_line() == manual.block("test 1 is ok")
        monitor.process.stdin.close()
        assert monitor.process.wait(PATIENCE) == 0
    assert f"install-c target/small/libippmd.a {box.home}/sdk\n" in (box.home / "recipe").read_text()


def test_the_example_in_rust_prints_health_and_state(tmp_path):
    (tmp_path / "test.xml").write_text(configurations()[0])
    output = run(IPPMD.parent / "examples/in_process", tmp_path, tmp_path / "test.xml")
    assert output.splitlines()[-2] == "test 1 is ok"
    assert json.loads(output.splitlines()[-1])["ippmd-results:tests"]["test"][0]["id"] == "1"
