//! What has become of the messages for one collector.

use std::fmt::Display;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use tracing::{info, warn};

use super::socket::Connection;
use crate::time::date_and_time;
use crate::yang::model::ietf_subscribed_notifications::subscriptions::receiver_instances::receiver_instance::udp_notif_receiver::sender;

/// A collector is taken to be back if a datagram has drawn no ICMP error for this long. Linux sends a host one such
/// error a second.
const QUIET: Duration = Duration::from_secs(2);

/// The sender writes it, and readers of the state look at it.
#[derive(Default)]
pub(super) struct Status {
    /// Of the receiver instance, for the log.
    name: String,
    pub connection: Option<Arc<Connection>>,
    pub publisher_id: u32,
    /// Absent until the first message.
    pub message_id: Option<u32>,
    pub sent_messages: u64,
    pub sent_datagrams: u64,
    pub dropped_messages: u64,
    pub queued_messages: usize,
    pub send_errors: u64,
    pub last_error: Option<(String, DateTime<Utc>)>,
    /// Nothing has been sent since the socket could not be opened, or failed.
    pub is_failing: bool,
    /// Present while ICMP says so.
    unreachable: Option<Unreachable>,
    /// It was unreachable, and has yet to be told of its subscriptions again.
    has_returned: bool,
}

struct Unreachable {
    /// When the first datagram after the last error left.
    sent: Option<Instant>,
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
        if std::mem::take(&mut self.is_failing) {
            info!(instance = ?self.name, "UDP-notif messages are being sent");
        }
        if let Some(unreachable) = &mut self.unreachable {
            unreachable.sent.get_or_insert(now);
        }
    }

    /// The socket could not be opened, or is of no more use.
    pub fn note_failure(&mut self, cause: impl Display) {
        if !std::mem::replace(&mut self.is_failing, true) {
            warn!(instance = ?self.name, "UDP-notif messages cannot be sent: {cause}");
        }
        self.connection = None;
        self.unreachable = None;
        self.send_errors += 1;
        self.last_error = Some((cause.to_string(), Utc::now()));
    }

    pub fn note_icmp_error(&mut self, cause: &io::Error) {
        let cause = match cause.kind() {
            io::ErrorKind::ConnectionRefused => {
                "nothing listens at that port (ICMP port unreachable)".to_owned()
            }
            _ => format!("ICMP says that a datagram did not arrive: {cause}"),
        };
        if self.unreachable.replace(Unreachable { sent: None }).is_none() {
            warn!(instance = ?self.name, "UDP-notif messages are lost: {cause}");
        }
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

    /// Takes the ICMP error that the socket holds, which otherwise shows only at the next send.
    pub fn poll(&mut self, now: Instant) {
        if let Some(Ok(Some(cause))) = self.connection.as_ref().map(|it| it.socket.take_error()) {
            self.note_icmp_error(&cause);
        }
        if self.unreachable.take_if(|it| it.sent.is_some_and(|sent| now >= sent + QUIET)).is_some() {
            info!(instance = ?self.name, "UDP-notif messages no longer draw ICMP errors");
            self.has_returned = true;
        }
    }

    /// True once for each time that an unreachable collector has come back.
    pub fn take_return(&mut self, now: Instant) -> bool {
        if self.unreachable.is_some() {
            self.poll(now);
        }
        std::mem::take(&mut self.has_returned)
    }

    pub fn write(&self, out: &mut sender::Writer) {
        out.status(self.summary())
            .address(self.connection.as_ref().map(|connection| connection.address))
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
        if self.connection.is_none() || self.is_failing {
            sender::Status::Connecting
        } else if self.unreachable.is_some() {
            sender::Status::Unreachable
        } else {
            sender::Status::Sending
        }
    }
}
