//! The way to the agent on this machine, and `ippmd subsystem`, which lends it to an SSH server.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;

use crate::agent::Settings;
use crate::netconf::local::SOCKET;

/// Where the packaged agent has its socket.
const PACKAGED: &str = "/run/ippmd/netconf.sock";

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    /// The agent's socket, or its state folder [default: /run/ippmd/netconf.sock, or else /var/lib/ippmd]
    #[arg(long, global = true, visible_alias = "state-dir", value_name = "PATH")]
    socket: Option<PathBuf>,
}

impl Args {
    pub(super) fn connect(&self) -> anyhow::Result<UnixStream> {
        let packaged = Some(PathBuf::from(PACKAGED)).filter(|path| path.exists());
        let given =
            self.socket.clone().or(packaged).unwrap_or_else(|| Settings::default().state_dir.join(SOCKET));
        let path = if given.is_dir() { given.join(SOCKET) } else { given };
        UnixStream::connect(&path)
            .with_context(|| format!("cannot reach an agent at {} (see --socket)", path.display()))
    }
}

/// Joins standard input and output to the agent, until the agent ends the session.
pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let agent = args.connect()?;
    let mut requests = agent.try_clone()?;
    std::thread::spawn(move || {
        let _ = copy_unbuffered(io::stdin(), &mut requests);
        requests.shutdown(Shutdown::Write)
    });
    copy_unbuffered(&agent, io::stdout())?;
    Ok(ExitCode::SUCCESS)
}

/// Unlike `io::copy`, this keeps nothing back in a buffer.
fn copy_unbuffered(mut from: impl Read, mut to: impl Write) -> io::Result<()> {
    let mut buffer = vec![0; 32 << 10];
    while let count @ 1.. = from.read(&mut buffer)? {
        to.write_all(&buffer[..count])?;
        to.flush()?;
    }
    Ok(())
}
