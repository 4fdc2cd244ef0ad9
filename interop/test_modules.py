"""The modules that the agent hands out are a complete set, which pyang and yanglint accept."""

import os
import sys
from pathlib import Path

import pytest

from harness import IPPMD, ROOT, run

SCHEMAS = (
    '<netconf-state xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-monitoring"><schemas/></netconf-state>'
)
LIBRARY = '<yang-library xmlns="urn:ietf:params:xml:ns:yang:ietf-yang-library"/>'


@pytest.fixture
def served(session, tmp_path):
    """A folder of every schema that the agent lists, each fetched with get-schema."""
    folder = tmp_path / "served"
    folder.mkdir()
    for schema in session.get(("subtree", SCHEMAS)).data_ele.iterfind(".//{*}schema"):
        name, revision = schema.findtext("{*}identifier"), schema.findtext("{*}version")
        (folder / f"{name}@{revision}.yang").write_text(session.get_schema(name, revision).data)
    return folder


@pytest.fixture
def written(tmp_path):
    """The folder that `ippmd yang` makes."""
    run(IPPMD, "yang", tmp_path / "written")
    return tmp_path / "written"


def texts(folder):
    return {path.name: path.read_text().strip() for path in folder.glob("*.yang")}


def pyang(*arguments):
    return run(Path(sys.executable).with_name("pyang"), *arguments)


def test_get_schema_and_the_yang_command_give_the_same_modules(served, written):
    assert texts(served) == texts(written)
    assert "ietf-stamp@2020-10-07.yang" in texts(served)


def test_every_module_in_the_library_can_be_fetched(session, served):
    library = session.get(("subtree", LIBRARY)).data_ele
    modules = [*library.iterfind(".//{*}module"), *library.iterfind(".//{*}import-only-module")]
    listed = {f"{module.findtext('{*}name')}@{module.findtext('{*}revision')}.yang" for module in modules}
    assert listed == set(texts(served))


def test_pyang_accepts_the_modules_with_no_others_at_hand(served):
    # pyang looks for imports below this folder, where it has copies of the standard modules.
    alone = {**os.environ, "YANG_INSTALL": str(served), "YANG_MODPATH": "", "HOME": str(served)}
    program = Path(sys.executable).with_name("pyang")
    assert run(program, "--strict", "--path", served, *sorted(served.iterdir()), cwd=served, env=alone) == ""


def test_yanglint_accepts_each_module(served):
    for module in sorted(served.iterdir()):
        assert run("yanglint", "--yang-library", "--path", served, module, cwd=served) == "", module.name


def test_pyang_accepts_the_modules_in_the_source_tree():
    modules = sorted([*ROOT.glob("schemas/*.yang"), *ROOT.glob("modules/*.yang")])
    assert pyang("--strict", "--path", f"{ROOT}/schemas:{ROOT}/modules", *modules) == ""
