//! A file that only holds space. It is given up when something else has filled the disk, so that the configuration
//! can still be changed.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::Disk;

/// Its size, or a 32nd of the disk if that is less.
const BYTES: u64 = 1 << 20;

pub(super) struct Reserve {
    path: PathBuf,
    disk: Disk,
    is_held: bool,
}

impl Reserve {
    pub fn new(folder: &Path) -> Self {
        let path = folder.join("config.reserve");
        Self { is_held: path.exists(), path, disk: Disk::of(folder) }
    }

    pub fn is_held(&self) -> bool {
        self.is_held
    }

    /// Takes the space, if it is not held and the disk has room.
    pub fn renew(&mut self) {
        if !self.is_held && self.disk.check_room().is_ok() {
            let draft = self.path.with_added_extension("new");
            self.is_held = self.fill(&draft).and_then(|()| fs::rename(&draft, &self.path)).is_ok();
            let _ = fs::remove_file(draft);
        }
    }

    pub fn release(&mut self) {
        if std::mem::take(&mut self.is_held) && fs::remove_file(&self.path).is_ok() {
            tracing::warn!("the disk is full, and the configuration now uses its reserve");
        }
    }

    /// With random bytes, since flash file systems compress.
    fn fill(&self, path: &Path) -> io::Result<()> {
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
        let mut block = [0u8; 4096];
        rand::fill(&mut block);
        let blocks = BYTES.min(self.disk.space().total / 32) / block.len() as u64;
        (0..blocks).try_for_each(|_| file.write_all(&block))
    }
}
