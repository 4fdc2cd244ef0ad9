//! Reads a reply to `get-report`, for the views that present it.

use super::calendar::Zone;
use crate::time::Timestamp;
use crate::yang::select::{all, text};
use crate::yang::xml::Element;

/// What a report covers, as the agent has understood it.
pub(crate) struct Scope {
    pub from: Timestamp,
    pub to: Timestamp,
    /// UTC if this machine does not know the agent's.
    pub zone: Zone,
    /// The coarsest resolution at which any test's packets were cut, at the start and at the end.
    pub resolutions: [usize; 2],
}

const RESOLUTIONS: [&str; 4] = ["interval", "quarter-hour", "hour", "day"];

impl Scope {
    pub fn of(reply: &Element, resolutions: [usize; 2]) -> Option<Self> {
        let zone = text(reply, "time-zone").and_then(|name| Zone::parse(name).ok()).unwrap_or_default();
        Some(Self { from: time(reply, "from")?, to: time(reply, "to")?, zone, resolutions })
    }

    pub fn note_resolutions(&mut self, test: &Element) {
        for (coarsest, leaf) in self.resolutions.iter_mut().zip(["from-resolution", "to-resolution"]) {
            let own = RESOLUTIONS.iter().position(|&name| text(test, leaf) == Some(name));
            *coarsest = own.unwrap_or(0).max(*coarsest);
        }
    }

    #[cfg(feature = "cli")]
    pub fn describe_range(&self) -> String {
        format!(
            "From {} to {} ({})",
            self.zone.format(self.from),
            self.zone.format(self.to),
            self.zone.name()
        )
    }

    pub fn describe_resolutions(&self) -> String {
        let [start, end] = self.resolutions.map(|index| RESOLUTIONS[index]);
        format!(
            "Times are exact. Packet counts are exact to one {start} at the start, and one {end} at the end."
        )
    }
}

/// The names and values of a test's labels.
pub(crate) fn labels(test: &Element) -> impl Iterator<Item = (&str, &str)> {
    all(test, "label").into_iter().filter_map(|label| Some((text(label, "name")?, text(label, "value")?)))
}

pub(crate) fn time(entry: &Element, leaf: &str) -> Option<Timestamp> {
    text(entry, leaf)?.parse().ok()
}

pub(crate) fn number(entry: &Element, path: &str) -> Option<f64> {
    text(entry, path)?.parse().ok()
}

/// The worst of a test's objectives, if it has any.
pub(crate) fn verdict(test: &Element) -> Option<&'static str> {
    let verdicts = all(test, "objective/verdict");
    ["missed", "unknown", "met"].into_iter().find(|&wanted| verdicts.iter().any(|it| it.text == wanted))
}

/// A figure of an objective, with its unit.
pub(crate) fn quantity(objective: &Element, leaf: &str) -> Option<String> {
    let value = number(objective, leaf)?;
    Some(if text(objective, "metric") == Some("delay") { delay(value) } else { format!("{value}%") })
}

/// To three digits, which is all that a percentile has.
pub(crate) fn delay(nanos: f64) -> String {
    let (value, unit) = if nanos.abs() < 1e6 { (nanos / 1e3, "µs") } else { (nanos / 1e6, "ms") };
    let decimals = [100.0, 10.0].into_iter().take_while(|&bound| value.abs() < bound).count();
    format!("{value:.decimals$} {unit}")
}
