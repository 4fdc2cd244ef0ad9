//! The real binary, serving from a temporary folder.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::thread;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use russh::keys::PrivateKey;
use russh::keys::ssh_key::LineEnding;
use russh::keys::ssh_key::private::RsaKeypair;
use tempfile::{NamedTempFile, TempDir};

use super::{ADMIN, Client, Connection, Framing, PATIENCE, authorized_key, wait_for, wait_until};

/// The command under test, without arguments. `IPPMD` names another build of it, as for `interop/`.
pub fn ippmd() -> Command {
    Command::new(std::env::var_os("IPPMD").unwrap_or_else(|| env!("CARGO_BIN_EXE_ippmd").into()))
}

/// A running `ippmd serve`. It is killed on drop, and its log is printed if the test is failing.
pub struct Agent {
    process: Child,
    address: SocketAddr,
    setup: AgentBuilder,
}

/// An agent that has not started yet. Its folder exists, so files can be put there.
pub struct AgentBuilder {
    folder: TempDir,
    settings: String,
    users: String,
    arguments: Vec<OsString>,
    prefix: Vec<OsString>,
}

impl Agent {
    /// An agent with the default settings and the one user [`ADMIN`].
    pub fn start() -> Self {
        Self::builder().start()
    }

    pub fn builder() -> AgentBuilder {
        let builder = AgentBuilder {
            folder: tempfile::tempdir().unwrap(),
            settings: String::new(),
            users: String::new(),
            arguments: Vec::new(),
            prefix: Vec::new(),
        };
        fs::create_dir(builder.state_dir()).unwrap();
        fs::copy(shared_rsa_key(), builder.state_dir().join("ssh_host_rsa_key")).unwrap();
        builder.write(&format!("{ADMIN}.pub"), authorized_key(ADMIN));
        builder
    }

    /// Where NETCONF listens. A restart changes it.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// A path in the agent's folder, which holds `settings.toml`, `NAME.pub` for each user, and `state/`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.setup.path(name)
    }

    pub fn state_dir(&self) -> PathBuf {
        self.setup.state_dir()
    }

    /// The command line of this agent, to run a second one or to see a start fail.
    pub fn command(&self) -> Command {
        self.setup.command()
    }

    /// A session of the administrator, in chunked framing.
    pub fn connect(&self) -> Client {
        self.connect_as(ADMIN)
    }

    pub fn connect_as(&self, user: &str) -> Client {
        self.connect_with(user, Framing::Chunked)
    }

    pub fn connect_with(&self, user: &str, framing: Framing) -> Client {
        Client::greet(self.log_in(user).netconf(), framing)
    }

    /// An SSH connection with no channel yet. Its `netconf()` is a raw channel, with no hello sent.
    pub fn log_in(&self, user: &str) -> Connection {
        Connection::open(self.address).logged_in(user)
    }

    /// All that the agent has written to standard error, over all its starts.
    pub fn log(&self) -> String {
        self.setup.log()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("{text:?} in the log"), || self.log().contains(text));
    }

    /// The most memory that the process has had resident, in bytes.
    pub fn peak_memory(&self) -> u64 {
        self.memory("VmHWM:")
    }

    pub fn resident_memory(&self) -> u64 {
        self.memory("VmRSS:")
    }

    fn memory(&self, label: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(label)).unwrap();
        line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() * 1024
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.process.try_wait().unwrap().is_none()
    }

    /// Waits for the process to end.
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the agent to end", || self.process.try_wait().unwrap())
    }

    /// Sends SIGTERM, and expects a clean end.
    #[track_caller]
    pub fn stop(&mut self) {
        assert!(self.is_running(), "the agent has ended by itself");
        self.signal(Signal::SIGTERM);
        let status = self.wait();
        assert!(status.success(), "the agent ended with {status}");
    }

    /// Sends SIGKILL, and waits.
    pub fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }

    /// Starts again on the same state and files, after [`Self::stop`] if the agent still runs.
    pub fn restart(&mut self) {
        if self.is_running() {
            self.stop();
        }
        (self.process, self.address) = self.setup.spawn();
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if thread::panicking() {
            eprintln!("--- the agent's log ---\n{log}");
        } else {
            assert!(!log.contains("panicked at"), "the agent panicked:\n{log}");
        }
    }
}

