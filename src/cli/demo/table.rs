//! The demo's results, a line for each `stamp-result` notification.

use std::io::Write;

use anyhow::{Context, Result};
use chrono::{DateTime, Utc};

use crate::yang::xml::Element;

const HEADING: &str = "                              ------- round trip -------   ---- average ----
  UTC        sent  back  lost     min    avg    max jitter   forward  backward";

pub(super) struct Table {
    sent: u64,
    received: u64,
}

impl Table {
    pub(super) fn begin(out: &mut impl Write) -> Result<Self> {
        writeln!(out, "{HEADING}")?;
        Ok(Self { sent: 0, received: 0 })
    }

    pub(super) fn add(&mut self, notification: &Element, out: &mut impl Write) -> Result<()> {
        let result = notification.child("stamp-result").context("the notification is not a result")?;
        let text = |path: &str| path.split('/').try_fold(result, Element::child).map(|leaf| leaf.text.trim());
        let number = |path| text(path).and_then(|text| text.parse::<u64>().ok());
        let count = |path| number(path).with_context(|| format!("the result has no {path}"));
        // A delay is left out when no packet gave one.
        let delay = |path| number(path).map_or_else(|| "-".to_owned(), microseconds);

        let end: DateTime<Utc> = text("end-time").context("the result has no end-time")?.parse()?;
        let sent = count("sent-packets")?;
        let received = count("rcv-packets")?;
        writeln!(
            out,
            "  {}   {sent:4}  {received:4}  {:4}  {:>6} {:>6} {:>6} {:>6}   {:>7}  {:>8}",
            end.format("%H:%M:%S"),
            count("two-way-loss/loss-count")?,
            delay("two-way-delay/delay/min"),
            delay("two-way-delay/delay/avg"),
            delay("two-way-delay/delay/max"),
            delay("two-way-delay/delay-variation/avg"),
            delay("one-way-delay-near-end/delay/avg"),
            delay("one-way-delay-far-end/delay/avg"),
        )?;
        self.sent += sent;
        self.received += received;
        Ok(())
    }

    pub(super) fn end(self, out: &mut impl Write) -> Result<()> {
        Ok(writeln!(out, "\n{} of {} packets came back.", self.received, self.sent)?)
    }
}

fn microseconds(nanoseconds: u64) -> String {
    let value = nanoseconds as f64 / 1e3;
    format!("{value:.*}", usize::from(value < 1e3))
}
