use super::*;
use crate::capture::testing::{PacketBuilder, frame};
use crate::capture::{Drops, Frame};
use crate::metrics::tcp::Observer;

const ENDS: [&str; 2] = ["192.0.2.1:40000", "192.0.2.2:80"];

/// A's numbers wrap during each test, as do both hosts' timestamps.
const ORIGINS: [u32; 2] = [u32::MAX - 1500, 7000];
const STAMP_ORIGIN: u32 = u32::MAX - 20;

/// B is 30 ms from the observation point and back, and A 10 ms.
const HANDSHAKE: &str = "0 A S 0 0 0 1 0; 30 B SA 0 1 0 1 1; 40 A A 1 1 0 2 1";

/// Each segment is: milliseconds, host, flags, sequence, ack, length, TSval, TSecr. The MSS leaves 1,000 bytes.
fn observe(script: &str, change: impl Fn(&mut PacketBuilder)) -> Result<Report, String> {
    report(&frames(script, change), usize::MAX)
}

fn report(frames: &[(i64, Vec<u8>)], snap_length: usize) -> Result<Report, String> {
    let mut observer = Observer::new(None, "192.0.2.2:0".parse().unwrap(), SECOND);
    for (time, bytes) in frames {
        observer.take(&Frame { bytes: &bytes[..bytes.len().min(snap_length)], ..frame(bytes, *time) });
    }
    observer.report(&entries(22..=26))
}

fn frames(script: &str, change: impl Fn(&mut PacketBuilder)) -> Vec<(i64, Vec<u8>)> {
    let mut frames = Vec::new();
    for line in script.split([';', '\n']).filter(|line| !line.trim().is_empty()) {
        let words: Vec<_> = line.split_whitespace().collect();
        let [millis, sequence, ack, length, stamp, echo] =
            [0, 3, 4, 5, 6, 7].map(|at| words[at].parse::<u32>().unwrap());
        let from = usize::from(words[1] == "B");
        let flags: u8 = words[2].chars().map(|flag| 1 << "FSR.A".find(flag).unwrap()).sum();
        let numbers =
            [ORIGINS[from].wrapping_add(sequence), ORIGINS[1 - from].wrapping_add(ack)].map(u32::to_be_bytes);
        let stamps = [stamp, echo].map(|stamp| STAMP_ORIGIN.wrapping_add(stamp).to_be_bytes());
        let middle = [0x90, flags, 0, 0, 0, 0, 0, 0, 2, 4, 0x03, 0xf4, 1, 1, 8, 10];
        let rest =
            [numbers.as_flattened(), &middle, stamps.as_flattened(), &vec![0; length as usize]].concat();
        let mut packet =
            PacketBuilder { protocol: 6, rest, ..PacketBuilder::between(ENDS[from], ENDS[1 - from]) };
        change(&mut packet);
        frames.push((at(millis.into()).wall.0, packet.ethernet()));
    }
    frames
}

fn after_handshake(script: &str) -> Report {
    observe(&format!("{HANDSHAKE}; {script}"), |_| ()).unwrap()
}

#[test]
fn round_trips_are_the_sums_of_their_halves() {
    let report = after_handshake(
        "50 A A 1 1 1000 12 1;       82 B A 1 1001 0 14 12
         92 A A 1001 1 1000 22 14;   142 B A 1 2001 0 25 22
         153 A A 2001 1 1000 33 25;  184 B A 1 3001 0 36 33
         900 A FA 3001 1 0 90 36;    930 B FA 1 3002 0 91 90;  940 A A 3002 2 0 92 91
         990 A A 1 1 1000 99 91",
    );
    // 32 + 10 and 50 + 11. The third echo took 716 ms, which is A having nothing to say.
    assert_eq!(values(&report), ["0.051500000", "0.042000000", "0.061000000", "0.040000000", "0"]);
    let given = ["Src", "Dst", "Tf", "TTL", "samples"].map(|name| parameter(&report, name));
    assert_eq!(given, ["192.0.2.1", "192.0.2.2", "2026-01-01T00:00:00.940Z", "64", "2"]);
}

#[test]
fn a_download_is_measured_the_other_way_round() {
    let report = after_handshake("70 B A 1 1 1000 5 2; 81 A A 1 1001 0 9 5; 112 B A 1001 1 1000 8 9");
    assert_eq!(values(&report)[0], "0.042000000");
}

#[test]
fn an_acknowledgement_that_waited_for_a_repair_gives_no_delay() {
    let report = after_handshake(
        "50 A A 1 1 1000 12 1; 51 A A 1001 1 1000 13 1; 81 B A 1 1 0 14 2
         91 A A 1 1 1000 20 14; 121 B A 1 2001 0 30 20; 131 A A 2001 1 1000 31 30",
    );
    assert_eq!(parameter(&report, "samples"), "0");
}

