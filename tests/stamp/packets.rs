//! How real peers' test packets differ from the ideal ones.

use std::fs;

use crate::common::{Signal, wait_until};
use crate::wire::{
    Peer, Tool, exchange, expect_json, measure, probe, receive, reply, reply_at, socket, unix_now, word,
};

#[test]
fn a_reply_is_as_long_as_its_probe_and_at_least_the_base_packet() {
    let ((_tool, reflector), sender) = (Tool::reflect(""), socket("127.0.0.1:0"));
    for length in [14, 15, 41, 43, 44, 45, 47, 48, 1472, 65_507] {
        let probe = probe(length as u32, length);
        let reply = exchange(&sender, reflector, &probe);
        assert_eq!((reply.len(), &reply[24..38]), (length.max(44), &probe[..14]));
        assert_ne!(reply[13], 0, "the multiplier of the error estimate");
    }
}

#[test]
fn a_probe_from_the_reflectors_own_port_number_is_answered() {
    let (_tool, reflector) = Tool::reflect("");
    let sender = socket(&format!("127.0.0.2:{}", reflector.port()));
    assert_eq!(word(&exchange(&sender, reflector, &probe(9, 44)), 24), 9);
}

#[test]
fn nonsense_replies_are_counted_and_kept_out_of_the_statistics() {
    let reflector = Peer::reflector(|probe| {
        let (mut zeros, mut unsent) = (reply_at(probe, 0), reply(probe));
        zeros[28..36].fill(0);
        unsent[24] = 0x40;
        vec![zeros, reply_at(probe, 0), unsent, vec![1, 2, 3], reply(probe)]
    });
    let result = measure(reflector.address, "-c 5 -i 1ms");
    expect_json(
        &result,
        "packets/received=5 packets/receive-errors=20 packets/duplicates=0 delay/two-way/samples=5",
    );
}

#[test]
fn a_hold_time_longer_than_the_round_trip_gives_no_delay() {
    let reflector = Peer::reflector(|probe| {
        let mut reply = reply(probe);
        reply[16] -= 1;
        vec![reply]
    });
    let result = measure(reflector.address, "-c 3 -i 1ms");
    expect_json(&result, "packets/received=3 instrument/untimed-replies=3 delay/two-way=null");
}

#[test]
fn short_replies_and_multiplier_zero_are_used() {
    let reflector = Peer::reflector(|probe| {
        assert_ne!(probe[13], 0, "the multiplier of the error estimate");
        let mut reply = reply(probe);
        reply[13] = 0;
        reply.truncate([38, 41, 44][word(probe, 0) as usize]);
        vec![reply]
    });
    expect_json(&measure(reflector.address, "-c 3 -i 1ms"), "packets/received=3 delay/two-way/samples=3");
}

#[test]
fn timestamps_on_both_sides_of_the_ntp_rollover_are_resolved() {
    const ROLLOVER: i64 = (1 << 32) - 2_208_988_800;
    let reflector = Peer::reflector(|probe| {
        let mut reply = reply_at(probe, u64::MAX - 16);
        reply[4..12].copy_from_slice(&16_u64.to_be_bytes());
        vec![reply]
    });
    let result = measure(reflector.address, "-c 1");
    let seconds = |direction: &str| result["delay"][direction]["min"].as_i64().unwrap() / 1_000_000_000;
    let ahead = ROLLOVER - unix_now().as_secs() as i64;
    assert!((seconds("forward") - ahead).abs() < 60 && (seconds("backward") + ahead).abs() < 60, "{result}");
    assert!((0..3).contains(&seconds("two-way")));
}

#[test]
fn a_ptp_reply_to_an_ntp_probe_is_read_by_its_own_z_bit() {
    let reflector = Peer::reflector(|probe| {
        assert_eq!(probe[12] & 0x40, 0);
        let now = unix_now();
        let mut reply = reply_at(probe, now.as_secs() << 32 | u64::from(now.subsec_nanos()));
        reply[12] |= 0x40;
        vec![reply]
    });
    let result = measure(reflector.address, "-c 1");
    expect_json(&result, "clock/reflector-format=\"ptp\"");
    // This peer leaves out the 37 seconds of TAI, which the kernel here may or may not know.
    assert!(result["delay"]["forward"]["min"].as_i64().unwrap().abs() < 40_000_000_000, "{result}");
}

