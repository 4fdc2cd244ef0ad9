//! How the demo prints what the agent says, in 100 columns.

use std::io::{Result, Write, stdout};

use crate::results::reply::{labels, number};
use crate::yang::select::{all, text};
use crate::yang::xml::Element;

const WIDTH: usize = 100;

const TESTS_HEADING: &str =
    "  KIND   TEST      HEALTH  DESCRIPTION        LABELS                       LOST  ROUND TRIP ms";

const INTERVAL_HEADING: &str = "
                  ------ LOST ------  ------- AVERAGE DELAY ms ------
  UTC       SENT   FORWARD  BACKWARD   FORWARD  BACKWARD   ROUND TRIP  JITTER ms";

pub(super) fn paragraph(line: &str) -> Result<()> {
    writeln!(stdout(), "\n{line}\n")
}

/// A line for each test in the reply to a `<get>`.
pub(super) fn tests(reply: &Element) -> Result<()> {
    writeln!(stdout(), "{TESTS_HEADING}")?;
    let mut tests = all(reply, "data/tests/test");
    tests.sort_by_key(|test| (text(test, "label[customer]/value"), text(test, "id")));
    for test in tests {
        let labels: Vec<_> = labels(test).map(|(name, value)| format!("{name}={value}")).collect();
        writeln!(
            stdout(),
            "  {:<5}  {:<8}  {:<6}  {:<17}  {:<27}  {:>4}  {:>13}",
            leaf(test, "protocol"),
            leaf(test, "id"),
            leaf(test, "health"),
            leaf(test, "description"),
            labels.join(","),
            leaf(test, "latest/loss-count"),
            milliseconds(test, "latest/avg-delay"),
        )?;
    }
    Ok(())
}

pub(super) fn interval_heading() -> Result<()> {
    writeln!(stdout(), "{INTERVAL_HEADING}")
}

pub(super) fn interval(result: &Element) -> Result<()> {
    writeln!(
        stdout(),
        "  {:<8}  {:>4}  {:>8}  {:>8}  {:>8}  {:>8}  {:>11}  {:>9}",
        leaf(result, "end-time").get("2000-01-01T".len().."2000-01-01T00:00:00".len()).unwrap_or("-"),
        leaf(result, "sent-packets"),
        leaf(result, "one-way-loss-near-end/loss-count"),
        leaf(result, "one-way-loss-far-end/loss-count"),
        milliseconds(result, "delay-detail/forward/avg"),
        milliseconds(result, "delay-detail/backward/avg"),
        milliseconds(result, "delay-detail/two-way/avg"),
        milliseconds(result, "delay-detail/two-way/variation/avg"),
    )
}

pub(super) fn health_change(change: &Element) -> Result<()> {
    let [protocol, id, health, previous] =
        ["protocol", "id", "health", "previous-health"].map(|name| leaf(change, name));
    tagged("HEALTH", &format!("{protocol} test {id} goes from {previous} to {health}"))
}

pub(super) fn alarm(notification: &Element) -> Result<()> {
    tagged(&format!("ALARM {}", leaf(notification, "perceived-severity")), leaf(notification, "alarm-text"))
}

/// One test of the reply to `get-report`.
pub(super) fn report(test: &Element) -> Result<()> {
    writeln!(
        stdout(),
        "  {} probes were sent and {} lost: {} forward, {} backward.",
        leaf(test, "sent-packets"),
        leaf(test, "loss-count"),
        leaf(test, "forward/loss-count"),
        leaf(test, "backward/loss-count"),
    )?;
    for objective in all(test, "objective") {
        let value = match leaf(objective, "metric") {
            "delay" => milliseconds(objective, "value") + " ms",
            _ => scaled(objective, "value", 1.0) + "%",
        };
        let [verdict, terms] = ["verdict", "text"].map(|name| leaf(objective, name));
        writeln!(stdout(), "  {verdict:<7}  {terms:<36}  measured {value}")?;
    }
    Ok(())
}

pub(super) fn next_steps() -> Result<()> {
    paragraph("To try next:")?;
    if cfg!(feature = "status-page") {
        writeln!(stdout(), "  ippmd demo --web     the same tests on the status page, until Ctrl-C")?;
    }
    writeln!(
        stdout(),
        "  ippmd probe --help   one test of a real path, like ping\n  ippmd serve --help   an agent of your own"
    )
}

/// Prints `message` beside `tag`, on as many lines as it needs.
fn tagged(tag: &str, message: &str) -> Result<()> {
    let mut line = format!("  {tag:<14}");
    let indent = line.len();
    for word in message.split(' ') {
        if line.len() + 1 + word.len() > WIDTH {
            writeln!(stdout(), "{line}")?;
            line = " ".repeat(indent);
        }
        line = line + " " + word;
    }
    writeln!(stdout(), "{line}")
}

fn leaf<'a>(top: &'a Element, path: &str) -> &'a str {
    text(top, path).unwrap_or("-")
}

fn milliseconds(top: &Element, path: &str) -> String {
    scaled(top, path, 1e6)
}

fn scaled(top: &Element, path: &str, divisor: f64) -> String {
    number(top, path).map_or_else(|| "-".to_owned(), |value| format!("{:.2}", value / divisor))
}
