"""What the program must be, however it was built."""

import json
import re

from harness import IPPMD, ROOT, run

PLUGIN = '#include <stdio.h>\n__attribute__((constructor)) static void run(void) { puts("plug-in ran"); }'


def test_no_plugin_is_loaded_and_no_build_folder_is_looked_at(tmp_path):
    run("cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "plugin.so", stdin=PLUGIN)
    folders = {f"LIBYANG_{kind}_PLUGINS_DIR": str(tmp_path) for kind in ("TYPES", "EXTENSIONS")}
    trace = ["/usr/bin/strace", "--follow-forks", "--trace=%file", "--output", tmp_path / "calls"]
    said = run(*trace, IPPMD, "validate", ROOT / "examples/loopback.xml", env=folders)
    assert "plug-in ran" not in said
    paths = set(re.findall(r'"(/[^"]*)"', (tmp_path / "calls").read_text()))
    assert str(ROOT / "examples/loopback.xml") in paths
    assert [path for path in paths if "/out/" in path or "libyang" in path or str(tmp_path) in path] == []


def test_libyang_is_neither_exported_nor_imported_and_has_no_assertions():
    assert re.findall(r"\bly[a-z]*_\w+", run("nm", "--dynamic", IPPMD)) == []
    assert "libyang" not in run("readelf", "--dynamic", IPPMD)
    # An assertion quotes its condition. This one is in `lyd_insert_node`.
    assert b"(parent || first_sibling_p) && node" not in IPPMD.read_bytes()


def test_cargo_install_from_git_finds_only_one_package_with_a_binary():
    folders = [it for it in ROOT.glob("[!.]*/") if it.name != "target"]
    manifests = [ROOT / "Cargo.toml", *(it for folder in folders for it in folder.rglob("Cargo.toml"))]
    metadata = ["cargo", "metadata", "--quiet", "--no-deps", "--format-version=1", "--manifest-path"]
    packages = [json.loads(run(*metadata, manifest))["packages"][0] for manifest in manifests]
    assert len(packages) > 1
    assert [it["name"] for it in packages if any(target["kind"] == ["bin"] for target in it["targets"])] == [
        "ippmd"
    ]
