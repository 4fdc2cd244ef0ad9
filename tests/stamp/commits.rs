//! What a commit does to the tests that are running, and what it refuses.

use std::fs;

use crate::common::Agent;
use crate::model::{Lab, Session, elements, expect, role, rpc};
use crate::wire::{exchange, probe, socket, validate};

#[test]
fn an_empty_configuration_opens_no_udp_socket() {
    let agent = Agent::start();
    let sockets =
        ["udp", "udp6"].map(|table| fs::read_to_string(format!("/proc/net/{table}")).unwrap()).concat();
    for file in fs::read_dir(format!("/proc/{}/fd", agent.pid())).unwrap() {
        let target = fs::read_link(file.unwrap().path()).unwrap_or_default().display().to_string();
        let inode = target.strip_prefix("socket:[").map(|rest| rest.trim_end_matches(']'));
        assert!(sockets.lines().all(|line| line.split_whitespace().nth(9) != inode), "{target}");
    }
}

#[test]
fn other_edits_and_refusals_leave_a_stream_unbroken() {
    let (mut lab, reflector) = Lab::reflecting();
    let steady = Session::sender(1, reflector).continuous().set("measurement-interval=3600 interval=2000");
    let steady = steady.set("test-session-reflector-mode=stateful");
    let other = Session::sender(2, reflector).continuous();
    lab.client.edit(&(steady.xml() + &other.xml()));
    lab.await_replies(1, 5);

    lab.commit(&other.clone().set("dscp-value=10"));
    lab.client.edit(&other.deletion());
    lab.commit(&steady.clone().set("+history-size=5 dscp-value=0"));
    let entry = Session::reflector(1).set(&format!("reflector-udp-port={}", reflector.port()));
    lab.commit(&entry.set("dscp-handling-mode=use-configured-value dscp-value=8"));

    let (before, busy) = (lab.client.get_config(""), Session::sender(4, reflector));
    let (free, _holder) = (Session::sender(3, reflector), socket(&busy.address.to_string()));
    let error =
        lab.client.edit_error(&(steady.clone().set("interval=9000").xml() + &free.xml() + &busy.xml()));
    assert_eq!(
        (&*error.tag, error.message),
        ("in-use", format!("{} is in use by another program", busy.address))
    );
    assert!(error.path.ends_with("session-id='4']"), "{}", error.path);
    assert_eq!(lab.client.edit_error(&steady.set("dscp-value=64").xml()).tag, "invalid-value");
    assert_eq!(lab.client.get_config(""), before);

    let so_far: u32 = lab.sender(1).value("current-stats/rcv-packets");
    lab.await_replies(1, so_far + 5);
    lab.client.ok(&rpc("stop", 1));
    let result = lab.result(1);
    expect(&result, "interval-id=1 interval=2000 two-way-loss/loss-count=0 path/backward/dscp=8");
    let [sent, last, received] =
        ["sent-packets", "last-sent-seq", "last-rcv-seq"].map(|it| result.value::<u32>(it));
    assert_eq!((sent, result.value("rcv-packets")), (last + 1, received + 1));
    // The refused commit has let go of the port that it could bind.
    socket(&free.address.to_string());
}

#[test]
fn what_can_never_work_is_refused_with_its_cause() {
    let (mut lab, reflector) = Lab::reflecting();
    let sender = || Session::sender(1, reflector).set("test-session-enable=false");
    let entry = || Session::reflector(2);
    let threshold = |leaves| sender().with("threshold", &elements(&format!("name=t raise=5 {leaves}")));
    let cases = [
        (sender().set("reflector-ip=::1"), "different address families"),
        (sender().set("reflector-ip=224.0.0.1"), "not the address of one host"),
        (sender().set("sender-ip=fe80::1 reflector-ip=fe80::2"), "needs a zone"),
        (sender().set("sender-ip=fe80::1%a reflector-ip=fe80::2%b"), "is on b"),
        (sender().set("+distribution=poisson +max-interval=100"), "max-interval"),
        (sender().set("+align-intervals=true"), "continuous"),
        (sender().set("interval=0"), "range"),
        (sender().set("first-percentile=101"), "range"),
        (threshold("metric=delay statistic=42"), "percentile 42.0"),
        (threshold("metric=loss-ratio direction=forward"), "stateful"),
        (threshold("metric=delay clear=6"), "clear value"),
        (entry().set("reflector-ip=127.0.0.1 sender-ip=::1"), "different address families"),
        (entry().set("reflector-ip=fe80::1"), "needs a zone"),
    ];
    for (session, cause) in cases {
        let message = lab.client.edit_error(&session.xml()).message;
        assert!(message.contains(cause), "{message}");
        assert!(validate(&session.configuration()).errors.contains(cause), "{cause}");
    }

    let first = sender();
    let mut twin = first.clone().set("dscp-value=1").with("extensions", "<ssid>1</ssid>");
    twin.id = 2;
    assert!(lab.client.edit_error(&(first.xml() + &twin.xml())).message.contains("sessions 1 and 2"));
    let both = first
        .configuration()
        .replace("</stamp-session-sender>", &(twin.entry("") + "</stamp-session-sender>"));
    assert!(validate(&both).errors.contains("sessions 1 and 2"));
    lab.commit(&first);
    assert!(lab.client.edit_error(&twin.xml()).message.contains("sessions 1 and 2"));
    lab.client.edit(&(first.deletion() + &twin.xml()));
}

