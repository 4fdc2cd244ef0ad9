//! `ippmd demo`: two agents on loopback, configured over SSH, and a test that degrades, alarms and recovers.

mod agent;
mod config;
mod output;
mod relay;
mod servers;
mod story;
#[cfg(feature = "status-page")]
mod web;

use std::io::{Write, stdout};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use russh::keys::{Algorithm, PrivateKey};
use tokio::runtime::Handle;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use self::agent::Agent;
use self::config::Ports;
use self::relay::Relay;
use self::story::Story;
use crate::netconf::client::Client;
use crate::yang::xml::Element;

/// For each step. A step takes a few seconds at most, unless the machine is very busy.
const STEP_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Serve the status page, print its address, and repeat the impairment until Ctrl-C
    #[cfg(feature = "status-page")]
    #[arg(long)]
    web: bool,
}

pub(super) fn run(args: Args) -> Result<ExitCode> {
    ensure!(cfg!(feature = "stamp"), "the demo needs STAMP, which this build leaves out");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;
        let ended_by = |signal: libc::c_int| Ok(ExitCode::from(128 + signal as u8));

        let folder = tempfile::Builder::new().prefix("ippmd-demo-").tempdir();
        let folder = folder.context("cannot make a temporary folder")?;
        let mut agents = Vec::new();
        let outcome = tokio::select! {
            biased;
            _ = interrupt.recv() => ended_by(libc::SIGINT),
            _ = terminate.recv() => ended_by(libc::SIGTERM),
            _ = hangup.recv() => ended_by(libc::SIGHUP),
            shown = args.show(folder.path(), &mut agents) => shown.map(|()| ExitCode::SUCCESS),
        };
        for agent in agents {
            agent.stop().await;
        }
        match outcome {
            Err(error) if super::is_closed_output(&error) => ended_by(libc::SIGPIPE),
            outcome => outcome,
        }
    });
    // The story's thread may be writing to a pipe that nobody reads.
    runtime.shutdown_timeout(Duration::from_secs(1));
    outcome
}

impl Args {
    async fn show(&self, folder: &Path, agents: &mut Vec<Agent>) -> Result<()> {
        #[cfg(feature = "status-page")]
        if self.web {
            let login = web::Login::new();
            let story = start(folder, &login.settings(folder)?, agents).await?;
            return on_own_thread(story.repeat(login.directions(&agents[0])?)).await;
        }
        on_own_thread(start(folder, "", agents).await?.tell_once()).await
    }
}

/// Starts the tests. Both agents go into `agents`, the near one first, for the caller to stop.
async fn start(folder: &Path, near_settings: &str, agents: &mut Vec<Agent>) -> Result<Story> {
    writeln!(stdout(), "Starting two agents on this machine, and configuring them by NETCONF over SSH.\n")?;
    let key = Arc::new(PrivateKey::random(&mut rand::rng(), Algorithm::Ed25519)?);
    agents.push(Agent::start(config::NEAR, folder, key.clone(), near_settings)?);
    agents.push(Agent::start(config::FAR, folder, key, "")?);
    let mut near = log_in(&mut agents[0], "runs the tests").await?;
    let mut far = log_in(&mut agents[1], "reflects probes").await?;

    let ports = Ports::find_free()?;
    let relay = Relay::start(ports.sender, ports.reflector).await.context("cannot start the relay")?;
    let mut tests = vec![config::circuit(&ports, relay.port)];
    if cfg!(feature = "twamp") {
        tests.push(config::voice(&ports));
    }
    if cfg!(feature = "checks") {
        let (http, dns) = (servers::start_http().await?, servers::start_dns().await?);
        tests.extend(config::checks(http, dns));
    }
    call(&mut far, &config::edit(config::FAR, &config::reflectors(&ports))).await?;
    call(&mut near, story::SUBSCRIPTION).await?;
    for test in &tests {
        call(&mut near, &config::edit(config::NEAR, test)).await?;
    }
    Ok(Story::new(near, relay, tests.len()))
}

async fn log_in(agent: &mut Agent, role: &str) -> Result<Client> {
    let name = agent.name;
    let login = timeout(STEP_TIMEOUT, agent.log_in()).await;
    let (client, address) = login.with_context(|| format!("the agent {name} did not start in time"))??;
    writeln!(stdout(), "  {name:<6}  {role:<15}  NETCONF on {address} (process {})", agent.pid)?;
    Ok(client)
}

async fn call(client: &mut Client, operation: &str) -> Result<Element> {
    Ok(timeout(STEP_TIMEOUT, client.call(operation)).await.context("the agent does not answer")??)
}

/// Output that blocks then holds up neither the relay nor a signal. Dropping the future cancels `story`.
async fn on_own_thread(story: impl Future<Output = Result<()>> + Send + 'static) -> Result<()> {
    let token = CancellationToken::new();
    let _cancel = token.clone().drop_guard();
    let tell = move || Handle::current().block_on(token.run_until_cancelled(story));
    tokio::task::spawn_blocking(tell).await?.unwrap_or(Ok(()))
}
