"""The state folder on JFFS2, which has no shared writable mappings."""

from pathlib import Path

from harness import wait_for
from results_model import rows
from stamp_model import commit, state, text
from test_store import await_end, group, numbers, run_once

FLASH = Path("/run/flash")
MOUNT = f"mount -t jffs2 mtd0 {FLASH}"


def test_configuration_and_history_on_jffs2_outlast_a_stop_and_a_kill(guest, start_agent, rsa_host_key):
    guest.sh(f"modprobe mtdram total_size=16384 erase_size=128; mkdir {FLASH}; {MOUNT}")
    options = dict(state_dir=FLASH / "state", host_key=rsa_host_key)
    agent = start_agent(guest, settings="history.flush-seconds = 0", **options)
    session = agent.connect()
    run_once(agent, session)

    # Each start runs the test again.
    for runs, end in (1, agent.stop), (2, agent.kill):
        commit(session, group(end.__name__))
        wait_for(lambda runs=runs: len(numbers(agent)) == runs, "the result to be stored")
        end()
        # What is found afterwards was on the flash, and not only in the page cache.
        guest.sh(f"umount {FLASH}; {MOUNT}")
        agent.start()
        session = agent.connect()
        await_end(session)

    names = session.get_config("running").data_ele.iterfind(".//{*}group/{*}name")
    assert {name.text for name in names} == {"stop", "kill"}
    (report,) = rows(agent, "report")
    assert (numbers(agent), report["sent"], report["lost"]) == ([1, 2, 3], 9, 0)
    assert text(state(session), "recording") == "true" and "ERROR" not in agent.log.read_text()
