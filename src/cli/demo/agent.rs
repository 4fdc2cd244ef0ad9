//! One of the demo's agents: an `ippmd serve` in a process of its own.

use std::ffi::OsString;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use russh::keys::{PrivateKey, PublicKey};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::netconf::client::Client;

const USER: &str = "demo";

/// Both agents read this machine's clock, so their one-way delays hold whatever keeps it.
const CLOCK: &str = "clock = { synchronized = true, error-us = 1 }";

pub(super) struct Agent {
    pub name: &'static str,
    pub pid: u32,
    /// The line that it printed once it was ready.
    pub ready: String,
    pub state_dir: PathBuf,
    process: Child,
    log: PathBuf,
    key: Arc<PrivateKey>,
}

impl Agent {
    /// Starts an agent that keeps its files in `folder`, and that only the holder of `key` can use.
    pub(super) fn start(
        name: &'static str,
        folder: &Path,
        key: Arc<PrivateKey>,
        settings: &str,
    ) -> Result<Self> {
        let state_dir = folder.join(name);
        let keys = state_dir.with_extension("keys");
        let log = state_dir.with_extension("log");
        fs::write(&keys, key.public_key().to_openssh()?)?;
        fs::write(state_dir.with_extension("toml"), format!("{CLOCK}\n{settings}"))?;
        let mut user = OsString::from(format!("{USER}="));
        user.push(keys);
        let mut command = Command::new(std::env::current_exe()?);
        crate::sys::process::kill_with_parent(command.as_std_mut());
        let process = command
            .args(["serve", "--listen", "127.0.0.1:0", "--state-dir"])
            .arg(&state_dir)
            .arg("--settings")
            .arg(state_dir.with_extension("toml"))
            .arg("--user")
            .arg(user)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(File::create(&log)?)
            .kill_on_drop(true)
            .spawn()
            .with_context(|| format!("cannot start the agent {name}"))?;
        let pid = process.id().expect("nothing has waited for it yet");
        Ok(Self { name, pid, ready: String::new(), process, state_dir, log, key })
    }

    /// Waits until the agent is ready, and opens a session.
    pub(super) async fn log_in(&mut self) -> Result<(Client, SocketAddr)> {
        let output = self.process.stdout.as_mut().expect("it was started with a pipe");
        BufReader::new(output).read_line(&mut self.ready).await?;
        let Some(address) = self.ready.split([' ', ',', '\n']).find_map(|word| word.parse().ok()) else {
            bail!("the agent {} did not start:\n{}", self.name, fs::read_to_string(&self.log)?.trim_end());
        };
        let host_key = PublicKey::read_openssh_file(self.state_dir.join("ssh_host_ed25519_key.pub"))?;
        let client = Client::connect(address, &Default::default(), host_key, USER, self.key.clone()).await;
        Ok((client.with_context(|| format!("cannot log in to the agent {}", self.name))?, address))
    }

    /// Kills the agent, whose files are about to be deleted, and waits for it.
    pub(super) async fn stop(mut self) {
        // This fails only if the process has gone already.
        let _ = self.process.kill().await;
    }
}
