//! How a command reaches a running agent: by its local socket, or through the system's `ssh`.

use std::path::PathBuf;
use std::process::{ExitCode, Stdio};
use std::time::Duration;

use anyhow::{Context, bail};
use tokio::process::Command;
use tokio::time::timeout;

use crate::netconf::client::{self, Client};
use crate::yang::xml::Element;

pub(super) const REPLY_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    #[command(flatten)]
    local: super::local::Args,
    /// Ask another agent, through the system's ssh, which checks its host key [default port: 830]
    #[arg(long, global = true, value_name = "[USER@]HOST[:PORT]", conflicts_with = "socket")]
    ssh: Option<String>,
    /// The private key for --ssh
    #[arg(short, long, global = true, value_name = "FILE", requires = "ssh")]
    identity: Option<PathBuf>,
    /// The host keys to trust for --ssh, in place of your own known_hosts
    #[arg(long, global = true, value_name = "FILE", requires = "ssh")]
    known_hosts: Option<PathBuf>,
}

/// Runs a command that prints what an agent says. It is no failure if nobody reads on.
pub(super) fn run(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<ExitCode> {
    match tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command) {
        Err(error) if !super::is_closed_output(&error) => Err(error),
        _ => Ok(ExitCode::SUCCESS),
    }
}

pub(super) async fn call(
    client: &mut Client,
    request: &str,
) -> anyhow::Result<Result<Element, client::Error>> {
    timeout(REPLY_TIMEOUT, client.call(request)).await.context("the agent does not answer")
}

impl Args {
    pub async fn connect(&self) -> anyhow::Result<Client> {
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
