//! What a host program adds to the agent.

use std::sync::Arc;

use crate::auth::Authenticator;
use crate::datastore::Component;
use crate::results::{Observer, Results};
use crate::yang::Schema;

#[derive(Default)]
pub(crate) struct Extensions {
    pub authenticator: Option<Arc<dyn Authenticator>>,
    /// The texts of further modules.
    pub yang: Vec<String>,
    pub components: Vec<MakeComponent>,
    #[cfg(feature = "lmap")]
    pub tasks: Vec<Arc<dyn crate::lmap::Task>>,
    pub observers: Vec<Observer>,
    /// Present if the agent may use systemd's file descriptor store.
    pub inherited: Option<crate::sys::fd_store::Inherited>,
}

type MakeComponent = Box<dyn FnOnce(&Arc<Schema>, &Arc<Results>) -> Arc<dyn Component> + Send>;
