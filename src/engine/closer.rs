//! Closes sockets on member links for a packet thread. The kernel takes tens of milliseconds over each.

use std::sync::mpsc::{SyncSender, sync_channel};

use super::port::Port;

/// Beyond so many, the packet thread closes them itself.
const MAX_WAITING: usize = 256;

/// Its thread starts with the first socket, and ends when it is dropped.
#[derive(Default)]
pub(super) struct Closer(Option<SyncSender<Box<Port>>>);

impl Closer {
    pub fn close(&mut self, port: Box<Port>) {
        let queue = self.0.get_or_insert_with(|| {
            let (queue, waiting) = sync_channel(MAX_WAITING);
            // Without the thread, the queue takes nothing.
            let _ = std::thread::Builder::new()
                .name("closer".into())
                .spawn(move || waiting.iter().for_each(drop));
            queue
        });
        drop(queue.try_send(port));
    }
}