#[test]
fn losses_are_counted_on_both_sides_and_in_both_directions() {
    for (what, script, lost) in [
        ("after the point", "50 A A 1 1 1000 12 1; 300 A A 1 1 1000 40 1", "1"),
        ("before the point", "50 A A 1001 1 1000 12 1; 95 A A 1 1 1000 16 1", "1"),
        ("from B", "50 B A 1 1 500 12 2; 300 B A 1 1 500 40 2; 310 A A 1 1 9 41 2; 600 A A 1 1 9 50 2", "2"),
        ("an offloaded segment", "50 A A 1 1 2500 12 1; 300 A A 1 1 2500 40 1", "3"),
        ("never repaired", "50 A A 2001 1 1000 12 1; 500 B A 1 1 0 40 2", "2"),
        ("reordering", "50 A A 1001 1 1000 12 1; 55 A A 1 1 1000 11 1", "0"),
        ("a quick repair", "50 A A 1001 1 1000 12 1; 85 A A 1 1 1000 15 1", "1"),
        ("needless", "50 A A 1 1 1000 12 1; 80 B A 1 1001 0 14 12; 81 A A 1 1 1000 15 1", "0"),
        ("a keep-alive", "9000 A A 0 1 1 90 1; 19000 A A 0 1 0 91 1", "0"),
        (
            "missed",
            "50 A A 1001 1 1000 12 1; 80 B A 1 2001 0 14 12",
            "data was acknowledged that the capture lacks",
        ),
    ] {
        assert_eq!(values(&after_handshake(script))[4], lost, "{what}");
    }
}

#[test]
fn a_handshake_that_was_retried_is_a_loss_and_no_delay() {
    let report =
        observe("0 A S 0 0 0 1 0; 1000 A S 0 0 0 9 0; 1030 B SA 0 1 0 1 9; 1040 A A 1 1 0 10 1", |_| ())
            .unwrap();
    assert_eq!(values(&report)[3..], ["the handshake was not completed at the first attempt", "1"]);
}

#[test]
fn another_kind_of_connection_is_not_reported_under_the_registered_name() {
    let with_dscp = observe(HANDSHAKE, |packet| packet.traffic_class = 46 << 2).unwrap();
    assert_eq!(with_dscp.name(with_dscp.values[3].0), "Priv_RTDelay_Passive_IP-TCP-HS__Seconds_Singleton");
    let without_stamps = observe(HANDSHAKE, |packet| packet.rest[20..32].fill(1)).unwrap();
    assert_eq!(without_stamps.departure.unwrap(), "the connection had no timestamp option");
}

#[test]
fn a_capture_that_cannot_be_used_says_why() {
    let late = observe("50 A A 1 1 1000 12 1; 80 B A 1 1001 0 14 12", |_| ()).unwrap_err();
    assert!(late.starts_with("no SYN to 192.0.2.2 was seen; 2 segments from or to it are of connections"));
    let whole = frames(HANDSHAKE, |_| ());
    assert!(
        report(&whole, 44).unwrap_err().contains("3 segments from or to it have too little of their header")
    );
    assert!(report(&whole, 30).unwrap_err().ends_with("not decoded (cut short by the snap length: 3)"));
}

#[test]
fn a_late_end_of_the_handshake_is_no_delay_and_makes_no_pause_look_prompt() {
    let pauses = "3000 A A 1001 1 1000 30 1; 3030 B A 1 2001 0 31 30; 3500 A A 2001 1 1000 32 31
                  3530 B A 1 3001 0 33 32; 4000 A A 3001 1 1000 34 33";
    for (end, cause) in [
        (
            "1030 B SA 0 1 0 1 1; 1040 A A 1 1 0 2 1; 1050 A A 1 1 1000 3 1",
            "not completed at the first attempt",
        ),
        ("900 A A 1 1 1000 2 1", "came with data or a FIN, and may have waited for that"),
        ("900 A A 1001 1 0 2 1; 950 A A 1 1 1000 3 1", "last ACK was not seen"),
    ] {
        let report =
            observe(&format!("0 A S 0 0 0 1 0; 30 B SA 0 1 0 1 1; {end}; {pauses}"), |_| ()).unwrap();
        assert!(values(&report)[3].ends_with(cause), "{end}");
        assert_eq!(parameter(&report, "samples"), "0", "{end}");
    }
}

