//! Each registered metric on a virtual clock. The expected values are worked out in the comments.

mod dns;
mod icmp;
mod streams;
mod tcp;

use super::{Report, Value};
use crate::registry::Entry;
use crate::time::{MILLISECOND, Monotonic, Now, SECOND, Timestamp};

/// 2026-01-01T00:00:00Z.
const EPOCH: i64 = 1_767_225_600 * SECOND;

fn at(millis: i64) -> Now {
    Now {
        monotonic: Monotonic(millis * MILLISECOND),
        wall: Timestamp(EPOCH + millis * MILLISECOND),
        ..Now::default()
    }
}

fn entries(ids: impl IntoIterator<Item = u16>) -> Vec<&'static Entry> {
    ids.into_iter().map(|id| Entry::with_id(id).unwrap()).collect()
}

/// Each value, or why there is none.
fn values(report: &Report) -> Vec<&str> {
    fn text(value: &Value) -> &str {
        match value {
            Value::Single(text) => text,
            Value::Undefined(reason) => reason,
            Value::Raw { .. } => "raw",
        }
    }
    report.values.iter().map(|(_, value)| text(value)).collect()
}

fn parameter<'a>(report: &'a Report, name: &str) -> &'a str {
    &report.parameters.iter().find(|(known, _)| *known == name).unwrap().1
}
