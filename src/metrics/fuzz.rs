//! The fuzz target for TCP connections in captures.

use std::path::Path;

use tokio_util::sync::CancellationToken;

use super::tcp::Observer;
use crate::capture::{File, MAX_DISORDER};
use crate::registry::ENTRIES;

pub(crate) fn watch(capture: &Path) {
    let Ok(mut file) = File::open(capture, &CancellationToken::new()) else { return };
    let mut observer = Observer::new(None, ([0; 4], 0).into(), MAX_DISORDER);
    while let Ok(Some(frame)) = file.next_frame() {
        observer.take(&frame);
    }
    observer.finish();
    observer.note_drops(file.drops(), "dropped");
    _ = observer.report(&Vec::from_iter(&ENTRIES[21..]));
}
