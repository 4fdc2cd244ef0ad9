"""What STAMP with the C interface and no SSH takes. `make c-footprint` builds that and runs this."""

import subprocess

from c_library import configurations, settings
from harness import memory_of

MIB = 1 << 20


def test_it_is_under_5_mib_on_disk(c_library):
    size = (c_library.folder / "libippmd.so").stat().st_size
    print(f"on disk: {size / MIB:.2f} MiB")
    assert size < 5 * MIB


def test_it_is_under_8_mib_resident(c_library, tmp_path):
    host = c_library.build("examples/in_process.c", tmp_path / "host")
    command = [host, settings(tmp_path), configurations()[0]]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as running:
        for _ in range(30):
            assert "were answered" in running.stdout.readline()
        memory = memory_of(running)
        running.stdin.close()
    for name in "VmRSS", "RssAnon", "RssFile":
        print(f"{name}: {memory[name] / MIB:.2f} MiB")
    assert memory["VmRSS"] < 8 * MIB
