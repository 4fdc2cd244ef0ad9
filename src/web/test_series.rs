//! The series that each test has. A figure that was not measured has no sample: a zero would be a wrong one.

use std::fmt::Write;

use super::text::{Text, escape, seconds};
use crate::results::{DelayHistogram, DirectionFigures, Ends, Figures, Health, Snapshot};
use crate::stats::{Direction, Percent};

/// One test's `protocol` and `test` labels, and what is known of it.
pub(super) type Labelled = (String, Snapshot);

pub(super) fn write(out: &mut Text, tests: &[Labelled]) {
    out.family(
        "ippmd_test_info",
        "Whose test it is, and where it runs.",
        tests.iter().map(|(labels, test)| (info_labels(labels, test), 1)),
    );
    let states = tests.iter().flat_map(|(labels, test)| {
        Health::ALL
            .map(|health| (format!("{labels},health=\"{health}\""), u8::from(health == test.verdict.health)))
    });
    out.family("ippmd_test_health", "1 for the test's present health, and 0 for the others.", states);

    let mut each = |name, help, figure: fn(&Snapshot) -> Option<f64>| {
        out.family(name, help, tests.iter().filter_map(|(labels, test)| Some((labels, figure(test)?))));
    };
    each(
        "ippmd_test_path_up",
        "1 while the test is ok or degraded, and 0 while it is down or failed.",
        |test| {
            let health = test.verdict.health;
            (health.is_up() || health.is_broken()).then_some(f64::from(health.is_up()))
        },
    );
    each("ippmd_test_alarms_raised", "The test's thresholds that are crossed.", |test| {
        Some(test.crossings.raised().count() as f64)
    });
    each("ippmd_test_sent_packets_total", "Packets sent in closed intervals.", |test| {
        Some(test.totals.sent as f64)
    });
    each("ippmd_test_lost_packets_total", "Those of them that were lost.", |test| {
        Some(test.totals.lost as f64)
    });
    each("ippmd_test_unavailable_seconds_total", "Time in which the path was unavailable.", |test| {
        Some(seconds(test.totals.unavailable))
    });
    each("ippmd_test_interval_end_timestamp_seconds", "When the latest interval ended.", |test| {
        Some(seconds(test.latest.as_ref()?.figures.end_time.0))
    });
    each("ippmd_test_loss_ratio", "Loss in any direction in the latest interval.", |test| {
        test.figures()?.overall().loss.map(ratio)
    });
    each(
        "ippmd_test_delay_variation_seconds",
        "Mean round-trip delay variation in the latest interval.",
        |test| test.figures()?.directions.two_way.variation.avg.map(seconds),
    );

    let latest = || tests.iter().filter_map(|(labels, test)| Some((labels, test.figures()?)));
    let delays = latest().flat_map(|(labels, figures)| {
        delay_statistics(figures).map(move |(name, delay)| (format!("{labels},statistic=\"{name}\""), delay))
    });
    out.family("ippmd_test_delay_seconds", "Round-trip delay in the latest interval.", delays);

    let mut one_way = |name, help, figure: fn(&DirectionFigures) -> Option<f64>| {
        let samples = latest().flat_map(|(labels, figures)| {
            [Direction::Forward, Direction::Backward].into_iter().filter_map(move |direction| {
                let value = figure(&figures.directions[direction])?;
                Some((format!("{labels},direction=\"{}\"", direction.name()), value))
            })
        });
        out.family(name, help, samples);
    };
    one_way(
        "ippmd_test_one_way_delay_seconds",
        "Mean one-way delay in the latest interval, if the clocks were trusted.",
        |figures| figures.delay.avg.map(seconds),
    );
    one_way(
        "ippmd_test_one_way_delay_variation_seconds",
        "Mean one-way delay variation in the latest interval.",
        |figures| figures.variation.avg.map(seconds),
    );
    one_way("ippmd_test_one_way_loss_ratio", "One-way loss in the latest interval.", |figures| {
        figures.loss.map(ratio)
    });
    one_way(
        "ippmd_test_remarked_packets",
        "Packets of the latest interval that arrived with another DSCP than they left with.",
        |figures| figures.remarked.map(|count| count as f64),
    );
}

pub(super) fn write_histograms(out: &mut Text, tests: &[(String, Box<DelayHistogram>)]) {
    const NAME: &str = "ippmd_test_round_trip_seconds";
    out.heading(NAME, "The round-trip delay of each packet in closed intervals.", "histogram");
    for (labels, histogram) in tests {
        let buckets = histogram.cumulative().map(|(bound, count)| {
            let bound = bound.map_or_else(|| "+Inf".to_owned(), |bound| seconds(bound).to_string());
            (format!("{labels},le=\"{bound}\""), count)
        });
        out.samples(&format!("{NAME}_bucket"), buckets);
        out.samples(&format!("{NAME}_sum"), [(labels, histogram.sum as f64 / 1e9)]);
        out.samples(
            &format!("{NAME}_count"),
            histogram.cumulative().last().map(|(_, count)| (labels, count)),
        );
    }
}

/// They come from the configuration alone, so that the series lasts as long as that does.
fn info_labels(labels: &str, test: &Snapshot) -> String {
    let definition = &test.definition;
    let Ends { source, target, dscp, instance, member_link } = &definition.ends;
    let instance = instance.name().map(str::to_owned);
    let dscp = dscp.map(|dscp| dscp.to_string());
    // `reflector` is the released name of `target`.
    let fixed = [
        ("description", &definition.description),
        ("source", source),
        ("target", target),
        ("reflector", target),
        ("dscp", &dscp),
        ("network_instance", &instance),
        ("member_link", member_link),
    ];
    let fixed = fixed.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value.as_ref()?)));
    let own = definition.labels.iter().map(|label| (format!("label_{}", label.identifier()), &label.value));
    let mut text = labels.to_owned();
    for (name, value) in fixed.chain(own) {
        write!(text, ",{name}=\"{}\"", escape(value)).expect("writing to a String cannot fail");
    }
    text
}

fn delay_statistics(figures: &Figures) -> impl Iterator<Item = (String, f64)> {
    let delay = &figures.directions.two_way.delay;
    let spread = [("min", delay.min), ("mean", delay.avg), ("max", delay.max)];
    let spread = spread.into_iter().filter_map(|(name, delay)| Some((name.to_owned(), delay?)));
    let percentiles =
        delay.percentiles.iter().map(|&(percent, delay)| (format!("p{}", f64::from(percent)), delay));
    spread.chain(percentiles).map(|(name, delay)| (name, seconds(delay)))
}

fn ratio(percent: Percent) -> f64 {
    f64::from(percent) / 100.0
}
