//! The `unique` statements of ietf-stamp, which hold only within a network instance and a member link.
//!
//! A deviation could add those leaves to the statements, but pyang refuses one that names leaves of two modules.

use std::collections::{HashMap, HashSet};

use super::role::RoleChange;
use crate::yang::typed::{Definition, Reader};
use crate::yang::{Error, Tag};

pub(super) const OF_SENDER: &[&str] = &[
    "sender-ip",
    "sender-udp-port",
    "reflector-ip",
    "reflector-udp-port",
    "dscp-value",
    "network-instance",
    "member-link",
];
pub(super) const OF_REFLECTOR: &[&str] =
    &["sender-ip", "sender-udp-port", "reflector-ip", "reflector-udp-port", "network-instance"];

/// Which session of a role has each combination of values.
#[derive(Default)]
pub(super) struct Combinations(HashMap<Box<str>, u32>);

pub(super) struct Plan {
    freed: HashSet<Box<str>>,
    taken: HashMap<Box<str>, u32>,
}

impl Combinations {
    pub fn prepare<S: Definition>(&self, role: &RoleChange<'_, S>, leaves: &[&str]) -> Result<Plan, Error> {
        let combination = |session: Reader<'_, S>| {
            let node = session.to_node();
            let values: Option<Vec<_>> = leaves.iter().map(|leaf| node.value_or_default(leaf)).collect();
            // No YANG string has a NUL.
            Some(values?.join("\0").into_boxed_str())
        };
        let changed = role.changed_sessions();
        let freed = changed.iter().filter_map(|&(_, before, _)| combination(before?)).collect();
        let mut plan = Plan { freed, taken: HashMap::new() };
        for (id, _, after) in changed {
            let Some((session, values)) = after.and_then(|it| Some((it, combination(it)?))) else { continue };
            let untouched = self.0.get(&values).copied().filter(|_| !plan.freed.contains(&values));
            if let Some(other) = untouched.or(plan.taken.insert(values, id)) {
                let message =
                    format!("sessions {other} and {id} must differ in one of: {}", leaves.join(", "));
                let error = Error::new(Tag::OperationFailed, message).app_tag("data-not-unique");
                role.refuse_unless_forced::<()>(session, Err(error)).map(drop)?;
            }
        }
        Ok(plan)
    }

    pub fn apply(&mut self, Plan { freed, taken }: Plan) {
        for values in &freed {
            self.0.remove(values);
        }
        self.0.extend(taken);
    }
}
