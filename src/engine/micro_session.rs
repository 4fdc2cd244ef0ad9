//! The identifiers of member links that the packets of a micro session carry (RFC 9533 and RFC 9534).

use std::num::NonZeroU16;

use super::Rejection;
use super::packet::{field, put};
use crate::sys::scope::ScopeId;

/// The Sender and the Reflector Micro-session ID. Zero is one that is not known.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct MicroSessionIds {
    pub sender: u16,
    pub reflector: u16,
}

/// The identifier of a member link of this host: its interface index, wrapped into 16 bits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct MemberId(NonZeroU16);

/// A sender's knowledge of the two ends of its member link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct MicroSender {
    ids: MicroSessionIds,
    /// A reply has come since the last probe.
    is_confirmed: bool,
}

impl MicroSessionIds {
    /// From two places in a packet.
    pub fn read(packet: &[u8], [sender, reflector]: [usize; 2]) -> Option<Self> {
        let id = |at| field(packet, at).map(u16::from_be_bytes);
        Some(Self { sender: id(sender)?, reflector: id(reflector)? })
    }

    pub fn write(self, packet: &mut [u8], [sender, reflector]: [usize; 2]) {
        put(packet, sender, self.sender.to_be_bytes());
        put(packet, reflector, self.reflector.to_be_bytes());
    }
}

impl MemberId {
    /// Nothing if the scope has no member link.
    pub fn of(scope: ScopeId) -> Option<Self> {
        Self::of_index(scope.network.member_link)
    }

    pub fn of_index(index: u32) -> Option<Self> {
        NonZeroU16::new((index.checked_sub(1)? % u32::from(u16::MAX)) as u16 + 1).map(Self)
    }

    /// The identifiers for the reply to a probe that came by this link. Nothing if it was meant for another.
    pub fn answer(self, probe: MicroSessionIds) -> Option<MicroSessionIds> {
        let reflector = self.0.get();
        [0, reflector].contains(&probe.reflector).then_some(MicroSessionIds { reflector, ..probe })
    }
}

impl MicroSender {
    pub fn new(own: MemberId) -> Self {
        Self { ids: MicroSessionIds { sender: own.0.get(), reflector: 0 }, is_confirmed: false }
    }

    /// The reflector's identifier is forgotten after one unanswered probe. A reflector that has renumbered its links
    /// would otherwise discard every probe for good.
    pub fn next_probe(&mut self) -> MicroSessionIds {
        if !std::mem::take(&mut self.is_confirmed) {
            self.ids.reflector = 0;
        }
        self.ids
    }

    /// Refuses a reply that has been on another link, or whose reflector knows nothing of micro sessions.
    pub fn check(&self, reply: Option<MicroSessionIds>) -> Result<(), Rejection> {
        let is_expected = |reply: MicroSessionIds| {
            reply.sender == self.ids.sender
                && reply.reflector != 0
                && [0, reply.reflector].contains(&self.ids.reflector)
        };
        if reply.is_some_and(is_expected) { Ok(()) } else { Err(Rejection::Unusable) }
    }

    /// From a reply that has passed [`Self::check`].
    pub fn learn(&mut self, reply: MicroSessionIds) {
        *self = Self { ids: reply, is_confirmed: true };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ids(sender: u16, reflector: u16) -> MicroSessionIds {
        MicroSessionIds { sender, reflector }
    }

    #[test]
    fn a_reflector_answers_only_probes_for_its_own_link_or_for_any() {
        let link = MemberId::of_index(65_535 + 7).unwrap();
        let answers = [0, 7, 8].map(|reflector| link.answer(ids(3, reflector)));
        assert_eq!(answers, [Some(ids(3, 7)), Some(ids(3, 7)), None]);
        assert_eq!(MemberId::of_index(0), None);
    }

    #[test]
    fn a_sender_learns_the_far_link_and_forgets_it_after_a_silence() {
        let mut sender = MicroSender::new(MemberId::of_index(3).unwrap());
        let takes = |sender: &MicroSender| {
            [Some(ids(3, 7)), Some(ids(3, 8)), Some(ids(4, 7)), Some(ids(3, 0)), None]
                .map(|reply| sender.check(reply).is_ok())
        };
        assert_eq!((sender.next_probe(), takes(&sender)), (ids(3, 0), [true, true, false, false, false]));
        sender.learn(ids(3, 7));
        assert_eq!((sender.next_probe(), takes(&sender)), (ids(3, 7), [true, false, false, false, false]));
        assert_eq!((sender.next_probe(), takes(&sender)), (ids(3, 0), [true, true, false, false, false]));
    }
}
