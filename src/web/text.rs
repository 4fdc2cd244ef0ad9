//! Prometheus's text format.

use std::fmt::{Display, Write};

use crate::time::Nanos;

#[derive(Default)]
pub(super) struct Text(pub String);

impl Text {
    pub fn single(&mut self, name: &str, help: &str, value: Option<impl Display>) {
        self.family(name, help, value.map(|value| ("", value)));
    }

    /// It is a counter if its name ends in `_total`. Each sample comes with its labels, already escaped.
    pub fn family(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (impl AsRef<str>, impl Display)>,
    ) {
        self.heading(name, help, if name.ends_with("_total") { "counter" } else { "gauge" });
        self.samples(name, samples);
    }

    pub fn heading(&mut self, name: &str, help: &str, kind: &str) {
        self.0 += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
    }

    pub fn samples(
        &mut self,
        name: &str,
        samples: impl IntoIterator<Item = (impl AsRef<str>, impl Display)>,
    ) {
        for (labels, value) in samples {
            let written = match labels.as_ref() {
                "" => writeln!(self.0, "{name} {value}"),
                labels => writeln!(self.0, "{name}{{{labels}}} {value}"),
            };
            written.expect("writing to a String cannot fail");
        }
    }
}

pub(super) fn seconds(time: Nanos) -> f64 {
    time as f64 / 1e9
}

/// For the value of a label.
pub(super) fn escape(value: &str) -> String {
    value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}
