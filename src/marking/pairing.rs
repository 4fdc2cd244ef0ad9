//! Brings together the blocks of two points, which arrive apart.

use std::collections::VecDeque;

use super::block::{Block, Doubt};
use super::join::Outcome;
use super::names::named;
use crate::time::Nanos;

/// How many of one point's blocks wait for the other's, as while a peer is out of reach.
const MAX_WAITING: usize = 256;

named!(Side { Upstream = "upstream", Downstream = "downstream", });

#[derive(Default)]
pub(crate) struct Pairing {
    /// For each side, in the order of arrival.
    waiting: [VecDeque<Block>; 2],
    /// For each side, that of its latest block.
    periods: [Option<Nanos>; 2],
    latest: Option<Outcome>,
}

impl Pairing {
    /// Returns the outcomes that this block settles, oldest first.
    pub fn add(&mut self, side: Side, block: Block) -> Vec<Outcome> {
        self.periods[side as usize] = Some(block.period);
        let [up, down] = &mut self.waiting;
        let (own, other, missing) = match side {
            Side::Upstream => (up, down, [Doubt::NoDownstream, Doubt::NoUpstream]),
            Side::Downstream => (down, up, [Doubt::NoUpstream, Doubt::NoDownstream]),
        };
        // Each point reports in order, so what the other has from before this block will find no partner.
        let passed = other.iter().take_while(|waiting| waiting.start() < block.start()).count();
        let partner = other.iter().position(|waiting| waiting.start() == block.start());
        let given_up =
            if partner.is_some() { own.len() } else { (own.len() + 1).saturating_sub(MAX_WAITING) };
        let own_alone = own.drain(..given_up).map(|block| Outcome::one_sided(&block, missing[0]));
        let others_alone =
            other.drain(..partner.unwrap_or(passed)).map(|block| Outcome::one_sided(&block, missing[1]));
        let mut outcomes: Vec<_> = own_alone.chain(others_alone).collect();
        outcomes.sort_by_key(|outcome| outcome.start);

        match other.pop_front_if(|_| partner.is_some()) {
            Some(partner) => {
                let (up, down) = if side == Side::Upstream { (&block, &partner) } else { (&partner, &block) };
                let outcome = Outcome::join(up, down, self.latest.as_ref());
                self.latest = Some(outcome.clone());
                outcomes.push(outcome);
            }
            None => own.push_back(block),
        }
        outcomes
    }

    /// The side that two or more blocks of the other wait for, unless that is because their periods differ.
    pub fn silent_side(&self) -> Option<Side> {
        if matches!(self.periods, [Some(up), Some(down)] if up != down) {
            return None;
        }
        let [up, down] = self.waiting.each_ref().map(|blocks| blocks.len() >= 2);
        up.then_some(Side::Downstream).or(down.then_some(Side::Upstream))
    }
}
