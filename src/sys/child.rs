//! A child process that cannot outlive its owner, with all that it starts in its process group.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus, Stdio};
use std::thread;

use nix::errno::Errno;
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use tokio::sync::{oneshot, watch};

/// Dropping it kills the group.
///
/// A thread of its own starts and reaps the process. The kernel ties the signal of a parent's death to
/// that thread, and the group's id cannot be used again while the thread holds back the reaping.
pub(crate) struct Child {
    group: Pid,
    ended: watch::Receiver<()>,
    /// The process is reaped once this is dropped.
    defer_reaping: Option<oneshot::Sender<()>>,
    status: oneshot::Receiver<io::Result<ExitStatus>>,
}

impl Child {
    /// Also returns our ends of its standard input, output and error.
    pub async fn spawn(command: Command) -> io::Result<(Self, [OwnedFd; 3])> {
        let (send_start, started) = oneshot::channel();
        thread::Builder::new().name("child".into()).spawn(move || {
            let (mut process, pipes) = match start(command) {
                Ok(started) => started,
                Err(error) => return drop(send_start.send(Err(error))),
            };
            let group = Pid::from_raw(process.id() as i32);
            let (alive, ended) = watch::channel(());
            let (defer_reaping, released) = oneshot::channel();
            let (send_status, status) = oneshot::channel();
            _ = send_start
                .send(Ok((Self { group, ended, defer_reaping: Some(defer_reaping), status }, pipes)));
            while waitid(Id::Pid(group), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT) == Err(Errno::EINTR) {}
            drop(alive);
            _ = released.blocking_recv();
            _ = send_status.send(process.wait());
        })?;
        started.await.map_err(io::Error::other)?
    }

    /// Signals the whole group.
    pub fn signal(&self, signal: Signal) {
        if self.defer_reaping.is_some() {
            // It fails only if nobody is left whom we may signal.
            _ = killpg(self.group, signal);
        }
    }

    /// Waits until the process itself has ended.
    pub async fn ended(&mut self) {
        _ = self.ended.changed().await;
    }

    /// Kills what is left of the group, and says how the process ended.
    pub async fn finish(mut self) -> io::Result<ExitStatus> {
        self.signal(Signal::SIGKILL);
        self.defer_reaping = None;
        (&mut self.status).await.map_err(io::Error::other)?
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.signal(Signal::SIGKILL);
    }
}

fn start(mut command: Command) -> io::Result<(std::process::Child, [OwnedFd; 3])> {
    super::process::kill_with_parent(&mut command);
    let prepare = || {
        // Ambient capabilities, such as the one for port 862, are the agent's and not the program's.
        // SAFETY: the call takes only integers. A kernel that refuses it has no such capabilities.
        unsafe {
            libc::prctl(libc::PR_CAP_AMBIENT, libc::PR_CAP_AMBIENT_CLEAR_ALL, 0_usize, 0_usize, 0_usize)
        };
        Ok(())
    };
    // SAFETY: between fork and exec, `prepare` makes system calls and nothing else.
    unsafe { command.pre_exec(prepare) };
    let mut process = command
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()?;
    let pipes = [
        process.stdin.take().map(OwnedFd::from),
        process.stdout.take().map(OwnedFd::from),
        process.stderr.take().map(OwnedFd::from),
    ];
    Ok((process, pipes.map(|pipe| pipe.expect("all three were asked for"))))
}
