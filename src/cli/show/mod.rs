//! `ippmd show`: what a running agent is doing, as tables.

mod alarm_view;
mod columns;
mod output;
mod selection;
mod test_views;
mod view;

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::{ExitCode, Stdio};
use std::time::Duration;

use anyhow::{Context, bail};
use tokio::process::Command;

pub(super) use self::columns::ListView;
use self::output::Format;
pub(super) use self::output::Kind;
use self::selection::Selection;
use self::view::View;
use crate::netconf::client::{self, Client};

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
    local: super::local::Args,
    /// Ask another agent, through the system's ssh, which checks its host key [default port: 830]
    #[arg(long, value_name = "[USER@]HOST[:PORT]", conflicts_with = "socket")]
    ssh: Option<String>,
    /// The private key for --ssh
    #[arg(short, long, value_name = "FILE", requires = "ssh")]
    identity: Option<PathBuf>,
    /// The host keys to trust for --ssh, in place of your own known_hosts
    #[arg(long, value_name = "FILE", requires = "ssh")]
    known_hosts: Option<PathBuf>,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    match tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(show(&args, &mut io::stdout()))
    {
        Err(error) if !super::is_closed_output(&error) => Err(error),
        _ => Ok(ExitCode::SUCCESS),
    }
}

pub(crate) async fn show(args: &Args, out: &mut (impl Write + IsTerminal)) -> anyhow::Result<()> {
    let mut client = args.connect().await?;
    let format = if args.json {
        Format::Json
    } else if args.csv {
        Format::Csv
    } else {
        Format::Table
    };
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

impl Args {
    async fn connect(&self) -> anyhow::Result<Client> {
        let Some(target) = &self.ssh else {
            let socket = self.local.connect()?;
            socket.set_nonblocking(true)?;
            return Ok(Client::over(tokio::net::UnixStream::from_std(socket)?).await?);
        };
        let (destination, port) = split_port(target);
        let mut ssh = Command::new("ssh");
        ssh.args(["-T", "-s", "-o", "StrictHostKeyChecking=ask", "-p", port]);
        if let Some(key) = &self.identity {
            ssh.args(["-o", "IdentitiesOnly=yes", "-i"]).arg(key);
        }
        if let Some(file) = &self.known_hosts {
            ssh.arg("-o").arg(format!("UserKnownHostsFile=\"{}\"", file.display()));
        }
        ssh.args(["--", &destination, "netconf"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut ssh = ssh.spawn().context("cannot run ssh")?;
        let (output, input) = ssh.stdout.take().zip(ssh.stdin.take()).expect("both are pipes");
        match Client::over(tokio::io::join(output, input)).await {
            Err(client::Error::Closed | client::Error::Io(_)) => bail!("ssh could not log in to {target}"),
            outcome => Ok(outcome?),
        }
    }
}

/// An IPv6 address needs brackets to take a port.
fn split_port(target: &str) -> (String, &str) {
    let has_port = |(host, _): &(&str, &str)| host.ends_with(']') || !host.contains(':');
    let (host, port) = target.rsplit_once(':').filter(has_port).unwrap_or((target, "830"));
    (host.replace(['[', ']'], ""), port)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_port_is_told_from_an_ipv6_address() {
        for (target, host, port) in [
            ("a@b", "a@b", "830"),
            ("b:1", "b", "1"),
            ("::1", "::1", "830"),
            ("a@[::1]", "a@::1", "830"),
            ("[::1]:2", "::1", "2"),
        ] {
            assert_eq!(super::split_port(target), (host.to_owned(), port));
        }
    }
}
