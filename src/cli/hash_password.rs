//! `ippmd hash-password`: makes the `password-hash` of a user in the settings file.

use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::termios::{self, LocalFlags, SetArg, SpecialCharacterIndices, Termios};
use zeroize::Zeroizing;

use crate::auth::PasswordHash;

const MAX_BYTES: usize = 1024;

#[derive(clap::Args)]
pub(super) struct Args {}

pub(super) fn run(Args {}: Args) -> Result<ExitCode> {
    let input = if io::stdin().is_terminal() { ask_twice()? } else { read_all()? };
    let text = str::from_utf8(&input).ok().context("the password is not UTF-8, which SSH requires")?;
    let line = text.strip_prefix('\u{feff}').unwrap_or(text);
    let line = line.strip_suffix('\n').unwrap_or(line);
    let password = line.strip_suffix('\r').unwrap_or(line);
    ensure!(!password.is_empty(), "the password is empty");
    ensure!(!password.contains(['\n', '\r']), "the password must be one line");

    let hash = PasswordHash::of(password.as_bytes()).map_err(|error| anyhow!("cannot hash it: {error}"))?;
    writeln!(io::stdout(), "{}", hash.expose())?;
    Ok(ExitCode::SUCCESS)
}

fn read_all() -> Result<Zeroizing<Vec<u8>>> {
    read(|input, bytes| input.read_to_end(bytes))
}

fn ask_twice() -> Result<Zeroizing<Vec<u8>>> {
    let hidden = HiddenInput::begin()?;
    let first = hidden.ask("Password: ")?;
    ensure!(first == hidden.ask("Again: ")?, "the passwords differ");
    Ok(first)
}

/// Reads into a buffer that never grows, so that it leaves no copy behind.
fn read(how: impl FnOnce(&mut dyn BufRead, &mut Vec<u8>) -> io::Result<usize>) -> Result<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * MAX_BYTES));
    how(&mut io::stdin().lock().take(MAX_BYTES as u64 + 1), &mut bytes)
        .context("cannot read the password")?;
    ensure!(bytes.len() <= MAX_BYTES, "the password is longer than {MAX_BYTES} bytes");
    Ok(bytes)
}

/// The terminal without its echo, until this is dropped.
struct HiddenInput {
    before: Termios,
}

impl HiddenInput {
    fn begin() -> Result<Self> {
        let before = termios::tcgetattr(io::stdin())?;
        let mut hidden = before.clone();
        // Ctrl-C ends the line, not the process, which would leave the terminal without its echo.
        hidden.local_flags.remove(LocalFlags::ECHO | LocalFlags::ISIG);
        hidden.control_chars[SpecialCharacterIndices::VEOL as usize] = interrupt_key(&before);
        termios::tcsetattr(io::stdin(), SetArg::TCSAFLUSH, &hidden)?;
        Ok(Self { before })
    }

    fn ask(&self, prompt: &str) -> Result<Zeroizing<Vec<u8>>> {
        eprint!("{prompt}");
        // A terminal gives one line to each read.
        let line = read(|input, bytes| {
            bytes.extend(input.fill_buf()?);
            input.consume(bytes.len());
            Ok(bytes.len())
        });
        eprintln!();
        let line = line?;
        ensure!(line.last() == Some(&b'\n'), "cancelled");
        Ok(line)
    }
}

impl Drop for HiddenInput {
    fn drop(&mut self) {
        // A terminal that refuses this has gone.
        let _ = termios::tcsetattr(io::stdin(), SetArg::TCSANOW, &self.before);
    }
}

fn interrupt_key(terminal: &Termios) -> u8 {
    terminal.control_chars[SpecialCharacterIndices::VINTR as usize]
}