#[test]
fn validation_offline_does_not_depend_on_the_machine() {
    let busy = socket("127.0.0.1:0");
    let entry =
        Session::reflector(1).set(&format!("reflector-udp-port={}", busy.local_addr().unwrap().port()));
    let elsewhere = Session::sender(1, "192.0.2.1:862".parse().unwrap()).set("+interface=absent0");
    for session in [entry, elsewhere] {
        let ended = validate(&session.configuration());
        assert_eq!(ended.code, 0, "{}", ended.errors);
    }
}

#[test]
fn a_port_that_is_busy_at_start_up_is_waited_for() {
    let (mut lab, reflector) = Lab::reflecting();
    let session = Session::sender(1, reflector).continuous();
    lab.commit(&session);
    lab.agent.stop();
    let holders = [session.address, reflector].map(|address| socket(&address.to_string()));
    let mut lab = lab.restart();
    let states = [lab.sender(1), lab.reflector().at("listener").clone()];
    for state in states {
        assert!(state.text("status") == "waiting" && state.text("reason").contains("in use"), "{state:?}");
    }
    drop(holders);
    lab.await_replies(1, 1);
}

#[test]
fn a_reflector_moves_between_one_address_and_all_within_a_commit() {
    let (mut lab, entry) = (Lab::new(), Session::reflector(1));
    let sender = socket("127.0.0.1:0");
    for address in ["127.0.0.1", "any", "127.0.0.1"] {
        lab.commit(&entry.clone().set(&format!("reflector-ip={address}")));
        assert_eq!(exchange(&sender, entry.address, &probe(0, 44)).len(), 44);
    }
    lab.client.edit(&role("reflector", "reflector-enable=false"));
    expect(&lab.reflector(), "reflector-light-admin-status=false listener/status=disabled");
    socket(&entry.address.to_string());
}

#[test]
fn the_limit_on_open_files_is_raised_and_then_refuses_clearly() {
    let mut lab = Lab::of(Agent::builder().under(["prlimit", "--nofile=64:200"]).start());
    let sink = socket("127.0.0.1:0");
    let mut sessions =
        (1..).map(|id| Session::sender(id, sink.local_addr().unwrap()).set("number-of-packets=1").xml());
    lab.client.edit(&sessions.by_ref().take(90).collect::<String>());
    let error = lab.client.edit_error(&sessions.take(20).collect::<String>());
    assert_eq!(error.tag, "resource-denied");
    assert!(error.message.contains("limit of 200 open files"), "{}", error.message);
}

#[test]
fn sessions_committed_together_send_in_turn_on_any_number_of_threads() {
    let mut lab = Lab::of(Agent::builder().settings("[engine]\nthreads = 3").start());
    let entry = Session::reflector(1);
    let sessions =
        (1..=10).map(|id| Session::sender(id, entry.address).set("interval=1000000 number-of-packets=1"));
    lab.client.edit(&(entry.xml() + &sessions.map(|session| session.xml()).collect::<String>()));
    let starts = [(); 10].map(|()| {
        let result = lab.client.event("stamp-result");
        expect(&result, "rcv-packets=1");
        chrono::DateTime::parse_from_rfc3339(result.text("start-time")).unwrap()
    });
    // They are planned 100 ms apart.
    assert!((*starts.iter().max().unwrap() - *starts.iter().min().unwrap()).num_milliseconds() > 450);
}

#[test]
fn impossible_engine_settings_stop_the_start() {
    assert!(Agent::builder().settings("[engine]\ncpus = [1000]").refusal().contains("CPU 1000"));
    assert!(Agent::builder().settings("[engine]\nthreads = 0").refusal().contains("nonzero"));
    assert!(Agent::builder().settings("[engine]\nthreads = 257").refusal().contains("257 packet threads"));
}
