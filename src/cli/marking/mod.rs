//! `ippmd marking`: joins what two points saw of marked traffic.

mod compare;
mod table;
mod watch;

use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Compare two captures of the same traffic
    Compare(compare::Args),
    /// Join the blocks of two running agents, as they close
    Watch(watch::Args),
}

pub(super) fn run(command: Command) -> anyhow::Result<ExitCode> {
    let outcome = match command {
        Command::Compare(args) => compare::run(args),
        Command::Watch(args) => watch::run(args),
    };
    match outcome {
        Err(error) if super::is_closed_output(&error) => Ok(ExitCode::from(128 + libc::SIGPIPE as u8)),
        outcome => outcome.map(|()| ExitCode::SUCCESS),
    }
}