/// Stops a tool until `meanwhile` has run.
fn suspend(tool: &Tool, meanwhile: impl FnOnce()) {
    tool.signal(Signal::SIGSTOP);
    wait_until("every thread to stop", || {
        let mut threads = fs::read_dir(format!("/proc/{}/task", tool.pid())).unwrap();
        threads
            .all(|thread| fs::read_to_string(thread.unwrap().path().join("stat")).unwrap().contains(") T "))
    });
    meanwhile();
    tool.signal(Signal::SIGCONT);
}

#[test]
fn at_a_short_interval_every_packet_is_sent_and_read() {
    let (_tool, reflector) = Tool::reflect("");
    // Fewer than fit the smallest socket buffer, so that no stall of the reflector can drop one.
    for interval in ["1ms", "100us", "10us"] {
        let result = measure(reflector, &format!("-c 300 -i {interval}"));
        expect_json(&result, "packets/sent=300 packets/received=300 loss/two-way/count=0");
    }
}

#[test]
fn turns_that_pass_while_the_sender_stands_still_are_missed_and_not_lost() {
    let (_tool, reflector) = Tool::reflect("");
    let mut probe = Tool::start(&format!("probe {reflector} -c 0 -i 1ms"));
    while !probe.line().contains("seq=") {}
    suspend(&probe, || std::thread::sleep(std::time::Duration::from_millis(100)));
    // More lines than a pipe holds, so some come from after the pause.
    (0..1500).for_each(|_| drop(probe.line()));
    let output = probe.interrupt().output;
    let missed = output.split_once(" turns missed").unwrap().0.rsplit(' ').next().unwrap();
    assert!(missed.parse::<u32>().unwrap() >= 99 && output.contains(" 0 lost"), "{output}");
}

#[test]
fn a_backlog_of_probes_is_answered_in_order() {
    let (tool, reflector) = Tool::reflect("");
    let senders = ["127.0.0.1:0", "127.0.0.2:0", "127.0.0.3:0"].map(socket);
    let probes = (0..40).map(|number| match probe(number, 44 + number as usize) {
        // A reply to Follow-Up Telemetry is timed, and so leaves by itself.
        plain if number % 7 == 0 => [&plain[..44], &[0x80, 7, 0, 16], &[0; 16]].concat(),
        plain => plain,
    });
    let probes: Vec<_> = probes.collect();
    suspend(&tool, || {
        for probe in &probes {
            senders.iter().for_each(|sender| assert!(sender.send_to(probe, reflector).is_ok()));
        }
    });
    for (sender, probe) in senders.iter().flat_map(|sender| probes.iter().map(move |probe| (sender, probe))) {
        let reply = receive(sender).0;
        assert_eq!((reply.len(), &reply[..4], &reply[24..38]), (probe.len(), &probe[..4], &probe[..14]));
    }
    assert_eq!(tool.interrupt().output, "120 answered\n");
}

#[test]
fn replies_that_a_full_socket_buffer_drops_are_not_network_loss() {
    let reflector = socket("127.0.0.1:0");
    let tool = Tool::start(&format!("probe {} -c 10 -i 1ms --json", reflector.local_addr().unwrap()));
    let probes = [(); 10].map(|()| receive(&reflector));
    let sender = probes[0].1;
    suspend(&tool, || {
        for (length, count) in [(60_000, 200), (1, 500)] {
            (0..count).for_each(|_| assert_eq!(reflector.send_to(&vec![0; length], sender).unwrap(), length));
        }
        probes
            .iter()
            .for_each(|(probe, _)| assert_eq!(reflector.send_to(&reply(probe), sender).unwrap(), 44));
    });
    expect_json(&tool.wait().json(), "packets/received=0 instrument/local-drops=10 loss/two-way/count=0");
}

#[test]
fn probes_that_the_reflectors_full_buffer_drops_are_counted() {
    let ((tool, reflector), sender) = (Tool::reflect(""), socket("127.0.0.1:0"));
    suspend(&tool, || (0..200).for_each(|number| drop(sender.send_to(&probe(number, 60_000), reflector))));
    let last = socket("127.0.0.1:0");
    // The reflector has room again once it has answered.
    receive(&sender);
    exchange(&last, reflector, &probe(0, 44));
    let output = tool.interrupt().output;
    let counts: Vec<u32> = output.split_whitespace().filter_map(|word| word.parse().ok()).collect();
    assert!(output.contains("socket-overflow") && counts.iter().sum::<u32>() == 201, "{output}");
}
