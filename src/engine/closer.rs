//! Closes sockets on member links for a packet thread. The kernel takes tens of milliseconds over each.

use std::sync::mpsc::{Sender, channel};

use super::port::Port;

/// Its thread starts with the first socket, and ends when it is dropped. A socket counts towards the limit on open
/// files until it is closed, and that bounds the queue.
#[derive(Default)]
pub(super) struct Closer(Option<Sender<Box<Port>>>);

impl Closer {
    pub fn close(&mut self, port: Box<Port>) {
        let queue = self.0.get_or_insert_with(|| {
            let (queue, waiting) = channel();
            // Without the thread, the queue takes nothing.
            let _ = std::thread::Builder::new()
                .name("closer".into())
                .spawn(move || waiting.iter().for_each(drop));
            queue
        });
        drop(queue.send(port));
    }
}
