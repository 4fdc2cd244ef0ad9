//! `ippmd config`: the configuration of a running agent, and its history.

mod difference;
mod editor;
mod session;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use self::session::{CommitArgs, Load, Mode, Session};
use super::columns::ListView;
use super::connection;
use super::table::{Format, Kind};
use crate::yang::file::read_text;
use crate::yang::select::all;

const HISTORY: ListView = ListView {
    list: "commits/commit",
    columns: &[
        ("id", Kind::Count, "id"),
        ("time", Kind::Time, "time"),
        ("user", Kind::Text, "user"),
        ("transport", Kind::Text, "transport"),
        ("address", Kind::Text, "address"),
        ("has-difference", Kind::Boolean, "has-difference"),
        ("awaits-confirmation", Kind::Boolean, "awaits-confirmation"),
        ("comment", Kind::Text, "comment"),
    ],
};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    agent: connection::Args,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print the running configuration, as a file that `load` takes
    Show,
    /// Replace the configuration with that in a file
    Load {
        /// XML or JSON, as for `ippmd validate`
        file: PathBuf,
        /// Add the file to the configuration, and remove nothing
        #[arg(long)]
        merge: bool,
        /// Make every check and print the difference, but change nothing
        #[arg(short = 'n', long)]
        dry_run: bool,
        #[command(flatten)]
        commit: CommitArgs,
    },
    /// Change the configuration in $VISUAL or $EDITOR
    Edit {
        #[command(flatten)]
        commit: CommitArgs,
    },
    /// Print what a commit changed, or what loading a file would
    Diff {
        /// The id of a commit, or a file [default: the latest commit]
        #[arg(value_name = "ID|FILE")]
        first: Option<PathBuf>,
        /// Print what leads from the configuration of the first commit to that of this one
        #[arg(value_name = "ID")]
        second: Option<u32>,
    },
    /// List the latest commits, the newest last
    History {
        /// Print an array of objects, on one line
        #[arg(long, conflicts_with = "csv")]
        json: bool,
        /// Print comma-separated values
        #[arg(long)]
        csv: bool,
    },
    /// Go back to the configuration that a commit left
    Rollback {
        /// The commit, as `history` numbers it
        id: u32,
        /// Print the difference, and change nothing
        #[arg(short = 'n', long)]
        dry_run: bool,
        #[command(flatten)]
        commit: CommitArgs,
    },
    /// Keep a commit that was made with --confirm
    Confirm,
    /// Undo at once a commit that was made with --confirm
    Cancel,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    connection::run(async {
        let mut session = Session::open(&args.agent).await?;
        args.command.run(&mut session).await?;
        session.close().await;
        Ok(())
    })
}

impl Command {
    async fn run(&self, session: &mut Session<'_>) -> anyhow::Result<()> {
        let text = match self {
            Self::Show => session.configuration().await?,
            Self::Load { file, merge, dry_run, commit } => {
                let mode = if *merge { Mode::Merge } else { Mode::Replace };
                load(session, file, mode, Some(commit).filter(|_| !dry_run)).await?
            }
            Self::Edit { commit } => editor::edit(session, commit).await?,
            Self::Diff { first: None, .. } => session.difference(None, None).await?,
            Self::Diff { first: Some(first), second } => {
                match (first.to_str().and_then(|it| it.parse().ok()), second) {
                    (Some(id), None) => session.difference(None, Some(id)).await?,
                    (Some(from), &id) => session.difference(Some(from), id).await?,
                    (None, None) => load(session, first, Mode::Replace, None).await?,
                    (None, Some(_)) => {
                        anyhow::bail!("a file can be compared only with the running configuration")
                    }
                }
            }
            Self::History { json, csv } => return history(session, Format::chosen(*json, *csv)).await,
            Self::Rollback { id, dry_run: true, .. } => {
                let commits = session.state(&HISTORY.filter()).await?;
                let latest = all(&commits, "commits/commit/id").last().and_then(|id| id.text.parse().ok());
                session.difference(Some(latest.unwrap_or(0)), Some(*id)).await?
            }
            Self::Rollback { id, commit, .. } => {
                let made = session.rollback(*id, commit).await?;
                session.describe(made).await + &made.summary(commit)
            }
            Self::Confirm => session.confirm().await.map(|()| "Confirmed.\n".to_owned())?,
            Self::Cancel => session.cancel().await.map(|()| "Undone.\n".to_owned())?,
        };
        Ok(io::stdout().write_all(text.as_bytes())?)
    }
}

/// Without `commit` it is a dry run. Gives what to print.
async fn load(
    session: &mut Session<'_>,
    file: &Path,
    mode: Mode<'_>,
    commit: Option<&CommitArgs>,
) -> anyhow::Result<String> {
    let load = Load { file, text: &read_text(file)?, mode };
    let Some(commit) = commit else { return session.dry_run(&load).await };
    let made = session.load(&load, commit).await?;
    Ok(session.describe(made).await + &made.summary(commit))
}

async fn history(session: &mut Session<'_>, format: Format) -> anyhow::Result<()> {
    let mut table = HISTORY.table(&session.state(&HISTORY.filter()).await?, None);
    let (awaits, has_difference) = (table.position("awaits-confirmation"), table.position("has-difference"));
    for row in &mut table.rows {
        let is_awaited = row[awaits].is_some();
        // People get these two columns only if they say something unusual.
        row[awaits] = (is_awaited || format != Format::Table).then(|| is_awaited.to_string());
        row[has_difference].take_if(|has| has == "true" && format == Format::Table);
    }
    table.for_people = Some("id time user transport address? has-difference? awaits-confirmation? comment?");
    Ok(table.write(format, true, &mut io::BufWriter::new(io::stdout()))?)
}
