//! A file that only holds space. It is given up bit by bit when something else has filled the disk, so that the
//! configuration can still be changed.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::Disk;

/// Its size, or a 32nd of the disk if that is less.
const BYTES: u64 = 1 << 20;
/// What is given up at a time, since whatever fills the disk will take all that a commit leaves.
const PORTION: u64 = 64 << 10;

pub(super) struct Reserve {
    path: PathBuf,
    disk: Disk,
    size: u64,
    /// The bytes that the file has.
    held: u64,
}

impl Reserve {
    pub fn new(folder: &Path) -> Self {
        let (path, disk) = (folder.join("config.reserve"), Disk::of(folder));
        let held = path.metadata().map_or(0, |file| file.len());
        Self { size: BYTES.min(disk.space().total / 32), held, path, disk }
    }

    pub fn held(&self) -> u64 {
        self.held
    }

    pub fn is_whole(&self) -> bool {
        self.held >= self.size
    }

    pub fn is_half_spent(&self) -> bool {
        self.held < self.size / 2
    }

    /// Takes back what was given up, if the disk has room to spare.
    pub fn renew(&mut self) {
        if !self.is_whole() && self.disk.check_room().is_ok() {
            self.grow_to(self.size);
        }
    }

    /// As far as the disk lets it. The bytes are random, since flash file systems compress.
    pub fn grow_to(&mut self, size: u64) {
        let Ok(mut file) = File::options().append(true).create(true).mode(0o600).open(&self.path) else {
            return;
        };
        let mut block = [0u8; 4096];
        while self.held < size {
            rand::fill(&mut block);
            let Ok(written @ 1..) = file.write(&block) else { return };
            self.held += written as u64;
        }
    }

    /// False if there is nothing left to give.
    pub fn release(&mut self) -> bool {
        let rest = self.held.saturating_sub(PORTION);
        let shorten = || File::options().write(true).open(&self.path)?.set_len(rest);
        if self.held == 0 || shorten().is_err() {
            return false;
        }
        if self.is_whole() {
            tracing::warn!("the disk is full, and the configuration now uses its reserve");
        }
        self.held = rest;
        true
    }
}
