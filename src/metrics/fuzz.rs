//! The fuzz target for TCP connections in captures.

use std::path::Path;

use super::tcp::Observer;
use crate::capture::File;
use crate::registry::ENTRIES;

pub(crate) fn watch(capture: &Path) {
    let Ok(mut file) = File::open(capture) else { return };
    let mut observer = Observer::new(None, ([0; 4], 0).into());
    while let Ok(Some(frame)) = file.next_frame() {
        observer.take(&frame);
    }
    _ = observer.report(&Vec::from_iter(&ENTRIES[21..]));
}
