//! Fuzzes the readers of what the history stores, and of the times in a request.

use super::aggregate::Aggregate;
pub(crate) use super::calendar::fuzz as times;
use super::findings::Findings;
use super::{Figures, Record};
use crate::compact::{self, Compact};
use crate::stats::{Direction, Summary};

/// What can be read is the same once it has been written and read again, and can be added up.
pub(crate) fn stored(input: &[u8]) {
    fn read<T: Compact>(input: &[u8]) -> Option<T> {
        let value: T = compact::from_bytes(input)?;
        let written = compact::to_bytes(&value);
        assert_eq!(compact::from_bytes::<T>(&written).as_ref().map(compact::to_bytes), Some(written));
        Some(value)
    }
    read::<Findings>(input);
    read::<Figures>(input);
    read::<Record<std::net::SocketAddr>>(input);
    let mut sum = Aggregate::default();
    for part in read::<Vec<Aggregate>>(input).unwrap_or_default() {
        sum.merge(&part);
        _ = (sum.percentile(Direction::TwoWay, 99.0.into()), sum.delay.two_way.mean());
        _ = sum.packets.loss_ratio(Direction::Backward);
    }
    crate::store::fuzz_events(input);
}

pub(crate) fn stored_seeds() -> Vec<Vec<u8>> {
    let summary = r#"{"packets":{"sent":5,"received":4},"loss":{"two-way":{"count":1,"percent":20.0}},
        "delay":{"two-way":{"samples":4,"min":7,"avg":8,"max":9,"percentiles":[{"percent":95.0,"delay":9,"pdv":2}]}}}"#;
    let summary: Summary = serde_json::from_str(summary).unwrap();
    let reflector = "[2001:db8::1]:862".parse().unwrap();
    let figures = Figures::of_probes(&summary, reflector);
    let mut aggregate = Aggregate::of_probes(&figures, &summary, None);
    aggregate.sketches.two_way = crate::stats::Sketch::of_sorted([(7, 1), (9, 3)]);
    vec![
        compact::to_bytes(&vec![aggregate; 2]),
        compact::to_bytes(&figures),
        compact::to_bytes(&Record { parameters: reflector, summary }),
        Findings::parse(br#"{"alarms":{"a":{"raised":true,"value":0.5}},"latest":{"id":9}}"#).to_record(true),
        b"<a><b>007</b><c>-12.50</c><d>12</d></a>".into(),
    ]
}

pub(crate) fn time_seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "CET-1CEST,M3.5.0,M10.5.0/3\n2026-03-29T02:30\n2026-11",
        "+05:30\nlast-month\n24h",
        "Europe/Berlin\n2026-11-05\n2026-11-05T08:00:00.5-05:00",
    ];
    seeds.map(Vec::from).into()
}