#[test]
fn a_capture_that_lacks_segments_gives_no_delay() {
    let report = after_handshake(
        "50 A A 1 1 1000 12 1; 82 B A 1 1001 0 14 12; 92 A A 1001 1 1000 22 14; 150 B A 1 9001 0 25 23",
    );
    assert_eq!(values(&report)[..3], ["data was acknowledged that the capture lacks"; 3]);
}

/// Three round trips, of 42, 61 and 41 ms, and then a loss.
const UPLOAD: &str = "50 A A 1 1 1000 12 1;       82 B A 1 1001 0 14 12
                      92 A A 1001 1 1000 22 14;   142 B A 1 2001 0 25 22
                      153 A A 2001 1 1000 33 25;  184 B A 1 3001 0 36 33
                      194 A A 3001 1 1000 43 36;  500 A A 3001 1 1000 74 36";
const OF_UPLOAD: [&str; 5] = ["0.048000000", "0.041000000", "0.061000000", "0.040000000", "1"];

/// Its halves are 32, 50 and 31 ms, each with A's 10 ms.
const WITHOUT_STAMPS: [&str; 5] = ["0.047666667", "0.041000000", "0.060000000", "0.040000000", "1"];

fn upload(change: impl Fn(&mut PacketBuilder)) -> Vec<(i64, Vec<u8>)> {
    frames(&format!("{HANDSHAKE}; {UPLOAD}"), change)
}

#[test]
fn copies_that_the_capture_made_are_not_loss() {
    // The second sighting is the same frame, or has passed a router.
    for hops in [0, 1] {
        let twice = upload(|_| ()).into_iter().flat_map(|(time, bytes)| {
            let mut copy = bytes.clone();
            copy[22] -= hops;
            [(time, bytes), (time + 20_000, copy)]
        });
        let report = report(&Vec::from_iter(twice), usize::MAX).unwrap();
        assert_eq!((values(&report), parameter(&report, "copies")), (OF_UPLOAD.into(), "11"));
    }
}

#[test]
fn frames_out_of_order_give_the_same_figures_or_the_cause() {
    let mut frames = upload(|_| ());
    frames.reverse();
    assert_eq!(values(&report(&frames, usize::MAX).unwrap()), OF_UPLOAD);
    let late = after_handshake("3000 A A 1 1 9 30 1; 9000 A A 10 1 9 90 1; 100 B A 1 1 0 9 2");
    assert_eq!(values(&late)[4], "the capture's packets are too far out of time order");
}

#[test]
fn a_connection_without_timestamps_has_delays_by_its_acknowledgements() {
    let report = report(&upload(|packet| packet.rest[20..32].fill(1)), usize::MAX).unwrap();
    assert_eq!(values(&report), WITHOUT_STAMPS);
    assert_eq!(parameter(&report, "delay-method"), "acknowledgements");
}

#[test]
fn a_small_snap_length_gives_what_it_can() {
    let frames = upload(|_| ());
    assert_eq!(values(&report(&frames, 70).unwrap()), OF_UPLOAD);
    let with_mss = report(&frames, 60).unwrap();
    assert_eq!(values(&with_mss), WITHOUT_STAMPS);
    assert_eq!(with_mss.departure.unwrap(), "the snap length cut off the timestamp option");
    let bare = report(&frames, 54).unwrap();
    assert_eq!(values(&bare)[..4], WITHOUT_STAMPS[..4]);
    assert!(values(&bare)[4].starts_with("the snap length cut off the MSS option"));
}

#[test]
fn one_request_and_its_answer_are_a_round_trip() {
    // B takes 31 ms and A 15, which is too slow for an echo. The other servers think before they answer.
    for answer in [
        "81 B A 1 101 500 5 3; 96 A A 101 501 0 8 5",
        "81 B A 1 101 0 5 3; 700 B A 1 101 500 67 3; 715 A A 101 501 0 70 67",
        "81 B A 1 101 0 5 3; 699 B A 1 101 500 67 3; 700 B FA 501 101 0 67 3; 715 A A 101 502 0 70 67",
    ] {
        let report = after_handshake(&format!("50 A A 1 1 100 3 1; {answer}"));
        assert_eq!(values(&report)[..3], ["0.046000000"; 3], "{answer}");
        assert_eq!(parameter(&report, "delay-method"), "exchanges");
    }
}

#[test]
fn fast_open_is_measured_whether_or_not_the_data_in_the_syn_is_taken() {
    for (rest, delay) in [
        ("30 B SA 0 101 0 1 1; 40 A A 101 1 0 2 1", "0.040000000"),
        (
            "30 B SA 0 101 0 1 1; 31 B A 1 101 500 1 1; 40 A A 101 1 0 2 1; 43 A A 101 501 0 2 1",
            "0.042000000",
        ),
        ("30 B SA 0 1 0 1 1; 40 A A 1 1 100 2 1; 73 B A 1 101 500 5 2; 83 A A 101 501 0 6 5", "0.043000000"),
    ] {
        let report = observe(&format!("0 A S 0 0 100 1 0; {rest}"), |_| ()).unwrap();
        assert_eq!(values(&report), [delay, delay, delay, "0.040000000", "0"], "{rest}");
    }
}

