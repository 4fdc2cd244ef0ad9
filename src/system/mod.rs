//! The device that the agent runs on: its name, platform and clock, the configured users, and its interfaces.
//!
//! Nothing here changes the host. `docs/system.md` is the manual.

mod component;
mod host;
mod interfaces;
mod passwords;
mod users;

use std::sync::Arc;

pub(crate) use component::System;
use interfaces::Interfaces;

use crate::auth::Users;
use crate::datastore::Component;
use crate::yang::{Error, ImplementedModule, Node, Schema, model};

pub(crate) const MODULES: &[ImplementedModule] = &[
    model::iana_crypt_hash::MODULE,
    model::ietf_system::MODULE,
    model::ippmd_system_deviations::MODULE,
    model::iana_if_type::MODULE,
    model::ietf_interfaces::MODULE,
    model::ietf_ip::MODULE,
    model::ippmd_interfaces_deviations::MODULE,
];

/// `end_sessions` is to end those of the users who have been removed.
pub(crate) fn components(
    schema: &Schema,
    users: Arc<Users>,
    end_sessions: Box<dyn Fn() + Send + Sync>,
) -> Vec<Arc<dyn Component>> {
    let mut components: Vec<Arc<dyn Component>> = Vec::new();
    if has_system(schema) {
        components.push(Arc::new(System::new(users, end_sessions)));
    }
    if has_interfaces(schema) {
        components.push(Arc::new(Interfaces));
    }
    components
}

/// Finds what would be refused of a valid configuration, on any machine.
pub(crate) fn check(schema: &Schema, configuration: &Node) -> Result<(), Error> {
    if has_system(schema) {
        users::check(configuration)?;
    }
    if has_interfaces(schema) {
        interfaces::check_change(&Node::empty(&schema.root), configuration)?;
    }
    Ok(())
}

/// False if a vendor has taken the module over, as for [`has_interfaces`].
fn has_system(schema: &Schema) -> bool {
    schema.module(model::ippmd_system_deviations::MODULE.name).is_some()
}

fn has_interfaces(schema: &Schema) -> bool {
    schema.module(model::ippmd_interfaces_deviations::MODULE.name).is_some()
}
