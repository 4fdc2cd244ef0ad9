//! The result of a test, as text and as JSON.

use std::fmt::{self, Display, Formatter};
use std::net::SocketAddr;

use serde::Serialize;

use crate::stamp::tlv::request::Answers;
use crate::stats::{Delay, Direction, Summary};
use crate::time::{MICROSECOND, MILLISECOND, Nanos, SECOND};

const HISTOGRAM_ROWS: usize = 8;
const HISTOGRAM_WIDTH: u64 = 40;

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Outcome {
    pub protocol: &'static str,
    pub sender: SocketAddr,
    pub reflector: SocketAddr,
    pub packet_size: usize,
    pub interval: Nanos,
    pub dscp: u8,
    #[serde(flatten)]
    pub summary: Summary,
    pub bad_hmac: u64,
    /// Why the last probe could not be sent, or why the test ended early.
    #[serde(rename = "trouble")]
    pub local_error: Option<String>,
    pub extensions: Option<Answers>,
    #[cfg(feature = "twamp")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<crate::twamp::SessionDetails>,
}

/// Ten bins to a decade, from a microsecond to a hundred seconds.
pub(super) fn bins() -> Vec<Nanos> {
    let steps = [100, 125, 160, 200, 250, 320, 400, 500, 630, 800];
    std::iter::once(0)
        .chain((1..=8).flat_map(|decade| steps.map(|step| step * Nanos::pow(10, decade))))
        .collect()
}

/// Leaves the bins from the first that holds a delay to the last.
pub(super) fn without_empty_bins(mut summary: Summary) -> Summary {
    let delays = &mut summary.delay;
    for Delay { bins, .. } in
        [&mut delays.two_way, &mut delays.forward, &mut delays.backward].into_iter().flatten()
    {
        bins.truncate(bins.iter().rposition(|bin| bin.count > 0).map_or(0, |last| last + 1));
        bins.drain(..bins.iter().take_while(|bin| bin.count == 0).count());
    }
    summary
}

impl Display for Outcome {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "\n--- {} ---", self.reflector)?;
        figures(f, &self.summary, self.bad_hmac)?;
        if let Some(answers) = &self.extensions {
            extensions(f, answers)?;
        }
        #[cfg(feature = "twamp")]
        if let Some(session) = &self.session {
            writeln!(f, "session {}, mode {}", session.sid, session.mode)?;
            list(f, "", &[(session.wrong_padding.unwrap_or(0), "without the octets to be reflected")])?;
        }
        if let Some(error) = &self.local_error {
            writeln!(f, "{error}")?;
        }
        Ok(())
    }
}

/// The counts and the delays. `bad_hmac` is how many of the unusable replies failed theirs.
pub(super) fn figures(f: &mut Formatter<'_>, summary: &Summary, bad_hmac: u64) -> fmt::Result {
    counts(f, summary, bad_hmac)?;
    let Some(two_way) = &summary.delay.two_way else { return Ok(()) };
    delays(f, summary, two_way)?;
    histogram(f, two_way)
}

fn counts(f: &mut Formatter<'_>, summary: &Summary, bad_hmac: u64) -> fmt::Result {
    let Summary { packets, loss, instrument, path, .. } = summary;
    let two_way = loss.two_way.unwrap_or_default();
    write!(f, "{} sent, {} received, {} lost", packets.sent, packets.received, two_way.count)?;
    if let Some(percent) = two_way.percent {
        write!(f, " ({percent}%)")?;
    }
    if let Some((forward, backward)) = loss.forward.zip(loss.backward).filter(|_| two_way.count > 0) {
        let unknown = packets.lost_in_unknown_direction;
        write!(f, ": {} forward, {} backward, {unknown} in either direction", forward.count, backward.count)?;
    }
    writeln!(f)?;
    let others = [
        (packets.unsettled, "still awaited"),
        (packets.duplicates, "duplicate"),
        (packets.reordered, "reordered"),
        (packets.late, "late"),
        (packets.receive_errors.saturating_sub(bad_hmac), "unusable"),
        (bad_hmac, "with a bad HMAC"),
        (instrument.untimed_replies, "with impossible timestamps"),
        (path.forward.remarked.unwrap_or(0), "re-marked forward"),
        (path.backward.remarked.unwrap_or(0), "re-marked backward"),
    ];
    list(f, "", &others)?;
    let own = [
        (packets.send_errors, "not sent"),
        (instrument.late_sends, "sent late"),
        (instrument.missed_slots, "turns missed"),
        (instrument.local_drops, "dropped"),
    ];
    list(f, "on this host: ", &own)
}

