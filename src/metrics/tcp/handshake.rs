//! The three segments that open a connection, and the round trip that they show.

use super::segment::Segment;
use crate::time::Nanos;

const RETRIED: &str = "the handshake was not completed at the first attempt";

/// Each pair is of hosts A and B.
#[derive(Debug)]
pub(super) struct Handshake {
    pub syn: Segment,
    pub syn_ack: Option<Segment>,
    /// Once it is complete.
    pub answers: Option<[Answer; 2]>,
    /// The host sent its SYN again, so it is not known which was answered.
    is_retried: [bool; 2],
    /// A went on as if it had been answered.
    has_missed_syn_ack: bool,
}

/// The time from the observation point to a host and back.
#[derive(Clone, Copy, Debug)]
pub(super) struct Answer {
    pub time: Nanos,
    /// Why that may be too long.
    pub flaw: Option<&'static str>,
}

impl Handshake {
    pub fn new(syn: &Segment) -> Self {
        Self { syn: *syn, syn_ack: None, answers: None, is_retried: [false; 2], has_missed_syn_ack: false }
    }

    /// `from` is 0 for host A, and 1 for host B.
    pub fn take(&mut self, from: usize, segment: &Segment) {
        match (from, segment.is_syn, self.syn_ack) {
            (0, true, _) | (_, true, Some(_)) => self.is_retried[from] = true,
            (_, true, None) => self.syn_ack = Some(*segment),
            (0, false, Some(syn_ack)) if self.answers.is_none() && segment.ack.is_some() => {
                let of_a = self.is_retried[1].then_some(RETRIED).or(self.flaw_of_last(segment, &syn_ack));
                self.answers = Some([
                    Answer { time: (segment.time - syn_ack.time).max(0), flaw: of_a },
                    Answer {
                        time: (syn_ack.time - self.syn.time).max(0),
                        flaw: self.is_retried[0].then_some(RETRIED),
                    },
                ]);
            }
            (_, false, None) => self.has_missed_syn_ack = true,
            _ => {}
        }
    }

    pub fn delay(&self, is_reset: bool) -> Result<Nanos, &'static str> {
        let [a, b] = self.answers.ok_or(match self.syn_ack {
            None if self.has_missed_syn_ack => {
                "the capture lacks the SYN-ACK; it may have only one direction"
            }
            _ if is_reset => "the connection was reset during its handshake",
            None => "no answer to the SYN was seen",
            Some(_) => "no answer to the SYN-ACK was seen",
        })?;
        b.flaw.or(a.flaw).map_or(Ok(a.time.saturating_add(b.time)), Err)
    }

    /// Any but a bare ACK may have waited for the application, with the real answer lost or held back. Data that
    /// B did not take from the SYN was waiting already (RFC 7413, Section 4.2.2).
    fn flaw_of_last(&self, last: &Segment, syn_ack: &Segment) -> Option<&'static str> {
        let offset = |number: u32| i64::from(number.wrapping_sub(self.syn.sequence));
        let is_refused_data = syn_ack.ack == Some(last.sequence) && offset(last.sequence) < self.syn.size();
        if offset(last.sequence) > self.syn.size() {
            Some("the handshake's last ACK was not seen")
        } else if last.size() > 0 && !is_refused_data {
            Some("the handshake's last ACK came with data or a FIN, and may have waited for that")
        } else {
            None
        }
    }
}