#[test]
fn each_missing_delay_has_its_own_cause() {
    let syn = "0 A S 0 0 0 1 0";
    let acked = format!("{HANDSHAKE}; 50 A A 1 1 100 3 1; 81 B A 1 101 0 5 3");
    for (script, cause) in [
        (syn.into(), "no answer to the SYN was seen"),
        (format!("{syn}; 30 B RA 0 1 0 1 1"), "the connection was reset during its handshake"),
        (format!("{syn}; 40 A A 1 1 0 2 1"), "the capture lacks the SYN-ACK; it may have only one direction"),
        (format!("{syn}; 30 B SA 0 1 0 1 1"), "no answer to the SYN-ACK was seen"),
        (format!("{syn}; {HANDSHAKE}"), "the SYN came twice at once, and the capture may have made the copy"),
        (HANDSHAKE.into(), "the connection carried no data"),
        (
            format!("{HANDSHAKE}; 50 A A 1 1 9 3 1"),
            "no data segment was acknowledged by itself and at its first attempt",
        ),
        (acked.clone(), "only one host's data was timed, and no ACK of it had its timestamp echoed"),
        (
            format!("{acked}; 900 A FA 101 1 0 90 5"),
            "every echo of a timestamp came late, and may have waited for data to send",
        ),
    ] {
        assert_eq!(values(&observe(&script, |_| ()).unwrap())[0], cause);
    }
}

#[test]
fn a_segment_in_a_frame_that_was_not_decoded_is_never_loss() {
    for (ack, cause) in
        [(1, "segments are missing that may be in frames"), (2001, "data was acknowledged that")]
    {
        let script =
            format!("{HANDSHAKE}; 50 A A 1 1 1000 12 1; 51 A A 1001 1 1000 13 1; 500 B A 1 {ack} 0 40 2");
        let mut frames = frames(&script, |_| ());
        frames[3].1[12..14].copy_from_slice(&[0x12, 0x34]);
        let report = report(&frames, usize::MAX).unwrap();
        assert!(values(&report)[4].starts_with(cause) && values(&report)[4].ends_with("were not decoded"));
        assert_eq!(parameter(&report, "undecoded-kinds"), "EtherType 0x1234: 1");
    }
}

#[test]
fn the_handshake_has_no_delay_if_packets_were_dropped_while_it_lasted() {
    for (since, handshake) in [(20, "dropped"), (41, "0.040000000")] {
        let mut observer = Observer::new(None, ENDS[1].parse().unwrap(), SECOND);
        for (time, bytes) in upload(|_| ()) {
            observer.take(&frame(&bytes, time));
        }
        observer.finish();
        observer.note_drops(&[Drops { times: at(since).wall..=at(60).wall, packets: 1 }], "dropped");
        assert_eq!(values(&observer.report(&entries(25..=26)).unwrap()), [handshake, "dropped"]);
    }
}

#[test]
fn a_syn_that_comes_again_by_another_route_does_not_lengthen_the_handshake() {
    let mut frames =
        frames("0 A S 0 0 0 1 0; 1000 A S 0 0 0 9 0; 1030 B SA 0 1 0 1 9; 1040 A A 1 1 0 10 1", |_| ());
    frames[1].1[5] += 1;
    let cause = "segments came twice, and the capture may have made the copies";
    assert_eq!(values(&report(&frames, usize::MAX).unwrap()), [cause; 5]);
}

#[test]
fn a_watch_is_withheld_for_drops_from_its_syn_until_its_connection_is_over() {
    for (end, [from, to], lost) in [
        ("", [-9000, -5000], "1"),
        ("", [-9000, 0], "dropped"),
        ("", [700, 800], "dropped"),
        ("600 B RA 1 4001 0 80 74", [700, 800], "1"),
    ] {
        let mut observer = Observer::new(None, ENDS[1].parse().unwrap(), SECOND);
        observer.is_live = true;
        for (time, bytes) in frames(&format!("{HANDSHAKE}; {UPLOAD}; {end}"), |_| ()) {
            observer.take(&frame(&bytes, time));
        }
        observer.finish();
        observer.note_drops(&[Drops { times: at(from).wall..=at(to).wall, packets: 1 }], "dropped");
        assert_eq!(values(&observer.report(&entries([26])).unwrap()), [lost], "{end} {from} {to}");
    }
}
