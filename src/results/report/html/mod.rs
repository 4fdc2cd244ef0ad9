//! A report as one web page. It has no script, and loads nothing.

mod plot;

use std::io::{self, Write};

use self::plot::{KINDS_OF_TIME, Plots};
use crate::results::reply::{Scope, delay, labels, number, quantity, time, verdict};
use crate::time::{Timestamp, in_words};
use crate::yang::select::{all, text};
use crate::yang::xml::Element;

pub(crate) const TITLE: &str = "Service level report";

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

const EXPLANATION: &str = "Availability is the available share of the time that was measured outside maintenance. \
    An objective is met only if it holds even when all that was not measured is taken to be bad, and missed only if it \
    fails even when all that is taken to be good. Violated intervals are those of RFC 9544. Percentiles are within 1%.";

#[derive(Default)]
pub(crate) struct Page {
    summary: Vec<Vec<String>>,
    sections: String,
}

impl Page {
    pub fn add(&mut self, scope: &Scope, test: &Element) {
        let anchor = format!("test-{}", self.summary.len() + 1);
        let key = format!(
            "{} test {}",
            text(test, "protocol").unwrap_or_default(),
            text(test, "id").unwrap_or_default()
        );
        let name = escape(text(test, "description").unwrap_or(&key));
        self.summary.push(vec![
            format!("<a href='#{anchor}'>{name}</a>"),
            verdict(test).map_or_else(dash, outcome),
            percent(test, "availability"),
            duration(test, "unavailable-time"),
            duration(test, "unmeasured-time"),
            percent(test, "loss-ratio"),
            nanos(test, "two-way/percentile[99.0]/delay"),
        ]);

        let ends = [
            ("from", "source"),
            ("to", "target"),
            ("on member link", "member-link"),
            ("in", "network-instance"),
            ("with DSCP", "dscp"),
        ];
        let ends = ends.into_iter().filter_map(|(word, leaf)| Some(format!(" {word} {}", text(test, leaf)?)));
        let labels = labels(test).map(|(name, value)| format!(" · {name}={value}"));
        let facts = escape(&[key.clone()].into_iter().chain(ends).chain(labels).collect::<String>());
        let notes = all(test, "note")
            .into_iter()
            .map(|note| format!("<p class='note'>Note: {}.</p>", escape(&note.text)));
        let plots = Plots::new(scope, test);
        let parts = [
            format!("<section id='{anchor}'><h2>{name}</h2><p class='faint'>{facts}</p>"),
            notes.collect(),
            objectives(test),
            format!("<h3>Time</h3>{}{}", time_legend(test), plots.time()),
            plots.delay(),
            plots.loss(),
            packets(test),
            outages(scope, test),
            maintenance(scope, test),
            "</section>\n".to_owned(),
        ];
        self.sections.extend(parts);
    }

    pub fn write(self, title: &str, scope: &Scope, out: &mut impl Write) -> io::Result<()> {
        let (title, style) = (escape(title), include_str!("style.css"));
        let (from, to, zone) = (local(scope, scope.from), local(scope, scope.to), escape(scope.zone.name()));
        let headings =
            ["Test", "Objectives", "Availability", "Unavailable", "Unmeasured", "Loss", "p99 round trip"];
        let summary = if self.summary.is_empty() {
            "<p>There are no such tests.</p>".into()
        } else {
            table(&headings, self.summary)
        };
        let (sections, resolutions) = (self.sections, scope.describe_resolutions());
        writeln!(
            out,
            "<!doctype html>\n<html lang='en'><head><meta charset='utf-8'>\
             <meta name='viewport' content='width=device-width, initial-scale=1'>\
             <meta http-equiv='Content-Security-Policy' content=\"{POLICY}\">\
             <title>{title}</title><style>\n{style}</style></head>\n\
             <body><header><h1>{title}</h1><p class='faint'>From {from} to {to}, in the time zone {zone}</p></header>\n\
             {summary}\n{sections}<footer><p>{EXPLANATION} {resolutions}</p></footer></body></html>"
        )
    }
}

fn objectives(test: &Element) -> String {
    let row = |objective: &Element| {
        let [name, terms, reason] =
            ["name", "text", "reason"].map(|leaf| escape(text(objective, leaf).unwrap_or_default()));
        let counts = ["violation-free", "violated", "severely-violated", "unjudged"];
        let first = [
            format!("{name}: {terms}<small>{reason}</small>"),
            quantity(objective, "value").unwrap_or_else(dash),
            text(objective, "verdict").map_or_else(dash, outcome),
        ];
        first.into_iter().chain(counts.map(|kind| count(objective, &format!("{kind}-intervals")))).collect()
    };
    let headings = [
        "Objective",
        "Measured",
        "Verdict",
        "Intervals within",
        "Violated",
        "Severely violated",
        "Not judged",
    ];
    section("Objectives", &headings, all(test, "objective").into_iter().map(row).collect())
}

