//! The registered metrics as tasks.

use std::net::UdpSocket;

use serde_json::json;

use crate::collector::Collector;
use crate::common::{PATIENCE, free_port};
use crate::config::*;

const ROUND_TRIP: [&str; 2] = [
    "RTDelay_Active_IP-UDP-Periodic_RFC8912sec4_Seconds_95Percentile",
    "RTLoss_Active_IP-UDP-Periodic_RFC8912sec4_Percent_LossRatio",
];

fn uri(name: &str) -> String {
    format!("https://www.iana.org/assignments/performance-metrics/{name}")
}

fn functions(names: &[&str]) -> String {
    names
        .iter()
        .map(|name| format!("<function><uri>{}</uri><role>Src</role></function>", uri(name)))
        .collect()
}

#[test]
fn one_schedule_carries_two_metrics_of_one_run_to_the_collector() {
    let (collector, port) = (Collector::running("--trust-anyone"), free_port().to_string());
    let mut controller = Controller::new(&collector.channel("c", &[("ca", "collector.pem")]));
    let offered = controller.client.get(&lmap("<capabilities/>"));
    assert_eq!(
        offered
            .texts("lmap/capabilities/tasks/task/function/uri")
            .iter()
            .filter(|it| it.contains("iana"))
            .count(),
        26
    );
    controller.client.edit(&format!(
        "<stamp xmlns='urn:ietf:params:xml:ns:yang:ietf-stamp'><stamp-session-reflector><test-session>\
         <session-id>1</session-id><reflector-ip>127.0.0.1</reflector-ip>\
         <reflector-udp-port>{port}</reflector-udp-port></test-session></stamp-session-reflector></stamp>"
    ));
    controller.edit(&task("rtt", &functions(&ROUND_TRIP)));
    let measure =
        action("measure", "rtt", &[("target", "127.0.0.1"), ("port", &port), ("duration", "0.2")], "");
    controller.start("s", &(measure + &action("send", "lmap-report", &[("channel", "c")], "")));
    assert_eq!(verdict(&controller.result()), (0, "results reported: 1"));

    let [result] = &collector.results()[..] else { panic!("there is not one result") };
    let [delay, loss] = [0, 1].map(|index| &result["tables"][index]);
    assert_eq!(delay["functions"], json!([{"uri": uri(ROUND_TRIP[0]), "roles": ["Src"]}]));
    assert_eq!(
        delay["columns"].as_array().unwrap()[..8],
        ["metric", "value", "note", "Src", "Dst", "T0", "Tf", "TotalPkts"]
    );
    let [delay, loss] = [delay, loss].map(|table| table["rows"][0].as_array().unwrap());
    assert_eq!(loss[..5], [ROUND_TRIP[1], "0.000000000", "", "127.0.0.1", "127.0.0.1"]);
    assert_eq!(delay[2..], loss[2..]);
    let (whole, fraction) = delay[1].as_str().unwrap().split_once('.').unwrap();
    assert!(whole.len() == 1 && fraction.len() == 9 && fraction != "000000000");
}

#[test]
fn a_calibration_needs_no_far_end_and_is_flagged() {
    let mut controller = Controller::new("");
    for (task, tables) in [("udp-periodic", 6), ("udp-poisson", 6), ("udp-variation", 1), ("dns", 4)] {
        let result = controller.run(task, &[("calibrate", ""), ("duration", "0.1")]);
        assert_eq!((verdict(&result), result.all("table").len()), ((0, ""), tables), "{task}");
        assert_eq!((figures(&result)["calibration"], figures(&result)["note"]), ("true", ""), "{task}");
    }
}

#[test]
fn a_run_on_another_port_has_private_names_and_no_function() {
    let (mut controller, server) = (Controller::new(""), UdpSocket::bind("127.0.0.1:0").unwrap());
    let [port, own] = [server.local_addr().unwrap().port(), free_port()].map(|port| port.to_string());
    server.set_read_timeout(Some(PATIENCE)).unwrap();
    let answering = std::thread::spawn(move || {
        let mut message = [0; 512];
        let (length, client) = server.recv_from(&mut message).unwrap();
        message[2..4].copy_from_slice(&[0x81, 0x85]);
        server.send_to(&message[..length], client).unwrap();
    });
    let options = [("target", "127.0.0.1"), ("port", &port), ("source-port", &own), ("qname", "a.test")];
    let stream = [("duration", "0.0001"), ("interval", "86400"), ("trunc", "86400")];
    let result = controller.run("dns", &[&options[..], &stream].concat());
    answering.join().unwrap();
    assert_eq!(figures(&result)["metric"], "Priv_RLDNS_Active_IP-UDP-Poisson__Logical_Raw");
    assert!(!result.has("table/function") && verdict(&result).1.contains("not both 53"));
    assert_eq!(result.all("table")[1].texts("row/value")[3], "5");
}

#[test]
fn what_a_method_fixes_or_has_no_use_for_is_refused() {
    let mut controller = Controller::new("[lmap]\ncapture-dir = '.'");
    for (task, option, words) in [
        ("udp-round-trip", ("interval", "0.01"), "metric 1 cannot be given an interval"),
        ("udp-round-trip", ("size", "100"), "there is no option \"size\""),
        ("udp-round-trip", ("duration", "3601"), "at most 3600 s"),
        ("udp-poisson", ("duration", "0.00005"), "a multiple of 0.0001 s"),
        ("udp-poisson", ("start", "2020-01-01T00:00:00Z"), "has passed"),
        ("icmp", ("port", "7"), "cannot be given a port"),
        ("dns", ("duration", "1"), "need a qname"),
        ("passive-tcp", ("duration", "1"), "either an interface or a capture file"),
        ("passive-tcp", ("file", "../settings.toml"), "with no path"),
        ("passive-tcp", ("file", "settings.toml"), "neither a pcap nor a pcapng file"),
    ] {
        let result = controller.run(task, &[("target", "127.0.0.1"), option]);
        assert!(verdict(&result).0 == 1 && verdict(&result).1.contains(words), "{result:?}");
    }
    let two_streams = [ROUND_TRIP[0], "OWPDV_Active_IP-UDP-Periodic_RFC8912sec5_Seconds_95Percentile"];
    controller.edit(&task("mixed", &functions(&two_streams)));
    assert_eq!(verdict(&controller.run("mixed", &[])).0, 127);
}
