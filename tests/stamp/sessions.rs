//! The life of a sender session.

use std::sync::mpsc;

use crate::common::{PATIENCE, Xml, wait_until};
use crate::model::{Lab, STAMP, Session, expect, role, rpc};
use crate::wire::{Peer, reply, socket, word};

#[test]
fn a_periodic_run_fills_in_the_standard_model() {
    let (mut lab, reflector) = Lab::reflecting();
    let session =
        Session::sender(7, reflector).set("number-of-packets=20 test-session-reflector-mode=stateful");
    let result =
        lab.run(&session.clone().set("dscp-value=46 packet-padding-size=100 third-percentile=0 +ttl=9"));
    expect(
        &result,
        "interval-id=1 packet-padding-size=100 interval=2000 dscp=46 sender-ip=127.0.0.1 reflector-ip=127.0.0.1
         sender-timestamp-format=ntp-format reflector-timestamp-format=ntp-format
         sent-packets=20 rcv-packets=20 sent-packets-error=0 rcv-packets-error=0 last-sent-seq=19 last-rcv-seq=19
         duplicate-packets=0 reordered-packets=0 two-way-loss/loss-count=0 two-way-loss/loss-ratio=0.0
         one-way-loss-near-end/loss-count=0 one-way-loss-far-end/loss-burst-count=0 high-percentile=
         percentile-method=exact delay-detail/two-way/samples=20 path/forward/ttl=9 path/backward/dscp=46
         instrument/send-timestamps=kernel clock/stepped=false",
    );
    assert_eq!(result.value::<u16>("sender-udp-port"), session.address.port());
    let directions = [
        ("two-way-delay", "rtt"),
        ("one-way-delay-near-end", "near-end"),
        ("one-way-delay-far-end", "far-end"),
    ];
    for (name, short) in directions {
        let [min, avg, max] =
            ["min", "avg", "max"].map(|it| result.value::<u64>(&format!("{name}/delay/{it}")));
        let [low, mid] = ["low", "mid"].map(|it| result.value(&format!("{it}-percentile/*/{short}-delay")));
        assert!(0 < min && min <= avg && avg <= max && min <= low && low <= mid && mid == max, "{result:?}");
        let variation: u64 = result.value(&format!("mid-percentile/*/{short}-delay-variation"));
        assert!(
            variation == result.value::<u64>(&format!("{name}/delay-variation/max"))
                && variation <= max - min
        );
    }

    let state = lab.sender(7);
    expect(&state, "sender-session-state=ready status=idle current-stats= history-stats/session-id=1");
    let figures = |node: &Xml| {
        let figures = node.children.iter().filter(|child| !child.name.ends_with("-id"));
        let mut figures: Vec<_> = figures.map(|child| format!("{child:?}")).collect();
        figures.sort();
        figures
    };
    assert_eq!(figures(state.at("history-stats")), figures(&result));
}

#[test]
fn ipv6_and_the_ptp_format_work_as_the_defaults_do() {
    let (mut lab, reflector) =
        (Lab::new(), Session::reflector(1).set("reflector-timestamp-format=ptp-format"));
    lab.commit(&reflector);
    let to = format!("[::1]:{}", reflector.address.port()).parse().unwrap();
    let result =
        lab.run(&Session::sender(1, to).set("sender-timestamp-format=ptp-format dscp-value=10 +ttl=3"));
    expect(
        &result,
        "rcv-packets=5 sender-ip=::1 sender-timestamp-format=ptp-format reflector-timestamp-format=ptp-format
         path/forward/ttl=3 path/backward/dscp=10 one-way-loss-near-end= one-way-loss-far-end=",
    );
    assert!(result.value::<u64>("one-way-delay-near-end/delay/min") < 1_000_000_000);
}

#[test]
fn a_continuous_test_closes_intervals_on_the_clock_with_no_packet_between_them() {
    let (mut lab, reflector) = Lab::reflecting();
    let first = lab.run(&Session::sender(1, reflector).continuous().set("+align-intervals=true"));
    let (second, third) = (lab.result(1), lab.result(1));
    expect(&third, "interval-id=3 percentile-method=sketch two-way-loss/loss-count=0 unsettled-packets=0");
    let nearest_second = |result: &Xml, name| {
        let time = chrono::DateTime::parse_from_rfc3339(result.text(name)).unwrap().timestamp_millis() + 500;
        assert!((time % 1000 - 500).abs() < 50, "{result:?}");
        time / 1000
    };
    assert_eq!(nearest_second(&first, "end-time") + 1, nearest_second(&third, "start-time"));
    let [last, sent] = ["last-sent-seq", "sent-packets"].map(|name| third.value::<u32>(name));
    assert_eq!(second.value::<u32>("last-sent-seq") + sent, last);
    expect(&lab.sender(1), "sender-session-state=active status=running current-stats/interval=20000");
}

