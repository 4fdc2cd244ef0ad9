//! What the configuration says of a test, whatever its kind.

use std::fmt::Write;

use super::objectives::Objective;
use super::thresholds::Threshold;
use crate::stats::AvailabilityRule;
use crate::sys::scope::Instance;
use crate::time::Nanos;

/// How much of an id and of the labels a title has. An alarm's text is limited, and must keep room for the
/// description, the ends and the cause.
const TITLE_ID_CHARS: usize = 80;
const TITLE_LABEL_CHARS: usize = 200;

/// All of it can change under a running test.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Definition {
    pub description: Option<String>,
    /// In the order of their names.
    pub labels: Vec<Label>,
    pub ends: Ends,
    pub history_size: u32,
    pub thresholds: Vec<Threshold>,
    pub objectives: Vec<Objective>,
    /// For intervals that come without availability of their own.
    pub availability: AvailabilityRule,
    pub self_trace: Option<SelfTrace>,
}

/// How a test traces its own path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SelfTrace {
    /// How old its good trace may get.
    pub refresh: Nanos,
    pub probes: u8,
    pub finds_mtu: bool,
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
    pub instance: Instance,
    pub member_link: Option<String>,
}

impl Definition {
    /// Names the test for someone who has nothing else to go by.
    pub(super) fn title(&self, protocol: &str, id: &str) -> String {
        let mut title = format!("{protocol} test {}", shortened(id, TITLE_ID_CHARS));
        let Ends { source, target, dscp, instance, member_link } = &self.ends;
        let labels = self.labels.iter().map(|Label { name, value }| format!("{name}={value}"));
        let labels = shortened(&labels.collect::<Vec<_>>().join(", "), TITLE_LABEL_CHARS);
        let parts = [
            self.description.as_ref().map(|description| format!("\"{description}\"")),
            (!labels.is_empty()).then(|| format!("[{labels}]")),
            source.as_ref().map(|source| format!("from {source}")),
            target.as_ref().map(|target| format!("to {target}")),
            member_link.as_ref().map(|name| format!("on member link {name}")),
            instance.name().map(|name| format!("in {name}")),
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

fn shortened(text: &str, chars: usize) -> String {
    text.char_indices().nth(chars).map_or_else(|| text.to_owned(), |(end, _)| format!("{}...", &text[..end]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_names_and_labels_leave_room_for_the_ends() {
        let label = |number| Label { name: format!("l{number}"), value: "é".repeat(255) };
        let definition = Definition {
            description: Some("d".repeat(255)),
            labels: (0..16).map(label).collect(),
            ends: Ends { target: Some("192.0.2.2:862".into()), ..Ends::default() },
            ..Definition::default()
        };
        let title = definition.title("twamp", &"n".repeat(2000));
        assert!(title.ends_with("éé...] to 192.0.2.2:862"), "{title}");
        assert_eq!(title.chars().count(), 575);
    }
}
