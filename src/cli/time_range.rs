//! The flags that give a range of time. The agent reads them, by its own clock and time zones.

use crate::yang::xml;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    /// The start: 2026-11-05T08:00:00Z, 2026-11-05T08:00, 2026-11-05, 2026-11, or a span before now such as 24h or 7d
    #[arg(long, value_name = "TIME")]
    pub from: Option<String>,
    /// The first moment after the end, in the same forms [default: now]
    #[arg(long, value_name = "TIME")]
    pub to: Option<String>,
    /// A whole month or date, such as 2026-11, last-month or yesterday
    #[arg(long, conflicts_with_all = ["from", "to"])]
    pub period: Option<String>,
    /// Such as Europe/Berlin or +05:30 [default: the agent's reporting/time-zone, or else UTC]
    #[arg(long, visible_aliases = ["timezone", "tz"], value_name = "ZONE", allow_hyphen_values = true)]
    pub time_zone: Option<String>,
}

impl Args {
    pub fn is_given(&self) -> bool {
        !self.to_xml().is_empty()
    }

    /// The leaves of `time-range`.
    pub fn to_xml(&self) -> String {
        let Self { from, to, period, time_zone } = self;
        let mut leaves = String::new();
        for (name, value) in [("from", from), ("to", to), ("period", period), ("time-zone", time_zone)] {
            if let Some(value) = value {
                xml::push_element(&mut leaves, name, value);
            }
        }
        leaves
    }
}
