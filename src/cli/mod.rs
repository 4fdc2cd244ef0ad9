//! The command line: one file for each command.

#[cfg(feature = "backup")]
mod backup;
#[cfg(feature = "lmap")]
mod collect;
mod columns;
mod config;
mod connection;
mod demo;
mod hash_password;
mod interruption;
mod list_views;
mod local;
mod manuals;
#[cfg(feature = "marking")]
mod marking;
#[cfg(feature = "metrics")]
mod metrics;
#[cfg(any(feature = "stamp", feature = "trace"))]
mod packet_args;
#[cfg(feature = "stamp")]
mod probe;
#[cfg(feature = "stamp")]
mod reflect;
mod report;
#[cfg(feature = "backup")]
mod restore;
mod serve;
pub(crate) mod show;
mod table;
mod time_range;
#[cfg(feature = "trace")]
mod trace;
mod validate;
mod yang;

use std::io::{IsTerminal, stderr};
use std::process::ExitCode;

use anyhow::Context;
use clap::Parser;
use tracing::level_filters::LevelFilter;

/// A network measurement agent, managed over NETCONF
#[derive(Parser)]
#[command(name = "ippmd", version)]
enum Command {
    /// Run the agent
    Serve(serve::Args),
    /// Watch a test degrade, alarm and recover, between two agents on loopback
    ///
    /// Starts two agents, and configures a few tests of different kinds over SSH. A relay then delays
    /// and drops the probes of one test for some seconds. That impairment is made; the figures are measured.
    ///
    /// It takes half a minute, needs no privileges, and leaves nothing behind.
    Demo(demo::Args),
    /// Run one test against a reflector, like ping
    #[cfg(feature = "stamp")]
    Probe(Box<probe::Args>),
    /// Find the hops and the MTU of the path to a host, like traceroute
    #[cfg(feature = "trace")]
    Trace(trace::Args),
    /// Answer STAMP and TWAMP Light probes, without a configuration
    #[cfg(feature = "stamp")]
    Reflect(reflect::Args),
    /// List and explain the metrics of the IANA registry
    #[cfg(feature = "metrics")]
    Metrics(metrics::Args),
    /// Collect the reports of LMAP agents, or export what has been collected
    #[cfg(feature = "lmap")]
    Collect(collect::Args),
    /// Show the tests, results, alarms, schedules or clients of a running agent
    Show(show::Args),
    /// Show or change the configuration of a running agent, or go back in its history
    Config(config::Args),
    /// Report availability, loss, delay and objectives over a range of time
    Report(report::Args),
    /// Save the configuration and the history of a running agent in a file
    #[cfg(feature = "backup")]
    Backup(backup::Args),
    /// Put such a file into the folders of an agent that is not running
    #[cfg(feature = "backup")]
    Restore(restore::Args),
    /// Pass standard input and output to the agent on this machine, as OpenSSH's netconf subsystem
    Subsystem(local::Args),
    /// Write man pages and shell completions
    #[command(hide = true)]
    Manuals(manuals::Args),
    /// Measure the loss and delay of marked traffic between two points
    #[cfg(feature = "marking")]
    #[command(subcommand)]
    Marking(marking::Command),
    /// Check configuration files, without an agent
    Validate(validate::Args),
    /// Write out the agent's YANG modules
    Yang(yang::Args),
    /// Read a password, and print its hash for the settings file
    HashPassword(hash_password::Args),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Serve(args) => serve::run(args),
        Command::Demo(args) => demo::run(args),
        Command::HashPassword(args) => hash_password::run(args),
        #[cfg(feature = "stamp")]
        Command::Probe(args) => probe::run(*args),
        #[cfg(feature = "stamp")]
        Command::Reflect(args) => reflect::run(args),
        #[cfg(feature = "lmap")]
        Command::Collect(args) => collect::run(args),
        #[cfg(feature = "metrics")]
        Command::Metrics(args) => metrics::run(args),
        #[cfg(feature = "trace")]
        Command::Trace(args) => trace::run(&args),
        Command::Show(args) => show::run(args),
        Command::Config(args) => config::run(args),
        Command::Report(args) => report::run(args),
        #[cfg(feature = "backup")]
        Command::Backup(args) => backup::run(args),
        #[cfg(feature = "backup")]
        Command::Restore(args) => restore::run(args),
        Command::Subsystem(args) => local::run(args),
        Command::Manuals(args) => manuals::run(args),
        #[cfg(feature = "marking")]
        Command::Marking(command) => marking::run(command),
        Command::Validate(args) => validate::run(args),
        Command::Yang(args) => yang::run(args),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("ippmd: {error:#}");
        ExitCode::FAILURE
    })
}

/// Logs to standard error, at the level in `IPPMD_LOG` or else at `default`.
fn start_logging(default: LevelFilter) -> anyhow::Result<()> {
    let level = match std::env::var("IPPMD_LOG") {
        Ok(level) if !level.is_empty() => {
            level.parse().ok().context("IPPMD_LOG must be off, error, warn, info, debug or trace")?
        }
        _ => default,
    };
    let logger = tracing_subscriber::fmt().with_max_level(level).with_target(false);
    // A log that cannot be written must not end the agent.
    logger.with_writer(stderr).with_ansi(stderr().is_terminal()).log_internal_errors(false).init();
    Ok(())
}

/// As after `ippmd demo | head`.
fn is_closed_output(error: &anyhow::Error) -> bool {
    error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_two_arguments_of_a_command_collide() {
        <super::Command as clap::CommandFactory>::command().debug_assert();
    }
}
