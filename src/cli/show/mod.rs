//! `ippmd show`: what a running agent is doing, as tables.

mod alarm_view;
mod selection;
mod test_views;
mod view;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::time::Duration;

use self::selection::Selection;
use self::view::View;
use super::connection;
use super::table::Format;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// What to show
    #[arg(value_enum, default_value = "tests")]
    view: View,
    #[command(flatten)]
    selection: Selection,
    /// Show it again and again, with this pause between
    #[arg(short, long, value_name = "SECONDS", num_args = 0..=1, require_equals = true, default_missing_value = "2",
          value_parser = clap::value_parser!(u32).range(1..))]
    watch: Option<u32>,
    /// Print an array of objects, on one line
    #[arg(long, conflicts_with = "csv")]
    json: bool,
    /// Print comma-separated values
    #[arg(long)]
    csv: bool,
    #[command(flatten)]
    agent: connection::Args,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    connection::run(show(&args, &mut io::stdout()))
}

pub(crate) async fn show(args: &Args, out: &mut (impl Write + IsTerminal)) -> anyhow::Result<()> {
    let mut client = args.agent.connect().await?;
    let format = Format::chosen(args.json, args.csv);
    for round in 0.. {
        let table = args.view.read(&mut client, &args.selection).await?;
        if args.watch.is_some() && format == Format::Table {
            write!(
                out,
                "{}",
                if out.is_terminal() {
                    "\x1b[H\x1b[2J"
                } else if round > 0 {
                    "\n"
                } else {
                    ""
                }
            )?;
        }
        table.write(format, round == 0, &mut io::BufWriter::new(&mut *out))?;
        let Some(pause) = args.watch else { break };
        tokio::time::sleep(Duration::from_secs(pause.into())).await;
    }
    Ok(client.close().await?)
}
