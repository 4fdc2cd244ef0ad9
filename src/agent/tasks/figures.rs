//! Lays the figures of a two-way test out as a table.

use std::net::SocketAddr;

use crate::lmap::{Outcome, Table};
use crate::stats::{Direction, Summary};

/// Loss is a result, even if it is total. A `local_error` is a failure.
pub(super) fn outcome(
    ends: [SocketAddr; 2],
    size: usize,
    summary: &Summary,
    local_error: Option<String>,
) -> Outcome {
    let packets = &summary.packets;
    let verdict = match local_error {
        Some(local_error) => Outcome::failure(local_error),
        None if packets.sent == 0 => Outcome::failure("no probe was sent"),
        None => {
            let message = format!("{} of {} probes answered", packets.received, packets.sent);
            Outcome { message, ..Outcome::default() }
        }
    };
    let (columns, row) = cells(ends, size, summary).into_iter().unzip();
    Outcome { tables: vec![Table { functions: Vec::new(), columns, rows: vec![row] }], ..verdict }
}

/// Always the same headings. A figure that was not measured is an empty cell.
fn cells([sender, reflector]: [SocketAddr; 2], size: usize, summary: &Summary) -> Vec<(String, String)> {
    fn text(value: Option<impl ToString>) -> String {
        value.map(|value| value.to_string()).unwrap_or_default()
    }
    let Summary { packets, instrument, .. } = summary;
    let general = [
        ("sender", sender.to_string()),
        ("reflector", reflector.to_string()),
        ("packet-size", size.to_string()),
        ("sent", packets.sent.to_string()),
        ("received", packets.received.to_string()),
        ("unsettled", packets.unsettled.to_string()),
        ("local-drops", instrument.local_drops.to_string()),
        ("send-errors", packets.send_errors.to_string()),
        ("missed-slots", instrument.missed_slots.to_string()),
        ("duplicates", packets.duplicates.to_string()),
        ("reordered", packets.reordered.to_string()),
        ("late", packets.late.to_string()),
        ("lost-in-unknown-direction", text(summary.loss.forward.map(|_| packets.lost_in_unknown_direction))),
        ("exact-percentiles", summary.exact_percentiles.to_string()),
        ("one-way-trusted", summary.clock.one_way_trusted.to_string()),
    ];
    let directed = Direction::ALL.into_iter().flat_map(|direction| {
        let delay = summary.delay[direction].as_ref();
        let loss = summary.loss[direction];
        let percentile =
            |percent: f64| text(delay.and_then(|it| it.percentile(percent.into())).map(|it| it.delay));
        let variation = delay.and_then(|delay| delay.variation);
        let figures = [
            ("lost", text(loss.map(|loss| loss.count))),
            ("loss-percent", text(loss.and_then(|loss| loss.percent))),
            ("delay-min-ns", text(delay.map(|delay| delay.min))),
            ("delay-avg-ns", text(delay.map(|delay| delay.avg))),
            ("delay-max-ns", text(delay.map(|delay| delay.max))),
            ("delay-p50-ns", percentile(50.0)),
            ("delay-p95-ns", percentile(95.0)),
            ("delay-p99-ns", percentile(99.0)),
            ("variation-avg-ns", text(variation.map(|variation| variation.avg))),
            ("variation-max-ns", text(variation.map(|variation| variation.max))),
        ];
        figures.map(|(name, value)| (format!("{}-{name}", direction.name()), value))
    });
    general.into_iter().map(|(name, value)| (name.to_owned(), value)).chain(directed).collect()
}
