//! Replaces all the store's files with those of a backup, or none, even if the process is killed.
//!
//! Each new file is built beside the old one. Then a marker is made in the state folder, and from that moment the
//! restore counts: whoever claims the folder next moves into place what is not yet there.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rusqlite::Connection;

use super::{Archive, Error, MEMBERS, Member, rows};
use crate::store::database::{connect, initialise, remove_if_present, remove_journals};
use crate::store::{self, Folder};

const MARKER: &str = "restoring";

/// The folders of an agent that is not running.
pub(crate) struct Destination<'a> {
    state: &'a Folder,
    history: &'a Path,
}

impl<'a> Destination<'a> {
    /// Completes a restore that was cut short, or clears away one that did not get as far as to count.
    pub fn open(state: &'a Folder, history: Option<&'a Path>) -> Result<Self, store::Error> {
        let destination = Self { state, history: history.unwrap_or(state) };
        destination.settle().map(|()| destination)
    }

    /// The files that a restore would replace.
    pub fn existing(&self) -> Vec<PathBuf> {
        MEMBERS.iter().map(|member| self.path(member)).filter(|path| is_present(path)).collect()
    }

    pub fn restore(&self, archive: Archive<'_>) -> Result<(), Error> {
        let outcome = self.build(archive).and_then(|()| {
            let marker = self.state.join(MARKER);
            create(&marker)?;
            Ok(sync(&marker)?)
        });
        let settled = self.settle();
        outcome.and(settled.map_err(Error::from))
    }

    fn build(&self, mut archive: Archive<'_>) -> Result<(), Error> {
        let restored = rows::read_files(&mut archive.rows, &mut |member| self.create_draft(member))?;
        for member in MEMBERS {
            if !restored.contains(&member.name) {
                if !is_present(&self.path(member)) {
                    continue;
                }
                // What is there belongs to another configuration.
                initialise(&mut self.create_draft(member)?, member.format.migrations)?;
            }
            sync(&self.draft(member))?;
        }
        Ok(())
    }

    fn create_draft(&self, member: &Member) -> Result<Connection, Error> {
        let draft = self.draft(member);
        create(&draft)?;
        let connection = connect(&draft)?;
        connection.execute_batch("PRAGMA synchronous = OFF")?;
        Ok(connection)
    }

    fn settle(&self) -> Result<(), store::Error> {
        let marker = self.state.join(MARKER);
        let counts = is_present(&marker);
        for member in MEMBERS {
            let (draft, path) = (self.draft(member), self.path(member));
            if !is_present(&draft) {
                continue;
            }
            if !counts {
                remove_if_present(&draft)?;
                continue;
            }
            // They must be gone for good before the file is another.
            remove_journals(&path)?;
            sync(&draft)?;
            fs::rename(&draft, &path).map_err(|cause| store::Error::Io { path: path.clone(), cause })?;
            sync(&path)?;
        }
        if counts {
            remove_if_present(&marker)?;
            sync(self.state)?;
        }
        Ok(())
    }

    fn path(&self, member: &Member) -> PathBuf {
        if member.is_history { self.history } else { self.state }.join(member.name)
    }

    fn draft(&self, member: &Member) -> PathBuf {
        self.path(member).with_added_extension("restored")
    }
}

fn is_present(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

/// An empty file, and its folder if that is missing.
fn create(path: &Path) -> Result<(), store::Error> {
    let folder = DirBuilder::new().recursive(true).mode(0o700).create(path.with_file_name(""));
    let file = folder.and_then(|()| File::options().write(true).create_new(true).mode(0o600).open(path));
    file.map(drop).map_err(|cause| store::Error::Io { path: path.to_owned(), cause })
}

/// A folder, or a file and its name.
fn sync(path: &Path) -> Result<(), store::Error> {
    let folder = path.parent().filter(|_| !path.is_dir());
    let synced = [path].into_iter().chain(folder).try_for_each(|path| File::open(path)?.sync_all());
    synced.map_err(|cause| store::Error::Io { path: path.to_owned(), cause })
}