#[test]
fn stop_closes_the_interval_and_start_begins_anew() {
    let (mut lab, reflector) = Lab::reflecting();
    lab.commit(&Session::sender(1, reflector).continuous().set("measurement-interval=3600"));
    lab.await_replies(1, 3);
    lab.client.ok(&rpc("stop", 1));
    let state = lab.sender(1);
    expect(&state, "sender-session-state=ready current-stats= history-stats/two-way-loss/loss-count=0");
    let sent: u32 = state.value("history-stats/sent-packets");
    lab.await_reflector(&format!("listener/rcv-packets={sent}"));

    lab.client.ok(&rpc("start", 1));
    let state = lab.sender(1);
    expect(&state, "sender-session-state=active history-stats[session-id=2]=");
    assert_eq!(
        state.value::<u32>("current-stats/last-sent-seq") + 1,
        state.value::<u32>("current-stats/sent-packets")
    );
    assert_eq!(lab.client.error(&rpc("start", 2)).message, "there is no session 2");
}

#[test]
fn repeats_count_down_in_operational_only() {
    let (mut lab, reflector) = Lab::reflecting();
    let session = Session::sender(1, reflector).set("repeat=2 test-session-reflector-mode=stateful");
    lab.commit(&session);
    for run in 1..=3 {
        let expected =
            format!("interval-id={run} rcv-packets=5 last-sent-seq=4 one-way-loss-far-end/loss-count=0");
        expect(&lab.result(1), &expected);
    }
    expect(&lab.sender(1), "sender-session-state=ready");

    lab.run(&session.set("repeat=5 repeat-interval=3600 interval= number-of-packets=1"));
    expect(&lab.sender(1), "sender-session-state=active status=scheduled");
    let operational = lab.client.data(&format!(
        "<get-data xmlns='urn:ietf:params:xml:ns:yang:ietf-netconf-nmda'>
           <datastore xmlns:ds='urn:ietf:params:xml:ns:yang:ietf-datastores'>ds:operational</datastore>
           <subtree-filter><stamp xmlns='{STAMP}'/></subtree-filter>
         </get-data>"
    ));
    let entry = "stamp/stamp-session-sender/test-session";
    expect(operational.at(entry), "repeat=4 interval=1000000 repeat-interval=3600");
    expect(lab.client.get_config("").at(entry), "repeat=5 interval=");
}

#[test]
fn a_disabled_session_holds_no_port_and_starts_when_enabled() {
    let (mut lab, reflector) = Lab::reflecting();
    let session = Session::sender(1, reflector).continuous();
    lab.commit(&session.clone().set("test-session-enable=false"));
    expect(&lab.sender(1), "sender-session-state=ready status=disabled");
    assert!(lab.client.error(&rpc("start", 1)).message.contains("not enabled"));
    drop(socket(&session.address.to_string()));

    lab.commit(&session);
    lab.await_replies(1, 1);
    lab.client.edit(&role("sender", "sender-enable=false"));
    expect(&lab.sender(1), "status=disabled history-stats/session-id=1");
    wait_until("the port", || std::net::UdpSocket::bind(session.address).is_ok());
    lab.client.edit(&role("sender", "sender-enable=true"));
    lab.await_replies(1, 1);
}

#[test]
fn sessions_that_differ_only_by_dscp_share_their_port() {
    let (mut lab, ours) = Lab::reflecting();
    let without_ssid = Peer::reflector(|probe| vec![reply(probe)]);
    for (base, reflector) in [(0, ours), (10, without_ssid.address)] {
        let first = Session::sender(base + 1, reflector).set("number-of-packets=30");
        let mut second = first.clone().set("dscp-value=46 number-of-packets=20 interval=3000");
        second.id = base + 2;
        lab.client.edit(&(first.xml() + &second.xml()));
        for (id, count) in [(first.id, 30), (second.id, 20)] {
            let state = lab.await_sender(id, "status=idle");
            let expected =
                format!("rcv-packets={count} duplicate-packets=0 rcv-packets-error=0 late-packets=0");
            expect(state.at("history-stats"), &expected);
        }
    }
}

#[test]
fn twamp_light_sends_plain_padding_in_a_poisson_stream() {
    let (seen, probes) = mpsc::channel();
    let reflector =
        Peer::reflector(move |probe| seen.send(probe.to_vec()).map(|()| vec![reply(probe)]).unwrap());
    let light = "+protocol=twamp-light +distribution=poisson +max-interval=5000 packet-padding-size=86";
    let mut lab = Lab::new();
    expect(&lab.run(&Session::sender(1, reflector.address).set(light)), "rcv-packets=5");
    expect(&lab.sender(1), "extensions=");
    for sequence in 0..5 {
        let probe = probes.recv_timeout(PATIENCE).unwrap();
        assert_eq!((word(&probe, 0), &probe[14..]), (sequence, &[0; 86][..]));
    }
    lab.run(&Session::sender(2, reflector.address).set(light).set("+padding-fill=random"));
    assert_ne!(probes.recv().unwrap()[44..], probes.recv().unwrap()[44..]);
}
