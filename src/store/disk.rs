//! The free space of the file system that a folder is on. Results, events and alarms leave some to the configuration.

use std::path::{Path, PathBuf};

use nix::sys::statvfs::statvfs;

use super::Error;

/// What is left free, or a tenth of the disk if that is less.
const MARGIN: u64 = 16 << 20;

pub(crate) struct Disk(PathBuf);

/// In bytes.
#[derive(Clone, Copy)]
pub(super) struct Space {
    pub total: u64,
    pub available: u64,
}

impl Disk {
    pub fn of(folder: &Path) -> Self {
        Self(folder.to_owned())
    }

    /// A file system that does not tell is taken to be endless, and gives its answer to a write.
    pub(super) fn space(&self) -> Space {
        let told = statvfs(&self.0).ok().filter(|disk| disk.blocks() > 0).map(|disk| {
            let bytes = |blocks| u128::from(blocks) * u128::from(disk.fragment_size());
            [disk.blocks(), disk.blocks_available()]
                .map(|blocks| bytes(blocks).try_into().unwrap_or(u64::MAX))
        });
        let [total, available] = told.unwrap_or([u64::MAX; 2]);
        Space { total, available }
    }

    /// Refuses if a write would eat into the margin.
    pub fn check_room(&self) -> Result<(), Error> {
        self.check_room_to_grow(0)
    }

    /// For a file that holds so many bytes, and would go on growing. Unless it is small it leaves twice the margin,
    /// so that it does not stop the others.
    pub fn check_room_to_grow(&self, held: u64) -> Result<(), Error> {
        let space = self.space();
        let margins = if held > space.margin() / 4 { 2 } else { 1 };
        if space.available < margins * space.margin() { Err(Error::DiskFull) } else { Ok(()) }
    }
}

impl Space {
    /// How much a file that can make room within itself may still grow. It leaves twice the margin more, for
    /// journals and for the other files.
    pub fn for_growth(self) -> u64 {
        self.available.saturating_sub(3 * self.margin())
    }

    /// What can be taken before anything stops being stored.
    pub fn spare(self) -> u64 {
        self.available.saturating_sub(self.margin())
    }

    fn margin(self) -> u64 {
        MARGIN.min(self.total / 10)
    }
}