fn time_legend(test: &Element) -> String {
    let entry = |kind| {
        format!("<span><i class='{kind}'></i>{kind} {}</span> ", duration(test, &format!("{kind}-time")))
    };
    format!("<p class='legend'>{}</p>", KINDS_OF_TIME.map(entry).concat())
}

fn packets(test: &Element) -> String {
    let row = |(name, container): (&str, &str)| {
        let figures = test.child(container)?;
        let loss = if container == "two-way" { test } else { figures };
        let delays =
            ["min-delay", "percentile[50.0]/delay", "percentile[99.0]/delay", "max-delay", "avg-variation"];
        let first = [name.to_owned(), count(loss, "loss-count"), percent(loss, "loss-ratio")];
        Some(first.into_iter().chain(delays.map(|path| nanos(figures, path))).collect())
    };
    let rows = [("Round trip", "two-way"), ("Forward", "forward"), ("Backward", "backward")]
        .into_iter()
        .filter_map(row);
    let mut sums =
        format!("{} were sent, and {} lost", count(test, "sent-packets"), count(test, "loss-count"));
    for (leaf, words) in [
        ("loss-unknown-direction", "in a direction that is not known"),
        ("excluded-sent-packets", "more were sent during maintenance"),
    ] {
        if number(test, leaf) > Some(0.0) {
            sums += &format!("; {} {words}", count(test, leaf));
        }
    }
    let headings = ["Direction", "Lost", "Loss", "Least delay", "p50", "p99", "Greatest", "Mean variation"];
    format!("<h3>Packets</h3><p>{sums}.</p>{}", table(&headings, rows.collect()))
}

fn outages(scope: &Scope, test: &Element) -> String {
    let row = |outage: &Element| {
        let mut cells = stretch(scope, outage);
        if text(outage, "ongoing") == Some("true") {
            cells[1] += " (ongoing)";
        }
        [cells, vec![duration(outage, "excluded-time")]].concat()
    };
    let rows: Vec<_> = all(test, "outage").into_iter().map(row).collect();
    if rows.is_empty() {
        return "<h3>Outages</h3><p>None was found.</p>".to_owned();
    }
    section("Outages", &["Start", "End", "Length", "In maintenance"], rows)
}

fn maintenance(scope: &Scope, test: &Element) -> String {
    let row = |window: &Element| {
        let [name, description] =
            ["name", "description"].map(|leaf| escape(text(window, leaf).unwrap_or_default()));
        [vec![format!("{name}<small>{description}</small>")], stretch(scope, window)].concat()
    };
    section(
        "Maintenance",
        &["Window", "Start", "End", "Length"],
        all(test, "maintenance").into_iter().map(row).collect(),
    )
}

fn stretch(scope: &Scope, entry: &Element) -> Vec<String> {
    let [start, end] = ["start", "end"].map(|leaf| time(entry, leaf).unwrap_or_default());
    vec![local(scope, start), local(scope, end), in_words(end - start)]
}

/// Nothing without rows.
fn section(title: &str, headings: &[&str], rows: Vec<Vec<String>>) -> String {
    if rows.is_empty() { String::new() } else { format!("<h3>{title}</h3>{}", table(headings, rows)) }
}

/// The cells are HTML.
fn table(headings: &[&str], rows: Vec<Vec<String>>) -> String {
    if rows.is_empty() {
        return String::new();
    }
    let head: String = headings.iter().map(|heading| format!("<th>{heading}</th>")).collect();
    let body: String =
        rows.iter().map(|cells| format!("<tr><td>{}</td></tr>", cells.join("</td><td>"))).collect();
    format!("<div class='scroll'><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>")
}

fn outcome(verdict: &str) -> String {
    format!("<span class='{0}'>{0}</span>", escape(verdict))
}

/// With thin spaces between thousands, which no reader takes for a decimal mark.
fn count(entry: &Element, path: &str) -> String {
    let Some(digits) = text(entry, path).and_then(|text| text.parse::<u64>().ok()).map(|it| it.to_string())
    else {
        return dash();
    };
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join("\u{202f}")
}

fn percent(entry: &Element, path: &str) -> String {
    number(entry, path).map_or_else(dash, |percent| format!("{percent}%"))
}

fn nanos(entry: &Element, path: &str) -> String {
    number(entry, path).map_or_else(dash, delay)
}

fn duration(entry: &Element, path: &str) -> String {
    number(entry, path).map_or_else(dash, |nanos| in_words(nanos as i64))
}

fn local(scope: &Scope, time: Timestamp) -> String {
    scope.zone.local(time).strftime("%Y-%m-%d %H:%M:%S").to_string()
}

fn dash() -> String {
    "–".to_owned()
}

fn escape(text: &str) -> String {
    quick_xml::escape::escape(text).into_owned()
}
