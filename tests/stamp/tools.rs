//! `ippmd probe` and `ippmd reflect`.

use crate::model::LOSS_THRESHOLD_MS;
use crate::wire::{Fate, Peer, Tool, Way, exchange, expect_json, measure, probe, socket, word};

#[test]
fn a_probe_prints_a_line_for_each_reply_and_a_summary() {
    let (reflect, reflector) = Tool::reflect("");
    let ended = Tool::start(&format!("probe localhost:{} -4 -c 3 -i 0.002 -s 100", reflector.port())).wait();
    let lines: Vec<_> = ended.output.lines().collect();
    assert_eq!((ended.code, lines[0]), (0, &*format!("STAMP to localhost:{}, 100 bytes", reflector.port())));
    for (sequence, line) in lines[1..4].iter().enumerate() {
        assert!(
            line.starts_with(&format!("100 bytes from {reflector}: seq={sequence} ttl=255 time=")),
            "{line}"
        );
    }
    assert!(lines.contains(&"3 sent, 3 received, 0 lost (0.0%)"), "{}", ended.output);
    let bars = lines.iter().filter(|line| line.starts_with(">="));
    assert_eq!(bars.map(|bar| bar.rsplit(' ').next().unwrap().parse::<u32>().unwrap()).sum::<u32>(), 3);

    let ended = reflect.interrupt();
    assert_eq!((ended.code, &*ended.output), (0, "3 answered\n"));
}

#[test]
fn ctrl_c_prints_the_summary_so_far() {
    let (_reflect, reflector) = Tool::reflect("");
    let mut tool = Tool::start(&format!("probe {reflector} -c 0 -i 3600"));
    assert!(tool.line().starts_with("STAMP") && tool.line().contains("seq=0"));
    let ended = tool.interrupt();
    assert!(ended.code == 0 && ended.output.contains("1 sent, 1 received, 0 lost"), "{}", ended.output);
}

#[test]
fn json_has_the_options_the_directions_of_loss_and_the_tlvs() {
    let (_reflect, reflector) = Tool::reflect("--ptp");
    let relay = Peer::relay(reflector, |way, sequence| match (way, sequence) {
        (Way::Out, 2) | (Way::Back, 4 | 5) => Fate::Drop,
        _ => Fate::Pass,
    });
    expect_json(
        &measure(relay.address, &format!("-c 8 -i 1ms -W {LOSS_THRESHOLD_MS}ms --stateful --light")),
        r#"protocol="twamp-light" packet-size=44 interval=1000000 extensions=null packets/received=5
           loss/two-way/percent=37.5 loss/forward/count=1 loss/backward/count=2"#,
    );
    expect_json(
        &measure(
            reflector,
            "-c 2 -i 1ms --progress --poisson -d af41 -t 7 -I lo --tlv class-of-service,location",
        ),
        r#"dscp=34 path/forward/ttl=7 path/forward/dscp=34 clock/reflector-format="ptp" loss/forward=null
           extensions/location/source-ip="127.0.0.1""#,
    );
}

#[test]
fn both_tools_take_a_key_as_text_or_hexadecimal_or_from_a_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "\u{feff}abc\r\n").unwrap();
    let (reflect, reflector) = Tool::reflect(&format!("--key-file {}", file.path().display()));
    assert_eq!(Tool::start(&format!("probe {reflector} -c 1 -W 0.05 --key wrong")).wait().code, 1);
    for key in ["abc", "hex:616263"] {
        expect_json(&measure(reflector, &format!("-c 1 --key {key}")), "packet-size=112 packets/received=1");
    }
    assert_eq!(reflect.interrupt().output, "2 answered, 1 bad-hmac\n");

    std::fs::write(&file, "abc \n").unwrap();
    let ended = Tool::start(&format!("probe {reflector} --key-file {}", file.path().display())).wait();
    assert!(ended.code == 2 && ended.errors.contains("white space"), "{}", ended.errors);
}

#[test]
fn a_reflector_can_be_stateless_and_mark_its_replies() {
    let (_reflect, reflector) = Tool::reflect("--stateless --dscp cs1");
    assert_eq!(word(&exchange(&socket("127.0.0.1:0"), reflector, &probe(41, 44)), 0), 41);
    expect_json(&measure(reflector, "-c 1 -d ef"), "path/backward/dscp=8");
}

#[test]
fn silence_is_status_1_and_a_test_that_cannot_run_is_status_2() {
    let silent = socket("127.0.0.1:0");
    let address = silent.local_addr().unwrap();
    let ended = Tool::start(&format!("probe {address} -c 2 -i 1ms -W 20ms")).wait();
    assert!(ended.code == 1 && ended.output.contains("no reply: seq=1\n"), "{}", ended.output);
    assert!(ended.output.contains("2 sent, 0 received, 2 lost (100.0%)") && !ended.output.contains("avg"));

    let cases = [
        ("-i 0", "at least 10us"),
        ("-s 20", "at least 44 bytes"),
        ("-s 70000", "longer than"),
        ("-6", "no IPv6 address"),
        ("-I no-such-thing", "no interface named"),
        ("--key hex:f", "hexadecimal"),
        (&format!("-S {address}"), "in use"),
    ];
    for (arguments, cause) in cases {
        let ended = Tool::start(&format!("probe {address} {arguments}")).wait();
        assert!(ended.code == 2 && ended.errors.contains(cause), "{arguments}: {}", ended.errors);
    }
    let ended = Tool::start(&format!("reflect --listen {address}")).wait();
    assert!(ended.code != 0 && ended.errors.contains("in use"), "{}", ended.errors);
}
