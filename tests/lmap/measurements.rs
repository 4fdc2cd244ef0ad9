//! The built-in tests, against the agent's own reflector.

use std::net::UdpSocket;

use crate::common::{Agent, PATIENCE, Xml, free_port};
use crate::config::*;

fn measure(controller: &mut Controller, task: &str, port: u16, more: &[(&str, &str)]) -> Xml {
    let port = port.to_string();
    let usual = [("target", "127.0.0.1"), ("port", &port), ("count", "5"), ("interval-us", "2000")];
    controller.run(task, &[&usual, more].concat())
}

#[track_caller]
fn assert_figures(result: &Xml, expected: &[(&str, &str)]) {
    let figures = figures(result);
    assert_eq!(expected.iter().map(|(name, _)| (*name, figures[name])).collect::<Vec<_>>(), expected);
}

#[test]
fn stamp_gives_one_row_of_figures() {
    let (mut controller, port) = (Controller::new(""), free_port());
    controller.client.edit(&format!(
        "<stamp xmlns='urn:ietf:params:xml:ns:yang:ietf-stamp'><stamp-session-reflector>\
         <reflector-mode-state>stateful</reflector-mode-state><test-session><session-id>1</session-id>\
         <reflector-ip>127.0.0.1</reflector-ip><reflector-udp-port>{port}</reflector-udp-port>\
         </test-session></stamp-session-reflector></stamp>"
    ));
    let result = measure(&mut controller, "stamp", port, &[("stateful", ""), ("size", "200")]);
    assert_eq!(verdict(&result), (0, "5 of 5 probes answered"));
    let reflector = format!("127.0.0.1:{port}");
    assert_figures(&result, &[("reflector", &reflector), ("packet-size", "200"), ("forward-lost", "0")]);
    let delay = |name| figures(&result)[&*format!("two-way-delay-{name}-ns")].parse::<i64>().unwrap();
    assert!(delay("min") > 0 && ["min", "p50", "p95", "max"].map(delay).is_sorted(), "{result:?}");
}

#[test]
fn silence_is_total_loss_with_no_delay_and_the_probes_are_as_asked() {
    let builder = Agent::builder().settings("[lmap.keys]\nk = 'key'\nbad = 'bad'");
    builder.write("key", "hex:0a0b\r\n");
    builder.write("bad", "hex:0a0");
    let (mut controller, silent) = (Controller::of(builder), UdpSocket::bind("127.0.0.1:0").unwrap());
    let port = silent.local_addr().unwrap().port();
    let result = measure(&mut controller, "stamp", port, &[("loss-threshold-ms", "10"), ("key", "k")]);
    assert_eq!(verdict(&result), (0, "0 of 5 probes answered"));
    assert_figures(
        &result,
        &[("two-way-loss-percent", "100.0"), ("two-way-delay-avg-ns", ""), ("forward-lost", "")],
    );
    silent.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(silent.recv(&mut [0; 999]).unwrap(), 112);

    for (option, words) in [
        (("cuont", "1"), "there is no option \"cuont\""),
        (("dscp", "64"), "from 0 to 63"),
        (("size", "43"), "at least 44 bytes"),
        (("key", "sesame"), "no such key"),
        (("key", "bad"), "pairs of hexadecimal digits"),
        (("source", "::1"), "no address of the source's family"),
    ] {
        let result = measure(&mut controller, "stamp", port, &[option]);
        assert!(verdict(&result).0 == 1 && verdict(&result).1.contains(words), "{result:?}");
    }
}

#[test]
fn a_test_that_is_ended_calls_no_probe_lost_that_might_yet_be_answered() {
    let (mut controller, silent) = (Controller::new(""), UdpSocket::bind("127.0.0.1:0").unwrap());
    let port = silent.local_addr().unwrap().port().to_string();
    let options = [("target", "127.0.0.1"), ("port", &port), ("count", "0"), ("loss-threshold-ms", "600000")];
    controller.edit(&schedule("s", NOW, &action("a", "stamp", &options, "")));
    silent.set_read_timeout(Some(PATIENCE)).unwrap();
    silent.recv(&mut [0; 999]).unwrap();
    controller.edit("<schedules><schedule nc:operation='delete'><name>s</name></schedule></schedules>");
    let result = controller.result();
    assert_figures(
        &result,
        &[("unsettled", figures(&result)["sent"]), ("two-way-lost", "0"), ("two-way-loss-percent", "")],
    );
}
