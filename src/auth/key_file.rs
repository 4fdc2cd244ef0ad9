//! Writes the keys that the agent makes for itself.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// After a crash, `path` is as it was or holds all of `content`.
pub(super) fn write_atomically(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    let draft = path.with_added_extension("new");
    // A draft left by a crash may have another mode, so it is not reused.
    if draft.symlink_metadata().is_ok() {
        fs::remove_file(&draft)?;
    }
    let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&draft)?;
    file.write_all(content)?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    File::open(path.with_file_name("."))?.sync_all()
}
