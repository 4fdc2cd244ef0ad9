//! What has become of the messages for one collector.

use std::fmt::Display;
use std::io;
use std::net::IpAddr;
use std::time::Instant;

use chrono::{DateTime, Utc};
use tracing::{info, warn};

use super::outage::{Outage, Step};
use crate::time::date_and_time;
use crate::yang::model::ietf_subscribed_notifications::subscriptions::receiver_instances::receiver_instance::udp_notif_receiver::sender;

/// The sender writes it, and readers of the state look at it.
#[derive(Default)]
pub(super) struct Status {
    /// Of the receiver instance, for the log.
    name: String,
    /// Present while the socket is open.
    pub address: Option<IpAddr>,
    pub publisher_id: u32,
    /// Absent until the first message.
    pub message_id: Option<u32>,
    pub sent_messages: u64,
    pub sent_datagrams: u64,
    pub dropped_messages: u64,
    pub queued_messages: usize,
    pub send_errors: u64,
    pub last_error: Option<(String, DateTime<Utc>)>,
    /// The socket could not be opened, or failed, and what was queued then has yet to leave.
    pub is_failing: bool,
    /// Present while ICMP says that the collector is unreachable.
    outage: Option<Outage>,
}

impl Status {
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), publisher_id: rand::random(), ..Self::default() }
    }

    pub fn is_sending(&self) -> bool {
        self.summary() == sender::Status::Sending
    }

    /// They start at 1, and wrap to 0.
    pub fn next_message_id(&mut self) -> u32 {
        *self.message_id.insert(self.message_id.unwrap_or(0).wrapping_add(1))
    }

    pub fn note_sent(&mut self, now: Instant) {
        self.sent_datagrams += 1;
        self.note_working();
        if let Some(outage) = &mut self.outage {
            outage.note_sent(now);
        }
    }

    pub fn note_working(&mut self) {
        if std::mem::take(&mut self.is_failing) {
            info!(instance = ?self.name, "UDP-notif messages can be sent again");
        }
    }

    /// The socket could not be opened, or is of no more use.
    pub fn note_failure(&mut self, cause: impl Display) {
        if !std::mem::replace(&mut self.is_failing, true) {
            warn!(instance = ?self.name, "UDP-notif messages cannot be sent: {cause}");
        }
        self.address = None;
        self.outage = None;
        self.send_errors += 1;
        self.last_error = Some((cause.to_string(), Utc::now()));
    }

    pub fn note_icmp_error(&mut self, cause: &io::Error) {
        let kind = cause.kind();
        let cause = match kind {
            io::ErrorKind::ConnectionRefused => {
                "nothing listens at that port (ICMP port unreachable)".to_owned()
            }
            _ => format!("ICMP says that a datagram did not arrive: {cause}"),
        };
        if self.outage.is_none() {
            warn!(instance = ?self.name, "UDP-notif messages are lost: {cause}");
        }
        self.outage.get_or_insert_with(Outage::new).note_error(kind, Instant::now());
        self.send_errors += 1;
        self.last_error = Some((cause, Utc::now()));
    }

    pub fn note_dropped(&mut self, id: u32, cause: impl Display) {
        let cause = format!("message {id} was dropped: {cause}");
        self.dropped_messages += 1;
        if self.dropped_messages.is_power_of_two() {
            warn!(instance = ?self.name, dropped = self.dropped_messages, "UDP-notif {cause}");
        }
        self.last_error = Some((cause, Utc::now()));
    }

    /// When an unreachable collector is next to be told of its subscriptions.
    pub fn next_announcement(&self) -> Option<Instant> {
        self.outage.as_ref()?.due()
    }

    /// Whether that is now: to see if it is back, and once more when it is.
    pub fn take_announcement(&mut self, now: Instant) -> bool {
        let step = self.outage.as_mut().and_then(|outage| outage.take_step(now));
        if step == Some(Step::End) {
            info!(instance = ?self.name, "UDP-notif messages no longer draw ICMP errors");
            self.outage = None;
        }
        step.is_some()
    }

    pub fn write(&self, out: &mut sender::Writer) {
        out.status(self.summary())
            .address(self.address)
            .publisher_id(self.publisher_id)
            .message_id(self.message_id)
            .sent_messages(self.sent_messages)
            .sent_datagrams(self.sent_datagrams)
            .dropped_messages(self.dropped_messages)
            .queued_messages(self.queued_messages)
            .send_errors(self.send_errors)
            .last_error(self.last_error.as_ref().map(|(cause, _)| cause))
            .last_error_time(self.last_error.as_ref().map(|&(_, time)| date_and_time(time)));
    }

    fn summary(&self) -> sender::Status {
        if self.address.is_none() || self.is_failing {
            sender::Status::Connecting
        } else if self.outage.is_some() {
            sender::Status::Unreachable
        } else {
            sender::Status::Sending
        }
    }
}
