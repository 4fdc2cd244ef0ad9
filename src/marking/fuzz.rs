//! The fuzz target for the blocks that a peer sends.

use super::remote::{PeerEvent, read};
use super::{Pairing, Side};
use crate::yang::xml::Element;

pub(crate) fn block(text: &str) {
    let Ok(Ok(PeerEvent::Block(_, block))) = Element::parse(text).as_ref().map(read) else { return };
    let mut pairing = Pairing::default();
    let mut other = block.clone();
    other.cells.reverse();
    other.cells.iter_mut().for_each(|cell| (cell.packets, cell.mean_time) = (cell.bytes, cell.first_time));
    pairing.add(Side::Upstream, *block);
    assert_eq!(pairing.add(Side::Downstream, *other).len(), 1);
}