impl AgentBuilder {
    /// Adds TOML to the settings file, after what earlier calls added and before the users' tables.
    pub fn settings(mut self, toml: &str) -> Self {
        self.settings += &format!("{toml}\n");
        self
    }

    /// Adds a user who logs in with [`super::key_of`]. `toml` is the rest of the table: `groups = ["noc"]`.
    pub fn user(mut self, name: &str, toml: &str) -> Self {
        let keys = self.write(&format!("{name}.pub"), authorized_key(name));
        self.users += &format!("[users.{name:?}]\nauthorized-keys = {keys:?}\n{toml}\n");
        self
    }

    /// Adds arguments to `ippmd serve`.
    pub fn args(mut self, arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.arguments.extend(arguments.into_iter().map(Into::into));
        self
    }

    /// Runs the agent under a command that replaces itself with it, such as `prlimit` or `ip netns exec`.
    pub fn under(mut self, prefix: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.prefix.extend(prefix.into_iter().map(Into::into));
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn state_dir(&self) -> PathBuf {
        self.path("state")
    }

    /// Writes a file in the agent's folder, and returns its path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    /// Starts the agent, and waits until it is ready.
    pub fn start(self) -> Agent {
        self.write_settings();
        let (process, address) = self.spawn();
        Agent { process, address, setup: self }
    }

    /// Expects the agent to refuse to start, and returns what it said.
    #[track_caller]
    pub fn refusal(self) -> String {
        self.write_settings();
        let (mut process, line) = self.launch();
        if !line.is_empty() {
            process.kill().unwrap();
        }
        let status = process.wait().unwrap();
        assert!(line.is_empty() && !status.success(), "the agent started: {line}");
        self.log()
    }

    fn write_settings(&self) {
        self.write("settings.toml", format!("{}{}", self.settings, self.users));
    }

    fn command(&self) -> Command {
        let mut words = self.prefix.clone();
        words.push(ippmd().get_program().to_owned());
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).args(["serve", "--listen", "127.0.0.1:0"]);
        command.arg("--state-dir").arg(self.state_dir()).arg("--settings").arg(self.path("settings.toml"));
        command.arg("--user").arg(format!("{ADMIN}={}", self.path(&format!("{ADMIN}.pub")).display()));
        command.args(&self.arguments).stdin(Stdio::null());
        command
    }

    /// The process, and the first line of its output, which is empty if it ended without one.
    fn launch(&self) -> (Child, String) {
        let log = File::options().create(true).append(true).open(self.path("agent.log")).unwrap();
        let mut process = self.command().stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        let output = BufReader::new(process.stdout.take().unwrap());
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || output.lines().map_while(Result::ok).for_each(|line| drop(sender.send(line))));
        let line = match lines.recv_timeout(PATIENCE) {
            Err(mpsc::RecvTimeoutError::Timeout) => "(nothing in time)".to_owned(),
            line => line.unwrap_or_default(),
        };
        (process, line)
    }

    fn spawn(&self) -> (Child, SocketAddr) {
        let (mut process, line) = self.launch();
        let listed = line.strip_prefix("ippmd ready: NETCONF on ");
        let Some(address) = listed.and_then(|list| list.split([',', ' ']).next()?.parse().ok()) else {
            process.kill().unwrap();
            panic!("no ready line, but {line:?} and {}\n{}", process.wait().unwrap(), self.log());
        };
        (process, address)
    }

    fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("agent.log")).unwrap()).into_owned()
    }
}

/// An RSA host key for all agents, since making one for each would take most of the tests' time.
fn shared_rsa_key() -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let path = folder.join("ssh_host_rsa_key");
    if !path.exists() {
        let key = PrivateKey::from(RsaKeypair::random(&mut rand::rng(), 2048).unwrap());
        fs::create_dir_all(folder).unwrap();
        let mut draft = NamedTempFile::new_in(folder).unwrap();
        draft.write_all(key.to_openssh(LineEnding::LF).unwrap().as_bytes()).unwrap();
        draft.persist(&path).unwrap();
    }
    path
}
