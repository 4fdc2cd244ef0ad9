//! The hooks that are in use. Each lives as long as a flow uses it, and the program as long as a hook does.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::flow::{Direction, Flow};
use super::kernel::{Hook, Kernel};
use crate::sys::scope::{ScopeError, ScopeId};
use crate::time::Nanos;

#[derive(Default)]
pub(super) struct Hooks {
    /// By namespace and interface.
    hooks: HashMap<(u32, u32, Direction), Weak<Hook>>,
    kernel: Weak<Mutex<Kernel>>,
}

/// Where a flow runs.
#[derive(Clone)]
pub(super) struct Placement {
    pub hook: Arc<Hook>,
    /// What the flow's scope resolved to.
    pub scope: ScopeId,
}

/// Each with its reason.
pub(super) enum Unplaced {
    /// The interface or the instance may yet appear.
    Missing(String),
    Refused(String),
}

impl Hooks {
    pub fn kernel(&self) -> Option<Arc<Mutex<Kernel>>> {
        self.kernel.upgrade()
    }

    /// `clock_offset` is for the program, if it has to be loaded.
    pub fn place(&mut self, flow: &Flow, clock_offset: Nanos) -> Result<Placement, Unplaced> {
        let resolved = flow.scope.resolve()?;
        let scope = resolved.id;
        let index = scope.interface;
        if index == 0 {
            let name = flow.scope.interface.as_deref().unwrap_or_default();
            let reason =
                format!("{name} is a VRF, whose packets do not pass its hooks; name an interface in it");
            return Err(Unplaced::Refused(reason));
        }
        let key = (scope.network.namespace, index, flow.direction);
        if let Some(hook) = self.hooks.get(&key).and_then(Weak::upgrade).filter(|hook| hook.is_attached()) {
            return Ok(Placement { hook, scope });
        }
        let kernel = match self.kernel() {
            Some(kernel) => kernel,
            None => Arc::new(Mutex::new(Kernel::load(clock_offset).map_err(Unplaced::Refused)?)),
        };
        self.kernel = Arc::downgrade(&kernel);
        let hook = Hook::attach(kernel, &resolved, index, flow.direction).map_err(Unplaced::Refused)?;
        let hook = Arc::new(hook);
        self.hooks.retain(|_, hook| hook.strong_count() > 0);
        self.hooks.insert(key, Arc::downgrade(&hook));
        Ok(Placement { hook, scope })
    }
}

impl Unplaced {
    pub fn into_reason(self) -> String {
        let (Self::Missing(reason) | Self::Refused(reason)) = self;
        reason
    }
}

impl From<ScopeError> for Unplaced {
    fn from(error: ScopeError) -> Self {
        match error {
            ScopeError::NoInterface(name, instance) => {
                Self::Missing(format!("there is no interface {name}{}", instance.suffix()))
            }
            error if error.is_missing() => Self::Missing(error.to_string()),
            error => Self::Refused(error.to_string()),
        }
    }
}
