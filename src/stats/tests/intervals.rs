use super::*;

#[test]
fn a_packet_belongs_to_the_interval_in_which_it_was_sent() {
    let summaries = Link::new().every(1).back([9], &[400, 410]).run(30);
    let counts: Vec<_> =
        summaries.iter().map(|s| (s.packets.sent, s.packets.received, s.packets.reordered)).collect();
    assert_eq!(counts, [(10, 10, 1), (10, 10, 0), (10, 10, 0)]);
    assert_eq!(summaries[0].delay.two_way.as_ref().unwrap().max, 405 * MS);
    assert_eq!(
        (summaries[1].start_time.0, summaries[1].end_time.unwrap().0),
        (EPOCH + SECOND, EPOCH + 2 * SECOND)
    );
    assert_eq!((summaries[1].packets.last_sent, summaries[1].packets.last_received), (Some(19), Some(19)));
    // The copy came after its interval was published, and the pair (9, 10) counts where it ends.
    assert_eq!(summaries[1].packets.duplicates, 1);
    assert_eq!(summaries[1].delay.two_way.as_ref().unwrap().variation.unwrap().max, 397 * MS);
}

#[test]
fn a_burst_across_a_boundary_is_split_and_keeps_its_direction() {
    let summaries = Link::new().every(1).back(8..13, &[]).run(30);
    assert_eq!(summaries.iter().map(lost).collect::<Vec<_>>(), [[2, 0, 2, 0], [3, 0, 3, 0], [0; 4]]);
    assert_eq!([0, 1].map(|index| summaries[index].loss.two_way.unwrap().burst_max), [2, 3]);
}

#[test]
fn a_mixed_burst_across_a_boundary_is_not_guessed_at() {
    let summaries = Link::new().every(1).out([9], &[]).back(10..13, &[]).run(30);
    assert_eq!(summaries.iter().map(lost).collect::<Vec<_>>(), [[1, 0, 0, 1], [3, 0, 2, 1], [0; 4]]);
}

#[test]
fn an_outage_does_not_hold_up_its_intervals() {
    let summaries = Link::new().every(2).out(15..65, &[]).run(80);
    let expected = [[5, 0, 0, 5], [20, 0, 0, 20], [20, 20, 0, 0], [5, 5, 0, 0]];
    assert_eq!(summaries.iter().map(lost).collect::<Vec<_>>(), expected);
    let forward = [1, 2].map(|index| summaries[index].loss.forward.unwrap().percent);
    assert_eq!(forward, [None, Some(100.0.into())]);
}

#[test]
fn aligned_intervals_end_on_the_clock() {
    let aligned = Some(Intervals { length: 2 * SECOND, aligned: true });
    let summaries = Link::new().with(|link| link.method.intervals = aligned).run(40);
    assert_eq!(summaries.iter().map(|summary| summary.packets.sent).collect::<Vec<_>>(), [18, 20, 2]);
    assert_eq!(summaries[1].start_time.to_string(), "2027-01-15T08:00:02Z");
}

#[test]
fn an_inexact_reading_of_the_clock_adds_no_interval_and_moves_no_boundary() {
    for error in [-30_000, -1, 1, 30_000] {
        let aligned = Some(Intervals { length: 2 * SECOND, aligned: true });
        let link = Link::new().with(|link| (link.method.intervals, link.step) = (aligned, Some((MS, error))));
        let starts: Vec<_> = { link }.run(40).iter().map(|summary| summary.start_time.to_string()).collect();
        assert_eq!(starts[1..], ["2027-01-15T08:00:02Z", "2027-01-15T08:00:04Z"]);
    }
}

fn seconds(summary: &Summary) -> (Nanos, Nanos, u64) {
    let time = summary.availability;
    (time.available / SECOND, time.unavailable / SECOND, time.high_loss_slots)
}

#[test]
fn fewer_bad_slots_than_the_window_stay_available() {
    let mut link = Link::new().every(10).out(20..40, &[]).out(60..65, &[]);
    assert_eq!(seconds(&link.run(101)[0]), (10, 0, 2));
    assert_eq!(link.changes, []);
}

#[test]
fn unavailable_time_runs_from_the_start_of_one_window_to_the_start_of_the_next() {
    // Seconds 2 to 5 and second 8 are bad, and the two good ones between them are too few.
    let mut link = Link::new().every(15).back(20..56, &[]).out(80..90, &[]);
    assert_eq!(seconds(&link.run(151)[0]), (8, 7, 0));
    assert_eq!(link.changes, [(false, 2 * SECOND), (true, 9 * SECOND)]);
}

#[test]
fn undecided_time_moves_to_the_next_interval() {
    let summaries = Link::new().every(10).out(80..130, &[]).run(201);
    assert_eq!([seconds(&summaries[0]), seconds(&summaries[1])], [(8, 0, 0), (7, 5, 0)]);
}

#[test]
fn probes_that_cannot_be_sent_make_the_path_unavailable() {
    let mut link = Link::new().every(10).with(|link| link.unsent = (10..50).collect());
    assert_eq!(seconds(&link.run(101)[0]), (6, 4, 0));
}
