//! An agent without NETCONF, and what becomes of a host's sessions when it stops or fails.

use std::sync::mpsc;

use ippmd::{Agent, Content, DefaultOperation};
use serde_json::json;

use crate::common::PATIENCE;
use crate::host::{Events, Host, WITHOUT_NETCONF, mode};

const OVERHEATED: &str = r#"{"f:overheated": {}}"#;

#[test]
fn without_netconf_there_is_no_other_way_in() {
    let host = Host::start(WITHOUT_NETCONF);
    assert_eq!(host.agent().netconf_addresses(), []);
    let files: Vec<_> = host.folder.path().read_dir().unwrap().map(|it| it.unwrap().file_name()).collect();
    assert!(
        files.iter().all(|name| !["sock", "key"].iter().any(|it| name.to_str().unwrap().contains(it))),
        "{files:?}"
    );
    let library = host.session.get(Content::State, None).unwrap();
    assert!(library.contains("ietf-stamp") && !library.contains("ietf-netconf-monitoring"));

    for (setting, value) in [("listen", "['127.0.0.1:0']"), ("socket", "'here'")] {
        let error = Agent::builder(&format!("{setting} = {value}\n{WITHOUT_NETCONF}")).err().unwrap();
        assert!(error.to_string().contains(&format!("`{setting}` lets a manager in")), "{error}");
    }
}

#[test]
fn a_stop_aborts_the_edit_ends_the_subscriptions_and_leaves_no_file_open() {
    let mut host = Host::start(WITHOUT_NETCONF);
    let events = host.subscribe("/f:overheated");
    let edit = host.session.prepare(&mode("late"), DefaultOperation::Merge).unwrap();
    host.stop();
    let open = std::fs::read_dir("/proc/self/fd").unwrap().filter_map(|it| it.ok()?.path().read_link().ok());
    let left: Vec<_> = open.filter(|file| file.starts_with(host.folder.path())).collect();
    assert!(left.is_empty(), "{left:?}");
    for outcome in
        [edit.apply(), events.next().map(drop), host.session.check(), host.session.notify(OVERHEATED)]
    {
        assert_eq!(outcome.unwrap_err().message, "the agent has stopped");
    }
    assert_eq!(host.restart(WITHOUT_NETCONF).config(), json!({}));
}

#[test]
fn dropping_the_agent_does_not_wait_for_a_prepared_edit() {
    let mut host = Host::start(WITHOUT_NETCONF);
    let edit = host.session.prepare(&mode("late"), DefaultOperation::Merge).unwrap();
    host.agent = None;
    assert_eq!(edit.apply().unwrap_err().message, "the agent has stopped");
}

#[test]
fn an_agent_that_has_failed_answers_nothing_else() {
    let host = Host::start(WITHOUT_NETCONF);
    let events = host.subscribe("/f:overheated");
    assert_eq!(host.refusal(&mode("panic in prepare")).message, "the edit has panicked");
    host.session.check().unwrap();

    let edit = host.session.prepare(&mode("panic in apply"), DefaultOperation::Merge).unwrap();
    assert_eq!(edit.apply().unwrap_err().message, "the edit has panicked");
    for outcome in
        [events.next().map(drop), host.session.check(), host.session.get(Content::All, None).map(drop)]
    {
        assert_eq!(outcome.unwrap_err().message, "a commit has panicked, so the agent must start anew");
    }
}

#[test]
fn a_subscriber_that_panics_fails_the_agent() {
    let host = Host::start(WITHOUT_NETCONF);
    let others = host.subscribe("/f:fan");
    let _panicking = host.session.subscribe(Some("/f:overheated"), |_| panic!()).unwrap();
    host.session.notify(OVERHEATED).unwrap();
    assert!(others.next().unwrap_err().message.starts_with("a subscriber of the host's has panicked"));
}

#[test]
fn a_subscriber_that_falls_behind_is_told_and_ended() {
    let host = Host::start(&format!("{WITHOUT_NETCONF}\ndatastore.replay-events = 0"));
    let (sender, received) = mpsc::sync_channel(0);
    let _subscription = host.session.subscribe(Some("/f:overheated"), move |it| _ = sender.send(it)).unwrap();
    let large = json!({"f:overheated": {"detail": "x".repeat(900_000)}}).to_string();
    (0..7).for_each(|_| host.session.notify(&large).unwrap());
    let mut rest = std::iter::from_fn(move || received.recv_timeout(PATIENCE).ok());
    assert!(rest.find_map(Result::err).unwrap().message.contains("fell behind"));
    assert!(rest.next().is_none());
}

#[test]
fn subscriptions_are_limited_and_one_that_is_dropped_gets_no_more() {
    let host = Host::start(WITHOUT_NETCONF);
    let mut all: Vec<_> = (0..64).map(|_| host.subscribe("/f:overheated")).collect();
    assert_eq!(host.session.subscribe(None, drop).err().unwrap().tag, "resource-denied");
    let Events { received, subscription } = all.pop().unwrap();
    drop(subscription);
    let last = host.subscribe("/f:overheated");
    host.session.notify(OVERHEATED).unwrap();
    last.next().unwrap();
    assert!(received.recv().is_err());
}

#[test]
fn a_stop_first_delivers_what_has_been_published() {
    let mut host = Host::start(WITHOUT_NETCONF);
    let (sender, received) = mpsc::sync_channel(0);
    let _subscription = host.session.subscribe(Some("/f:overheated"), move |it| _ = sender.send(it)).unwrap();
    (0..20).for_each(|_| host.session.notify(OVERHEATED).unwrap());
    let session = host.session.clone();
    let counter = std::thread::spawn(move || {
        while session.check().is_ok() {}
        received.iter().take_while(Result::is_ok).count()
    });
    host.stop();
    assert_eq!(counter.join().unwrap(), 20);
}

#[test]
fn an_aborted_edit_leaves_the_store_new_for_an_initial_configuration() {
    let mut host = Host::start(WITHOUT_NETCONF);
    host.session.prepare(&mode("aborted"), DefaultOperation::Merge).unwrap().abort();
    let file = host.folder.path().join("init.json");
    let settings = format!("init = {}\n{WITHOUT_NETCONF}", json!(file));
    std::fs::write(&file, mode("initial")).unwrap();
    let mut host = host.restart(&settings);
    assert_eq!(host.config(), json!({"f:mode": "initial"}));
    host.commit(&mode("applied"));
    assert_eq!(host.restart(&settings).config(), json!({"f:mode": "applied"}));
}

#[test]
fn a_misspelt_name_is_refused() {
    let host = Host::start(WITHOUT_NETCONF);
    let errors = [
        host.session.subscribe(Some("/f:fan | /ietf-alarms:alarm-notifications"), drop).map(drop),
        host.session.value("/ippmd-results:tests/test[id='1']/helth").map(drop),
        host.session.get(Content::All, Some("/f:fan/helth")).map(drop),
    ];
    assert_eq!(errors.map(|it| it.unwrap_err().tag), ["unknown-element"; 3]);
    assert_eq!(host.session.value("/ippmd-results:tests/test[id='1']/health"), Ok(None));
}
