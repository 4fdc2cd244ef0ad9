//! The limits of the program's way to find a flow: one hash look-up for each *shape*, which is a choice of
//! prefix lengths and of fields that are compared exactly, and then a short search.

use foldhash::{HashMap, HashSet};

use super::layout::{self, Fields, MAX_ALIKE, MAX_SHAPES};
use crate::marking::flow::{Direction, Flow};
use crate::sys::scope::Scope;

/// Finds, without a kernel, whether flows would fit.
#[derive(Default)]
pub(in crate::marking) struct Shapes<'a> {
    masks: HashSet<Fields>,
    alike: HashMap<(&'a Scope, Direction, Fields, Fields), usize>,
}

impl<'a> Shapes<'a> {
    pub fn count(&mut self, flow: &'a Flow) -> Result<(), String> {
        let (mask, values) = layout::exact(&flow.selector);
        self.masks.insert(mask);
        let alike = self.alike.entry((&flow.scope, flow.direction, mask, values)).or_default();
        *alike += 1;
        if *alike > MAX_ALIKE {
            return Err(too_many_alike());
        }
        if self.masks.len() > MAX_SHAPES { Err(too_many_shapes()) } else { Ok(()) }
    }
}

pub(super) fn too_many_shapes() -> String {
    format!(
        "flows may have at most {MAX_SHAPES} different combinations of prefix lengths and compared fields"
    )
}

pub(super) fn too_many_alike() -> String {
    format!("at most {MAX_ALIKE} flows may differ only in port ranges, DSCP or VLAN priority")
}
