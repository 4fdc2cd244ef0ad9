//! `ippmd probe --twamp`.

use crate::common::free_port;
use crate::model::Lab;
use crate::wire::{Tool, expect_json, measure};

const KEY: &str = "--key-id alice --key hex:74776f2077617973";

#[test]
fn a_probe_negotiates_its_mode_and_takes_its_leave() {
    let (mut lab, server) = Lab::serving("+dscp-ecn-monitoring=true");
    for (arguments, mode, expected) in [
        ("--zero-addresses --stateless".to_owned(), "unauthenticated", "packet-size=41 loss/forward=null"),
        (KEY.to_owned(), "encrypted", "packet-size=112 loss/forward/count=0"),
        (format!("{KEY} -m mixed -s 14"), "unauth-test-encrypt-control", "packet-size=14"),
        (
            format!("{KEY} -m authenticated,dscp-ecn -d ef -s 300"),
            "authenticated",
            "packet-size=300 path/forward/dscp=46",
        ),
        ("-m reflect-octets".to_owned(), "unauthenticated reflect-octets", "session/wrong-padding=0"),
    ] {
        let result = measure(server, &format!("--twamp -c 3 -i 1ms --reflector-port 50000 {arguments}"));
        assert_eq!(result["session"]["mode"], mode);
        let reflector = format!("reflector=\"{}:50000\"", server.ip());
        expect_json(&result, &format!("protocol=\"twamp\" packets/received=3 {reflector} {expected}"));
    }
    lab.await_state("server/ctrl-connection= */*/accepted-sessions=5 */*/broken-connections=0");
}

#[test]
fn a_probe_ends_with_its_summary_on_ctrl_c_and_when_its_server_goes() {
    let (mut lab, server) = Lab::serving("");
    let start = || {
        let mut tool = Tool::start(&format!("probe --twamp {server} -c 0 -i 3600"));
        assert!(tool.line().starts_with("TWAMP to") && tool.line().contains("seq=0"));
        tool
    };
    assert!(start().interrupt().output.contains("1 sent, 1 received, 0 lost"));
    lab.await_state("server/ctrl-connection= */*/broken-connections=0");
    let tool = start();
    lab.agent.kill();
    let output = tool.wait().output;
    assert!(
        output.contains("1 sent, 1 received") && output.ends_with("the server closed the connection\n"),
        "{output}"
    );
}

#[test]
fn a_probe_that_cannot_run_says_why_with_status_2() {
    let (_lab, server) = Lab::serving("");
    for (arguments, cause) in [
        (format!("--twamp {}:{}", server.ip(), free_port()), "Connection refused"),
        (format!("--twamp {server} --key-id alice --key wrong"), "refused the key"),
        (format!("--twamp {server} --key lonely"), "--key-id and a key together"),
        (format!("--twamp {server} -m encrypted"), "needs --key-id"),
        (format!("--twamp {server} -m open,mixed {KEY}"), "only one of"),
        (format!("--twamp {server} -m dscp-ecn"), "none of the modes"),
        (format!("--twamp {server} -s 47 {KEY}"), "at least 48 bytes"),
        (format!("--twamp {server} -s 70000"), "longer than"),
        (format!("{server} -m open"), "--twamp"),
    ] {
        let ended = Tool::start(&format!("probe {arguments}")).wait();
        assert!(ended.code == 2 && ended.errors.contains(cause), "{arguments}: {}", ended.errors);
    }
}