fn delays(f: &mut Formatter<'_>, summary: &Summary, two_way: &Delay) -> fmt::Result {
    let percentiles = two_way.percentiles.iter().map(|it| format!("p{}", f64::from(it.percent)));
    row(
        f,
        "\n        ",
        ["min".into(), "avg".into()].into_iter().chain(percentiles).chain(["max".into(), "jitter".into()]),
    )?;
    let trusted = summary.clock.one_way_trusted;
    for direction in Direction::ALL.into_iter().filter(|&direction| trusted || direction == Direction::TwoWay)
    {
        let Some(delay) = &summary.delay[direction] else { continue };
        let spans = [delay.min, delay.avg].into_iter().chain(delay.percentiles.iter().map(|it| it.delay));
        let spans = spans.chain([delay.max]).chain(delay.variation.map(|variation| variation.avg));
        row(f, direction.name(), spans.map(|span| Span(span).to_string()))?;
    }
    if !trusted && summary.delay.forward.is_some() {
        writeln!(f, "One-way delay is not shown: the two clocks are not known to agree.")?;
    }
    writeln!(f)
}

fn row(f: &mut Formatter<'_>, name: &str, mut cells: impl Iterator<Item = String>) -> fmt::Result {
    write!(f, "{name:8}")?;
    cells.try_for_each(|cell| write!(f, "{cell:>9}"))?;
    writeln!(f)
}

/// One line of the counts that are not zero, if there are any.
pub(super) fn list(f: &mut Formatter<'_>, prefix: &str, counts: &[(u64, &str)]) -> fmt::Result {
    let parts: Vec<_> =
        counts.iter().filter(|it| it.0 > 0).map(|(count, what)| format!("{count} {what}")).collect();
    if parts.is_empty() { Ok(()) } else { writeln!(f, "{prefix}{}", parts.join(", ")) }
}

fn histogram(f: &mut Formatter<'_>, delay: &Delay) -> fmt::Result {
    let rows = delay.bins.chunks(delay.bins.len().div_ceil(HISTOGRAM_ROWS).max(1));
    let rows: Vec<(Nanos, u64)> =
        rows.map(|bins| (bins[0].lower_bound, bins.iter().map(|bin| bin.count).sum())).collect();
    let most = rows.iter().map(|&(_, count)| count).fold(1, u64::max);
    rows.into_iter().try_for_each(|(from, count)| {
        let bar = "#".repeat((count * HISTOGRAM_WIDTH).div_ceil(most) as usize);
        writeln!(f, ">= {:>8} {bar:width$} {count}", Span(from).to_string(), width = HISTOGRAM_WIDTH as usize)
    })
}

/// Each answer on a line, with the names that it has in JSON.
fn extensions(f: &mut Formatter<'_>, answers: &Answers) -> fmt::Result {
    let answered = serde_json::to_value(answers).unwrap_or_default();
    let plain = |value: &serde_json::Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    for (name, answer) in answered.as_object().into_iter().flatten() {
        if let Some(fields) = answer.as_object() {
            let fields = fields.iter().filter(|(_, value)| !value.is_null());
            writeln!(
                f,
                "{name}:{}",
                fields.map(|(name, value)| format!(" {name}={}", plain(value))).collect::<String>()
            )?;
        } else if let Some(text) = answer.as_str() {
            writeln!(f, "{name}: {text}")?;
        }
    }
    let flagged = answers.flagged;
    let counts = [
        (flagged.unrecognized, "unrecognized"),
        (flagged.malformed, "malformed"),
        (flagged.integrity_failed, "failing their HMAC"),
    ];
    list(f, "replies with TLVs: ", &counts)
}

/// A span of time, to three or four figures.
pub(super) struct Span(pub Nanos);

impl Display for Span {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (unit, name) = match self.0.saturating_abs() {
            SECOND.. => (SECOND, "s"),
            MILLISECOND.. => (MILLISECOND, "ms"),
            _ => (MICROSECOND, "µs"),
        };
        let value = self.0 as f64 / unit as f64;
        write!(f, "{value:.*} {name}", if value.abs() < 100.0 { 2 } else { 1 })
    }
}
