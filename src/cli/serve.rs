//! `ippmd serve`: the agent, until a signal ends it.

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::mpsc::{self, RecvTimeoutError};

use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing::{error, info, warn};

use super::interruption::Interruption;
use crate::agent::{Agent, Extensions, Settings};

/// They only move bytes: requests run on the sessions' threads, and tests on the packet threads.
const ASYNC_THREADS: usize = 2;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A TOML file of settings; the other flags override it
    #[arg(long, value_name = "FILE")]
    settings: Option<PathBuf>,
    /// Where host keys, configuration and results are kept [default: /var/lib/ippmd]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Where NETCONF over SSH listens; port 0 picks a free one [default: [::]:830]
    #[arg(long, value_name = "ADDR:PORT")]
    listen: Vec<SocketAddr>,
    /// An administrator, and the file of their public keys
    #[arg(long = "user", value_name = "NAME=AUTHORIZED_KEYS_FILE", value_parser = parse_user)]
    users: Vec<(String, PathBuf)>,
    /// The configuration to start with, in XML or JSON, if none has ever been stored
    #[arg(long, value_name = "FILE")]
    init: Option<PathBuf>,
    /// A folder of further YANG modules, or of the published texts of the agent's own
    #[arg(long, value_name = "DIR")]
    yang_dir: Option<PathBuf>,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    super::start_logging(LevelFilter::INFO)?;
    crate::sys::memory::keep_little();
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(ASYNC_THREADS).enable_all().build()?;
    let outcome = runtime.block_on(serve(&args));
    // A name lookup cannot be interrupted, and is not worth waiting for.
    runtime.shutdown_background();
    outcome.map(|()| ExitCode::SUCCESS)
}

async fn serve(args: &Args) -> anyhow::Result<()> {
    let mut interruption = Interruption::catch()?;
    let mut hang_up = signal(SignalKind::hangup())?;
    let extensions = Extensions { inherited: crate::sys::fd_store::inherit(), ..Extensions::default() };
    let mut agent = Agent::start(args.settings()?, extensions).await?;
    // Nobody may be reading.
    let _ = writeln!(std::io::stdout(), "ippmd ready: {}", ways_in(&agent));
    let _ = sd_notify::notify(&[NotifyState::Ready]);
    let watchdog = start_watchdog(&agent)?;
    let outcome = loop {
        tokio::select! {
            failure = agent.failure() => break Err(failure.into()),
            _ = interruption.wait() => break Ok(()),
            _ = hang_up.recv() => reload(&mut agent, args).await,
        }
    };
    drop(watchdog);
    info!("stopping");
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    agent.stop().await;
    outcome
}

/// Tells the log and systemd how it went.
async fn reload(agent: &mut Agent, args: &Args) {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        let _ = sd_notify::notify(&[NotifyState::Reloading, now]);
    }
    let outcome = async { anyhow::Ok(agent.reload(args.settings()?).await?) };
    let status = match outcome.await {
        Ok(waiting) => {
            let mut status = format!("the settings are reloaded: {}", ways_in(agent));
            if waiting.is_empty() {
                info!("{status}");
            } else {
                status += &format!("; these changes need a restart: `{}`", waiting.join("`, `"));
                warn!("{status}");
            }
            status
        }
        Err(cause) => {
            // A line break, as a file's name may have, would end systemd's field.
            let status = format!("the settings stay as they were: {cause:#}").replace(char::is_control, " ");
            error!("{status}");
            status
        }
    };
    let _ = sd_notify::notify(&[NotifyState::Ready, NotifyState::Status(&status)]);
}

fn ways_in(agent: &Agent) -> String {
    let describe = |(protocol, addresses): &(_, Vec<SocketAddr>)| {
        let addresses: Vec<_> = addresses.iter().map(SocketAddr::to_string).collect();
        format!(
            "{protocol} on {}",
            if addresses.is_empty() { "no port".to_owned() } else { addresses.join(", ") }
        )
    };
    agent.addresses().iter().map(describe).collect::<Vec<_>>().join(" | ")
}

/// Feeds systemd's watchdog, if there is one, until the sender is dropped. No request can take its thread.
fn start_watchdog(agent: &Agent) -> std::io::Result<Option<mpsc::Sender<()>>> {
    let Some(limit) = sd_notify::watchdog_enabled() else { return Ok(None) };
    let (sender, stop) = mpsc::channel();
    let heartbeat = agent.heartbeat();
    let runtime = tokio::runtime::Handle::current();
    std::thread::Builder::new().name("watchdog".into()).spawn(move || {
        loop {
            heartbeat();
            let _ = runtime.block_on(runtime.spawn(async {}));
            let _ = sd_notify::notify(&[NotifyState::Watchdog]);
            if stop.recv_timeout(limit / 3) != Err(RecvTimeoutError::Timeout) {
                return;
            }
        }
    })?;
    Ok(Some(sender))
}

impl Args {
    fn settings(&self) -> anyhow::Result<Settings> {
        let mut settings = self.settings.as_deref().map(Settings::read).transpose()?.unwrap_or_default();
        settings.state_dir = self.state_dir.clone().unwrap_or(settings.state_dir);
        settings.init = self.init.clone().or(settings.init);
        settings.yang_dir = self.yang_dir.clone().or(settings.yang_dir);
        if !self.listen.is_empty() {
            settings.listen = self.listen.clone();
        }
        for (position, (name, keys)) in self.users.iter().enumerate() {
            let is_repeated = self.users[..position].iter().any(|(earlier, _)| earlier == name);
            anyhow::ensure!(
                !is_repeated,
                "--user names {name:?} twice; put all of a user's keys in one file"
            );
            let user = settings.users.entry(name.clone()).or_default();
            user.authorized_keys = Some(keys.clone());
            user.administrator = true;
        }
        settings.check_ways_in().map_err(anyhow::Error::msg)?;
        Ok(settings)
    }
}

fn parse_user(text: &str) -> Result<(String, PathBuf), &'static str> {
    let (name, keys) = text.split_once('=').ok_or("write it as NAME=AUTHORIZED_KEYS_FILE")?;
    // A shell leaves the tilde alone after "=".
    let at_home = keys.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    Ok((name.to_owned(), at_home.unwrap_or_else(|| keys.into())))
}
