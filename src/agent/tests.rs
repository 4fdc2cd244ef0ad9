//! What must hold of the embedded modules, and of the agent, as a whole.

use std::sync::mpsc;
use std::time::Duration;

use super::{Agent, Extensions, Settings, load_schema};
use crate::results::{File, Storage};

/// One constraint that the analysis cannot follow makes every edit of every module slow.
#[test]
fn no_list_is_validated_whole() {
    assert_eq!(load_schema(None).unwrap().lists_validated_whole(), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_heartbeat_waits_for_a_recorder_that_is_stuck() {
    let folder = tempfile::tempdir().unwrap();
    let settings = "state-dir = 'state'\nsocket = 'socket'\nlisten = []";
    let settings = Settings::parse(settings, &folder.path().join("settings.toml")).unwrap();
    let agent = Agent::start(settings, Extensions::default()).await.unwrap();
    let (release, stuck) = mpsc::channel::<()>();
    let series = agent.core.systems.results.series(Storage { file: File::MAIN, prefix: "test" }, "stuck", 1);
    series.append(true, move |_, _, _| _ = stuck.recv());

    let heartbeat = std::thread::spawn(agent.heartbeat());
    std::thread::sleep(Duration::from_millis(1500));
    assert!(!heartbeat.is_finished());
    drop(release);
    heartbeat.join().unwrap();
    agent.stop().await;
}
