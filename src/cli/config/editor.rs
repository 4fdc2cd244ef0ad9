//! `ippmd config edit`. The user's text is removed only once it is committed, or if they changed nothing.

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, bail, ensure};

use super::session::{CommitArgs, Load, Mode, NotSaved, Session};
use crate::yang::file::read_text;

/// Gives what to print at the end.
pub(super) async fn edit(session: &mut Session<'_>, commit: &CommitArgs) -> anyhow::Result<String> {
    let original = session.configuration().await?;
    // It holds secrets, and only its owner can read such a file.
    let made = tempfile::Builder::new().prefix("ippmd-config-").suffix(".xml").tempfile();
    let (mut copy, file) = made.context("cannot make a file to edit")?.keep()?;
    copy.write_all(original.as_bytes()).with_context(|| format!("cannot write {}", file.display()))?;
    drop(copy);
    let outcome = edit_until_committed(session, &file, &original, commit).await;
    if outcome.is_ok() || read_text(&file).is_ok_and(|text| text == original) {
        _ = std::fs::remove_file(&file);
        return outcome;
    }
    outcome.map_err(|cause| anyhow::anyhow!("{cause:#}\nYour text is kept in {}", file.display()))
}

async fn edit_until_committed(
    session: &mut Session<'_>,
    file: &Path,
    original: &str,
    commit: &CommitArgs,
) -> anyhow::Result<String> {
    loop {
        run_editor(file)?;
        match offer(session, file, original, commit).await {
            Ok(Answer::Done(summary)) => return Ok(summary),
            Ok(Answer::EditAgain) => {}
            Ok(Answer::Quit) => bail!("nothing was committed"),
            Err(cause) if !io::stdin().is_terminal() || cause.is::<NotSaved>() => return Err(cause),
            Err(cause) => {
                eprintln!("{cause:#}");
                ensure!(ask("Edit again? [y]es, [n]o:", "yn")? == 'y', "nothing was committed");
            }
        }
    }
}

enum Answer {
    Done(String),
    EditAgain,
    Quit,
}

/// Shows what the file would change, and commits it unless a person at a terminal says otherwise.
async fn offer(
    session: &mut Session<'_>,
    file: &Path,
    original: &str,
    commit: &CommitArgs,
) -> anyhow::Result<Answer> {
    let text = read_text(file)?;
    if text == original {
        return Ok(Answer::Done("Nothing has changed.\n".to_owned()));
    }
    let load = Load { file, text: &text, mode: Mode::Edited(original) };
    session.resume().await?;
    let difference = session.dry_run(&load).await?;
    io::stdout().write_all(difference.as_bytes())?;
    if io::stdin().is_terminal() {
        match ask("Commit? [y]es, [e]dit again, [n]o:", "yen")? {
            'y' => session.resume().await?,
            'e' => return Ok(Answer::EditAgain),
            _ => return Ok(Answer::Quit),
        }
    }
    let made = session.load(&load, commit).await?;
    Ok(Answer::Done(made.summary(commit)))
}

/// The variable may have arguments in it, as `code --wait` does, and so goes through the shell.
fn run_editor(file: &Path) -> anyhow::Result<()> {
    let named = |variable| std::env::var(variable).ok().filter(|editor| !editor.trim().is_empty());
    let editor = named("VISUAL").or_else(|| named("EDITOR")).unwrap_or_else(|| "vi".to_owned());
    let status = Command::new("sh").args(["-c", &format!("{editor} \"$1\""), "sh"]).arg(file).status();
    let status = status.with_context(|| format!("cannot run the editor `{editor}`"))?;
    ensure!(status.success(), "the editor `{editor}` failed ({status}), so nothing was committed");
    Ok(())
}

/// One of the letters in `answers`. The end of the input is a no.
fn ask(question: &str, answers: &str) -> io::Result<char> {
    loop {
        eprint!("{question} ");
        let mut line = String::new();
        if io::stdin().read_line(&mut line)? == 0 {
            return Ok('n');
        }
        if let Some(letter) = line.trim().to_lowercase().chars().next().filter(|&it| answers.contains(it)) {
            return Ok(letter);
        }
    }
}
