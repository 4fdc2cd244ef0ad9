//! Replies from a second address, which the kernel may steer to another thread than that of their session.
//!
//! A relay takes them there, and hands them over through the session's mailbox. They keep the kernel's time of arrival.
//! One that finds the mailbox full is dropped, since a packet thread must not wait.

use super::handle::Handle;
use super::task::{Io, Task};
use super::{Codec, Engine, Prober, Route};
use crate::sys::udp::Datagram;
use crate::time::{Monotonic, Now, Timestamp};

/// Hands a datagram over, and says so, if it is its session's.
type HandOver = Box<dyn Fn(&Datagram<'_>, &Now) -> bool + Send>;

pub(super) struct Relay(HandOver);

impl Engine {
    /// Gives a prober also those datagrams of `route` that `codec` takes for replies.
    pub fn relay_replies<C: Codec>(&self, prober: &mut Handle<Prober<C>>, route: Route, codec: C) {
        let (mailbox, id) = prober.whereabouts();
        let relay = Relay(Box::new(move |datagram, now| {
            if codec.decode(datagram, now).is_err() {
                return false;
            }
            let (payload, header) = (datagram.payload.to_vec(), Datagram { payload: &[], ..*datagram });
            mailbox.try_post(move |worker| {
                worker.call(id, |prober: &mut Prober<C>, io| {
                    let (datagram, now) = (Datagram { payload: &payload, ..header }, io.now());
                    _ = prober.receive(&datagram, io) || prober.count_stray(&datagram, &now);
                });
            });
            true
        }));
        let (binding, further) = (prober.binding().clone(), prober.extras().further.clone());
        prober.extras().relay = Some(self.attach_to_ports(relay, route, binding, further));
    }
}

impl Task for Relay {
    fn receive(&mut self, datagram: &Datagram<'_>, io: &mut Io<'_>) -> bool {
        self.0(datagram, &io.recently())
    }

    fn departed(&mut self, _token: u32, _time: Timestamp) {}

    fn wake(&mut self, _io: &mut Io<'_>) {}

    fn deadline(&self) -> Option<Monotonic> {
        None
    }
}
