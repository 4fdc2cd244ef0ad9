//! Runs an external program that the settings allow: options as its arguments, tables as CSV, and an alarm in its
//! environment.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::pin::{Pin, pin};
use std::process::{Command, ExitStatus};
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::unistd::{AccessFlags, access};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::unix::pipe;
use tokio::time::{sleep, timeout};

use super::alarm::LABEL;
use super::settings::ProgramSettings;
use super::task::{Capability, Function, Outcome, Run, Table, Task};
use crate::sys::child::Child;

/// From SIGTERM to SIGKILL.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a process that has left the group may keep the pipes open.
const LINGER: Duration = Duration::from_secs(2);

/// The end of standard error that is kept, for the message.
const ERROR_BYTES: usize = 1000;

/// A result could not hold more.
const MAX_OUTPUT_BYTES: usize = 2 << 20;

const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

pub(super) struct Program {
    name: String,
    settings: ProgramSettings,
}

/// Why the agent ended a program.
#[derive(Clone, Copy, PartialEq)]
enum KillReason {
    Stopped,
    Timeout,
    Output,
}

impl Program {
    pub fn new(name: &str, settings: ProgramSettings) -> Result<Self, String> {
        let path = &settings.path;
        if !path.is_absolute() {
            return Err("it needs a path that starts with /".into());
        }
        if !path.is_file() || access(path, AccessFlags::X_OK).is_err() {
            return Err(format!("{} is not a file that the agent can execute", path.display()));
        }
        if settings.output_bytes > MAX_OUTPUT_BYTES {
            return Err(format!("output-bytes can be at most {MAX_OUTPUT_BYTES}"));
        }
        Ok(Self { name: name.to_owned(), settings })
    }

    fn command(&self, run: &Run) -> Result<Command, String> {
        let mut command = Command::new(&self.settings.path);
        command.env_clear().env("PATH", PATH).envs(&self.settings.environment).current_dir("/");
        command.envs(run.alarm().map(|(name, value)| (variable(name), value)));
        command.args(&self.settings.arguments);
        for (name, value) in run.options() {
            let listed = name.unwrap_or_default();
            if self
                .settings
                .options
                .as_ref()
                .is_some_and(|allowed| !allowed.iter().any(|each| each == listed))
            {
                return Err(format!("the settings do not allow {} the option {listed:?}", self.name));
            }
            // Or it would be a way round the list.
            if self.settings.options.is_some() && value.is_some_and(|value| value.starts_with('-')) {
                return Err(format!("the value of the option {listed:?} may not start with \"-\""));
            }
            command.args(name).args(value);
        }
        Ok(command)
    }

    async fn execute(&self, command: Command, run: &mut Run) -> io::Result<Outcome> {
        let (mut child, [stdin, stdout, stderr]) = Child::spawn(command).await?;
        let stdin = pipe::Sender::from_owned_fd(stdin)?;
        let mut stdout = pipe::Receiver::from_owned_fd(stdout)?;
        let stderr = pipe::Receiver::from_owned_fd(stderr)?;
        let mut output = Vec::new();
        let mut errors = Vec::new();
        let limit = self.settings.output_bytes;
        let stopped = run.stopped();
        let overflow = tokio::sync::Notify::new();

        let (status, kill_reason) = {
            let read_output = async {
                _ = (&mut stdout).take(limit as u64 + 1).read_to_end(&mut output).await;
                if output.len() > limit {
                    overflow.notify_one();
                }
            };
            let mut reading = pin!(async { _ = tokio::join!(read_output, keep_end(stderr, &mut errors)) });
            let mut supervising = pin!(async {
                let kill_reason = tokio::select! {
                    () = child.ended() => None,
                    () = async { self.feed(stdin, run).await; std::future::pending().await } => None,
                    () = stopped => Some(KillReason::Stopped),
                    () = sleep(Duration::from_secs(self.settings.timeout.get().into())) => Some(KillReason::Timeout),
                    () = overflow.notified() => Some(KillReason::Output),
                };
                if kill_reason.is_some() {
                    child.signal(Signal::SIGTERM);
                    _ = timeout(STOP_TIMEOUT, child.ended()).await;
                }
                (child.finish().await, kill_reason)
            });
            tokio::select! {
                ended = &mut supervising => {
                    _ = timeout(LINGER, reading).await;
                    ended
                }
                () = &mut reading => supervising.await,
            }
        };
        let status = status?;
        let kill_reason = kill_reason
            .filter(|kill_reason| *kill_reason == KillReason::Timeout)
            .or((output.len() > limit).then_some(KillReason::Output))
            .or(kill_reason);
        output.truncate(limit);
        let is_whole = kill_reason.is_none() && status.code().is_some();
        let functions =
            run.functions().iter().filter(|function| self.settings.functions.contains_key(&function.uri));
        let table = parse(output, self.settings.header, is_whole)
            .map(|table| Table { functions: functions.cloned().collect(), ..table });
        Ok(Outcome { tables: table.into_iter().collect(), ..self.outcome(status, kill_reason, &errors) })
    }

