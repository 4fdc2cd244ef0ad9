//! `ippmd report`: what the history of a running agent says of a range of time.

mod tables;

use std::collections::HashSet;
use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};

use self::tables::{List, Tables};
use super::table::Format;
use super::{connection, time_range};
use crate::netconf::client;
use crate::results::html;
use crate::results::reply::Scope;
use crate::yang::select::{all, text};
use crate::yang::xml::{self, Element};

const NAMESPACE: &str = "urn:ippmd:yang:ippmd-reports";

#[derive(clap::Args)]
#[command(after_help = "Without a range it covers the last 24 hours.")]
pub(super) struct Args {
    /// Only the tests with these ids
    #[arg(value_name = "ID")]
    ids: Vec<String>,
    /// Only this kind of test, such as stamp
    #[arg(long)]
    protocol: Option<String>,
    /// Only tests with this label. Given several times, they must have them all
    #[arg(long, value_name = "NAME[=VALUE]")]
    label: Vec<String>,
    #[command(flatten)]
    range: time_range::Args,
    /// Also give the figures of each part of the range
    #[arg(long, value_parser = ["minute", "quarter-hour", "hour", "day", "month"])]
    step: Option<String>,
    /// Print only this list, with a row for each of its entries
    #[arg(long, value_enum, conflicts_with = "html")]
    list: Option<List>,
    /// Print an array of objects, on one line
    #[arg(long, group = "format")]
    json: bool,
    /// Print comma-separated values
    #[arg(long, group = "format")]
    csv: bool,
    /// Print a web page with plots, which needs no other file
    #[arg(long, group = "format")]
    html: bool,
    /// The heading of that page
    #[arg(long, requires = "html")]
    title: Option<String>,
    #[command(flatten)]
    agent: connection::Args,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    connection::run(async {
        let out = &mut BufWriter::new(io::stdout().lock());
        if args.html {
            let mut page = html::Page::default();
            let scope = args.read(|scope, test| page.add(scope, test)).await?;
            page.write(args.title.as_deref().unwrap_or(html::TITLE), &scope, out)?;
        } else {
            let mut tables = Tables::new(Format::chosen(args.json, args.csv));
            let scope = args.read(|scope, test| tables.add(scope, test)).await?;
            let steps_alone = (args.csv && args.step.is_some()).then_some(List::Steps);
            tables.write(args.list.or(steps_alone), &scope, out)?;
        }
        Ok(out.flush()?)
    })
}

impl Args {
    /// Hands over each test of the report, which comes in several replies.
    async fn read(&self, mut take: impl FnMut(&Scope, &Element)) -> anyhow::Result<Scope> {
        let mut client = self.agent.connect().await?;
        let mut after = String::new();
        let (mut resolutions, mut found) = ([0; 2], HashSet::new());
        loop {
            let request = format!(
                "<get-report xmlns='{NAMESPACE}'>{}{}{after}</get-report>",
                self.range.to_xml(),
                self.to_xml()
            );
            let reply = match connection::call(&mut client, &request).await? {
                Err(client::Error::Refused { tag, .. })
                    if ["unknown-namespace", "operation-not-supported"].contains(&&*tag) =>
                {
                    bail!("the agent is older than this command, and makes no reports")
                }
                Err(client::Error::Refused { reason, .. }) => bail!(reason),
                reply => reply?,
            };
            let mut scope = Scope::of(&reply, resolutions).context("the agent's reply has no range")?;
            let is_wanted = |test: &&Element| {
                self.protocol.as_deref().is_none_or(|it| text(test, "protocol") == Some(it))
            };
            for test in all(&reply, "test").into_iter().filter(is_wanted) {
                scope.note_resolutions(test);
                take(&scope, test);
                found.extend(text(test, "id").map(String::from));
            }
            let Some(last) = reply.child("continue-after") else {
                client.close().await?;
                // An empty report must not reach a customer unnoticed.
                if let Some(id) = self.ids.iter().find(|&id| !found.contains(id)) {
                    bail!("the agent has no test {id:?} that fits and that you may read");
                }
                ensure!(!found.is_empty(), "the agent has no test that fits and that you may read");
                return Ok(scope);
            };
            after = entry("after", ["protocol", "id", "time"].map(|key| (key, text(last, key))));
            resolutions = scope.resolutions;
        }
    }

    fn to_xml(&self) -> String {
        let protocol = self.protocol.as_deref().unwrap_or("*");
        let mut entries: Vec<_> = self
            .ids
            .iter()
            .map(|id| entry("test", [("protocol", Some(protocol)), ("id", Some(id))]))
            .collect();
        for label in &self.label {
            let (name, value) =
                label.split_once('=').map_or((&**label, None), |(name, value)| (name, Some(value)));
            entries.push(entry("label", [("name", Some(name)), ("value", value)]));
        }
        entries.sort_unstable();
        entries.dedup();
        let mut content = entries.concat();
        if let Some(step) =
            self.step.as_deref().or((self.html || self.list == Some(List::Steps)).then_some("automatic"))
        {
            xml::push_element(&mut content, "step", step);
        }
        content
    }
}

fn entry<const N: usize>(name: &str, leaves: [(&str, Option<&str>); N]) -> String {
    let mut content = String::new();
    for (leaf, value) in leaves {
        if let Some(value) = value {
            xml::push_element(&mut content, leaf, value);
        }
    }
    format!("<{name}>{content}</{name}>")
}
