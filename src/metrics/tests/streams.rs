use super::*;
use crate::metrics::udp;
use crate::stats::{Meter, Reflection, Reply};

#[derive(Clone, Copy)]
enum Trip {
    /// Milliseconds there. The reflector takes 1 and the way back 2.
    Takes(i64),
    LostThere,
    LostBack,
    /// Takes 1 ms, and the reflector's clock is further ahead by so many as the probe arrives and as it leaves.
    Skewed([i64; 2]),
}

/// Sends a probe every 4 s. The reflector's clock is `ahead` by so many milliseconds.
fn run(ids: impl IntoIterator<Item = u16>, trips: &[Trip], ahead: i64, is_stateful: bool) -> Report {
    let mut meter = Meter::new(udp::method(3 * SECOND, is_stateful).into(), &at(0), true);
    let mut reflected = 0..;
    for (sequence, &trip) in (0..).zip(trips) {
        let sent = i64::from(sequence) * 4000;
        meter.probe(0, 0, 0, &at(sent));
        let number = (!matches!(trip, Trip::LostThere)).then(|| reflected.next().unwrap());
        let answered = match trip {
            Trip::Takes(there) => Some((there, [0; 2])),
            Trip::Skewed(skew) => Some((1, skew)),
            _ => None,
        };
        if let Some((there, skew)) = answered {
            let [received, returned] =
                [0, 1].map(|held| at(sent + there + held + ahead + skew[held as usize]).wall);
            let reflection = Reflection {
                sequence: number.unwrap(),
                received,
                sent: returned,
                error_estimate: Default::default(),
            };
            let now = at(sent + there + 3);
            meter.reply(
                &Reply { sequence, arrived: now.wall, reflection: Some(reflection), ..Reply::default() },
                &now,
            );
        }
        meter.settle(&at(sent + 3999), at(sent + 3999).monotonic, |_| (), |_| false);
    }
    meter.finish(&at(trips.len() as i64 * 4000));
    let ends = ["192.0.2.1:5", "192.0.2.2:862"].map(|end| end.parse().unwrap());
    udp::report(&entries(ids), ends, &meter.take_interval().unwrap().summarize(), 85 * SECOND)
}

/// Of 22 probes, 20 are answered, with each forward delay from 1 to 20 ms.
fn trips() -> Vec<Trip> {
    let mut trips: Vec<_> = (0..20).map(|index| Trip::Takes(index * 7 % 20 + 1)).collect();
    trips.insert(5, Trip::LostThere);
    trips.insert(9, Trip::LostBack);
    trips
}

#[test]
fn round_trip_delay_and_loss() {
    let report = run(1..=2, &trips(), 0, true);
    // Rank 19 of 20 is 19 ms there and 2 back. 200 / 22 = 9.0909…
    assert_eq!(values(&report), ["0.021000000", "9.090909091"]);
    let given = ["Src", "Dst", "T0", "Tf", "TotalPkts"].map(|name| parameter(&report, name));
    assert_eq!(given, ["192.0.2.1", "192.0.2.2", "2026-01-01T00:00:00Z", "2026-01-01T00:01:25Z", "22"]);
}

#[test]
fn delay_variation_is_not_changed_by_an_offset() {
    // 19 ms less the least, 1 ms.
    assert_eq!(values(&run([3], &trips(), 0, true)), ["0.018000000"]);
    assert_eq!(values(&run([3], &trips(), -5000, true)), ["0.018000000"]);
}

#[test]
fn one_way_delay_and_loss() {
    // The numbers 1 to 20 have the mean 10.5 and the variance (20² − 1) / 12 = 33.25. 100 / 22 = 4.5454…
    let expected = ["0.019000000", "0.010500000", "0.001000000", "0.020000000", "0.005766281", "4.545454545"];
    for ids in [6..=11, 12..=17] {
        let report = run(ids, &trips(), 0, true);
        assert_eq!(values(&report), expected);
        // Half of 1 ms there less 2 ms back.
        assert_eq!(parameter(&report, "time_offset"), "-0.000500000");
    }
}

#[test]
fn a_delay_that_the_clocks_make_impossible_is_undefined() {
    for (ahead, offset) in [(5000, "4.999500000"), (-5000, "-5.000500000")] {
        let report = run([13, 16], &trips(), ahead, true);
        assert_eq!(values(&report), ["the clocks differ by more than the delay", "0.005766281"]);
        assert_eq!(parameter(&report, "time_offset"), offset);
    }
}

#[test]
fn a_packet_that_takes_longer_than_tmax_is_lost_and_has_no_delay() {
    assert_eq!(
        values(&run(1..=2, &[Trip::Takes(2997), Trip::Takes(2998)], 0, true)),
        ["2.999000000", "50.000000000"]
    );
    assert_eq!(values(&run(1..=2, &[Trip::LostThere], 0, true)), ["no packet gave a delay", "100.000000000"]);
}

#[test]
fn one_way_loss_is_given_only_where_its_direction_is_known() {
    assert_eq!(
        values(&run([17], &trips(), 0, false)),
        ["one-way loss needs a reflector that numbers its replies"]
    );
    assert_eq!(values(&run([17], &[Trip::Takes(1)], 0, false)), ["0.000000000"]);
    assert_eq!(
        values(&run([17], &[Trip::Takes(1), Trip::LostBack], 0, true)),
        ["a loss has no known direction"]
    );
}

#[test]
fn a_step_of_the_far_clock_is_not_taken_for_variation() {
    for ids in [vec![3], vec![13, 16]] {
        for value in values(&run(ids, &[Trip::Takes(1), Trip::Skewed([500; 2])], 0, true)) {
            assert_eq!(value, "the offset between the clocks changed by more than the delay");
        }
    }
}

#[test]
fn a_sample_that_lacks_some_delays_has_no_statistic() {
    assert_eq!(
        values(&run(1..=2, &[Trip::Takes(1), Trip::Skewed([0, 9000])], 0, true)),
        ["some replies had impossible timestamps, so the sample is not whole", "0.000000000"]
    );
}
