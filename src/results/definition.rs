//! What the configuration says of a test, whatever its kind.

use std::fmt::Write;

use super::thresholds::Threshold;
use crate::stats::AvailabilityRule;

/// All of it can change under a running test.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Definition {
    pub description: Option<String>,
    /// In the order of their names.
    pub labels: Vec<Label>,
    pub ends: Ends,
    pub history_size: u32,
    pub thresholds: Vec<Threshold>,
    /// For intervals that come without availability of their own.
    pub availability: AvailabilityRule,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Label {
    pub name: String,
    pub value: String,
}

/// As configured, and never as negotiated, so that they last as long as the configuration does.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Ends {
    pub source: Option<String>,
    pub target: Option<String>,
    pub dscp: Option<u8>,
}

impl Definition {
    /// Names the test for someone who has nothing else to go by.
    pub(super) fn title(&self, protocol: &str, id: &str) -> String {
        let mut title = format!("{protocol} test {id}");
        let Ends { source, target, dscp } = &self.ends;
        let labels = self.labels.iter().map(|Label { name, value }| format!("{name}={value}"));
        let labels = labels.collect::<Vec<_>>().join(", ");
        let parts = [
            self.description.as_ref().map(|description| format!("\"{description}\"")),
            (!labels.is_empty()).then(|| format!("[{labels}]")),
            source.as_ref().map(|source| format!("from {source}")),
            target.as_ref().map(|target| format!("to {target}")),
            dscp.map(|dscp| format!("with DSCP {dscp}")),
        ];
        for part in parts.into_iter().flatten() {
            write!(title, " {part}").expect("writing to a String cannot fail");
        }
        title
    }
}

impl Label {
    /// The name with only letters, digits and `_`, as Prometheus needs it.
    pub fn identifier(&self) -> String {
        self.name.replace(['-', '.'], "_")
    }
}
