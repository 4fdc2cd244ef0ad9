//! `ippmd metrics`: lists and explains the registered metrics.

use std::io::{Write, stdout};
use std::process::ExitCode;

use serde_json::{Map, Value, json};

use crate::registry::{ENTRIES, Entry};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The metrics to explain. With none, all are listed
    #[arg(value_name = "NAME|ID", value_parser = Entry::find)]
    metrics: Vec<&'static Entry>,
    /// Print a JSON array, with all that is known of each
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let is_list = args.metrics.is_empty();
    let entries = if is_list { ENTRIES.iter().collect() } else { args.metrics };
    let text = match (args.json, is_list) {
        (true, _) => format!("{:#}\n", entries.into_iter().map(object).collect::<Value>()),
        (_, true) => entries.iter().map(|entry| format!("{:2}  {}\n", entry.id, entry.name)).collect(),
        _ => entries.into_iter().map(explanation).collect::<Vec<_>>().join("\n"),
    };
    stdout().write_all(text.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}

fn explanation(entry: &Entry) -> String {
    let method = entry.method;
    let siblings: Vec<_> =
        ENTRIES.iter().filter(|it| it.method == method).map(|it| it.id.to_string()).collect();
    let first = [
        ("URI", entry.uri()),
        ("Defined in", format!("RFC 8912, Section {}", method.section)),
        ("Output", format!("{} ({})", entry.output.meaning(), entry.unit())),
    ];
    let last = [
        ("Run-time", method.run_time_parameters.join(", ")),
        ("Roles", method.roles.join(", ")),
        ("LMAP task", format!("{}, whose one run gives metrics {}", method.name, siblings.join(", "))),
    ];
    let lines = first.into_iter().chain(method.fixed_parameters()).chain(last);
    format!("{}  {}\n", entry.id, entry.name)
        + &lines.map(|(name, text)| format!("  {name:11} {text}\n")).collect::<String>()
}

fn object(entry: &Entry) -> Value {
    let method = entry.method;
    let fixed: Map<_, _> =
        method.fixed_parameters().into_iter().map(|(name, text)| (name.into(), text.into())).collect();
    json!({
        "id": entry.id,
        "name": entry.name,
        "uri": entry.uri(),
        "section": method.section,
        "output": entry.statistic(),
        "unit": entry.unit(),
        "fixed-parameters": fixed,
        "run-time-parameters": method.run_time_parameters,
        "roles": method.roles,
        "task": method.name,
    })
}
