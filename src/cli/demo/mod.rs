//! `ippmd demo`: two agents on loopback, configured over SSH, with live results.

mod agent;
mod table;
#[cfg(feature = "status-page")]
mod web;

use std::io::{self, Write};
use std::net::{Ipv4Addr, UdpSocket};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use russh::keys::{Algorithm, PrivateKey};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;

use self::agent::Agent;
use self::table::Table;
use crate::netconf::client::Client;

/// The test is this many runs of a second each, so it ends by itself whatever becomes of the demo.
const RUNS: u32 = 6;
const PROBES: u32 = 100;
/// For each step. A step takes a second at most, unless the machine is very busy.
const STEP_TIMEOUT: Duration = Duration::from_secs(30);

const SUBSCRIPTION: &str = r#"<create-subscription xmlns="urn:ietf:params:xml:ns:netconf:notification:1.0">
  <filter type="subtree">
    <stamp-result xmlns="urn:ippmd:yang:ippmd-stamp"/>
  </filter>
</create-subscription>"#;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Keep tests running, and print the address of the status page that shows them
    #[cfg(feature = "status-page")]
    #[arg(long)]
    web: bool,
}

pub(super) fn run(args: Args) -> Result<ExitCode> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;
        let ended_by = |signal: libc::c_int| Ok(ExitCode::from(128 + signal as u8));

        let folder = tempfile::Builder::new().prefix("ippmd-demo-").tempdir();
        let folder = folder.context("cannot make a temporary folder")?;
        let key = Arc::new(PrivateKey::random(&mut rand::rng(), Algorithm::Ed25519)?);
        let mut agents = Vec::new();
        let outcome = tokio::select! {
            biased;
            _ = interrupt.recv() => ended_by(libc::SIGINT),
            _ = terminate.recv() => ended_by(libc::SIGTERM),
            _ = hangup.recv() => ended_by(libc::SIGHUP),
            shown = args.show(folder.path(), key, &mut agents) => shown.map(|()| ExitCode::SUCCESS),
        };
        for agent in agents {
            agent.stop().await;
        }
        match outcome {
            Err(error) if super::is_closed_output(&error) => ended_by(libc::SIGPIPE),
            outcome => outcome,
        }
    })
}

impl Args {
    async fn show(&self, folder: &Path, key: Arc<PrivateKey>, agents: &mut Vec<Agent>) -> Result<()> {
        #[cfg(feature = "status-page")]
        if self.web {
            return web::show(folder, key, agents).await;
        }
        show(folder, key, agents).await
    }
}

/// Every agent that it starts goes into `agents`, for the caller to stop.
async fn show(folder: &Path, key: Arc<PrivateKey>, agents: &mut Vec<Agent>) -> Result<()> {
    let out = &mut io::stdout();
    writeln!(out, "Starting two agents, and logging in to each over SSH.\n")?;
    for name in ["reflector", "sender"] {
        agents.push(Agent::start(name, folder, key.clone(), "")?);
    }
    let mut reflector = log_in(&mut agents[0], out).await?;
    let mut sender = log_in(&mut agents[1], out).await?;

    let (sender_port, reflector_port) = free_ports()?;
    request(&mut reflector, "Telling the reflector to answer", &reflect(reflector_port), out).await?;
    request(&mut sender, "Subscribing to the sender's results", SUBSCRIPTION, out).await?;
    request(&mut sender, "Committing a STAMP test", &probe(sender_port, reflector_port), out).await?;

    writeln!(out, "\nEach line is one notification from the sender. Delays are in microseconds.\n")?;
    let mut table = Table::begin(out)?;
    for _ in 0..RUNS {
        let notification = timeout(STEP_TIMEOUT, sender.notification()).await.context("no result came")??;
        table.add(&notification, out)?;
    }
    table.end(out)?;
    writeln!(out, "To run an agent of your own, see `ippmd serve --help`.")?;
    tokio::try_join!(sender.close(), reflector.close())?;
    Ok(())
}

async fn log_in(agent: &mut Agent, out: &mut impl Write) -> Result<Client> {
    let name = agent.name;
    let login = timeout(STEP_TIMEOUT, agent.log_in()).await;
    let (client, address) = login.with_context(|| format!("the {name} did not start in time"))??;
    writeln!(out, "  {name:<9}  NETCONF on {address} (process {})", agent.pid)?;
    Ok(client)
}

async fn request(client: &mut Client, purpose: &str, operation: &str, out: &mut impl Write) -> Result<()> {
    writeln!(out, "\n{purpose}:\n")?;
    operation.lines().try_for_each(|line| writeln!(out, "  {line}"))?;
    timeout(STEP_TIMEOUT, client.call(operation)).await.context("no reply came")??;
    Ok(writeln!(out, "\n  The reply is <ok/>.")?)
}

fn reflect(port: u16) -> String {
    edit(&format!(
        "<stamp-session-reflector>
        <reflector-mode-state>stateful</reflector-mode-state>
        <test-session>
          <session-id>1</session-id>
          <reflector-ip>127.0.0.1</reflector-ip>
          <reflector-udp-port>{port}</reflector-udp-port>
        </test-session>
      </stamp-session-reflector>"
    ))
}

fn probe(sender_port: u16, reflector_port: u16) -> String {
    let interval = 1_000_000 / PROBES;
    let repeats = RUNS - 1;
    edit(&format!(
        "<stamp-session-sender>
        <test-session>
          <session-id>1</session-id>
          <number-of-packets>{PROBES}</number-of-packets>
          <interval>{interval}</interval>
          <session-timeout>1</session-timeout>
          <repeat>{repeats}</repeat>
          <test-session-reflector-mode>stateful</test-session-reflector-mode>
          <sender-ip>127.0.0.1</sender-ip>
          <sender-udp-port>{sender_port}</sender-udp-port>
          <reflector-ip>127.0.0.1</reflector-ip>
          <reflector-udp-port>{reflector_port}</reflector-udp-port>
        </test-session>
      </stamp-session-sender>"
    ))
}

fn edit(role: &str) -> String {
    format!(
        r#"<edit-config>
  <target><running/></target>
  <config>
    <stamp xmlns="urn:ietf:params:xml:ns:yang:ietf-stamp">
      {role}
    </stamp>
  </config>
</edit-config>"#
    )
}

/// Two ports that ietf-stamp allows at either end, above those that Linux hands out by itself.
fn free_ports() -> Result<(u16, u16)> {
    let ports = (0..1000).map(|_| rand::random_range(61_000..u16::MAX));
    let is_free = |port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    let mut pairs = ports.map(|port| (port, port + 1));
    pairs.find(|&(a, b)| is_free(a) && is_free(b)).context("no UDP port is free on 127.0.0.1")
}