    /// Writes the input until it ends or the program stops reading.
    async fn feed(&self, mut stdin: pipe::Sender, run: &mut Run) {
        while let Some(table) = run.input().await {
            let mut writer = csv::WriterBuilder::new().flexible(true).from_writer(Vec::new());
            let header = Some(&table.columns).filter(|columns| self.settings.header && !columns.is_empty());
            header
                .into_iter()
                .chain(&table.rows)
                .try_for_each(|row| writer.write_record(row))
                .expect("a Vec takes any row");
            if stdin.write_all(&writer.into_inner().expect("a Vec takes any row")).await.is_err() {
                return;
            }
        }
    }

    fn outcome(&self, exit: ExitStatus, kill_reason: Option<KillReason>, errors: &[u8]) -> Outcome {
        let status = exit.code().unwrap_or_else(|| -exit.signal().unwrap_or(1));
        let errors = String::from_utf8_lossy(errors);
        let message = match (kill_reason, errors.trim().lines().last()) {
            (Some(KillReason::Timeout), _) => {
                format!("ended after its timeout of {} s", self.settings.timeout)
            }
            (Some(KillReason::Output), _) => {
                format!("its output is over {} bytes", self.settings.output_bytes)
            }
            (Some(KillReason::Stopped), _) => "told to finish".to_owned(),
            (None, Some(line)) => line.to_owned(),
            (None, None) if status == 0 => String::new(),
            (None, None) => exit.to_string(),
        };
        let broke_a_limit = matches!(kill_reason, Some(KillReason::Timeout | KillReason::Output));
        Outcome { status: if status == 0 && broke_a_limit { 1 } else { status }, message, tables: Vec::new() }
    }
}

impl Task for Program {
    fn capability(&self) -> Capability {
        let functions =
            self.settings.functions.clone().into_iter().map(|(uri, roles)| Function { uri, roles });
        Capability {
            name: self.name.clone(),
            version: self.settings.version.clone(),
            functions: functions.collect(),
        }
    }

    fn run<'a>(&'a self, run: &'a mut Run) -> Pin<Box<dyn Future<Output = Outcome> + Send + 'a>> {
        Box::pin(async move {
            let cannot_run = |cause| format!("cannot run {}: {cause}", self.settings.path.display());
            let outcome = async { self.execute(self.command(run)?, run).await.map_err(cannot_run) };
            // As a shell has it.
            outcome.await.unwrap_or_else(|cause| Outcome { status: 126, ..Outcome::failure(cause) })
        })
    }
}

/// The environment variable for a detail of an alarm. A label keeps its case, since a test can have `a` and `A`.
fn variable(detail: &str) -> String {
    match detail.strip_prefix(LABEL) {
        Some(label) => format!("IPPMD_ALARM_LABEL_{label}"),
        None => format!("IPPMD_ALARM_{}", detail.to_ascii_uppercase().replace('-', "_")),
    }
}

async fn keep_end(mut pipe: pipe::Receiver, kept: &mut Vec<u8>) {
    let mut buffer = [0; 4096];
    while let Ok(length @ 1..) = pipe.read(&mut buffer).await {
        kept.extend(&buffer[..length]);
        kept.drain(..kept.len().saturating_sub(ERROR_BYTES));
    }
}

/// Reads CSV (RFC 4180). Of output that is not whole, only the finished lines count: "12" may be half of "1234".
fn parse(mut output: Vec<u8>, header: bool, is_whole: bool) -> Option<Table> {
    if !is_whole {
        // This joins an unfinished line or else makes one, so the last line is always the one to drop.
        output.push(b'x');
    }
    let reader = csv::ReaderBuilder::new().has_headers(false).flexible(true).from_reader(&output[..]);
    let cells =
        |row: csv::ByteRecord| row.iter().map(|cell| String::from_utf8_lossy(cell).into_owned()).collect();
    let mut rows: Vec<Vec<String>> = reader.into_byte_records().map_while(Result::ok).map(cells).collect();
    rows.pop_if(|_| !is_whole);
    rows.first()?;
    Some(Table { columns: if header { rows.remove(0) } else { Vec::new() }, rows, functions: Vec::new() })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(output: &[u8], is_whole: bool) -> Vec<Vec<String>> {
        parse(output.to_vec(), false, is_whole).map(|table| table.rows).unwrap_or_default()
    }

    #[test]
    fn output_is_csv_with_any_line_ends_and_row_lengths() {
        let expected = [&["a", "b,\"c\"\nd"][..], &["", "", "\u{fffd}"], &["last"]];
        assert_eq!(rows(b"\xef\xbb\xbfa,\"b,\"\"c\"\"\nd\"\r\n\n,,\xff\nlast", true), expected);
        assert_eq!(parse(Vec::new(), true, true), None);
    }

    #[test]
    fn output_that_is_cut_anywhere_gives_only_finished_rows() {
        let output = b"1234,\"a\nb\"\n5678,c\n";
        for length in 0..=output.len() {
            let finished = [11, 18].iter().filter(|end| length >= **end).count();
            assert_eq!(rows(&output[..length], false), rows(output, true)[..finished], "{length}");
        }
    }
}
