//! The measurement protocols of this build, as tasks for LMAP.

#[cfg(any(feature = "stamp", feature = "twamp"))]
mod figures;
#[cfg(feature = "metrics")]
mod metrics;
#[cfg(any(feature = "stamp", feature = "twamp"))]
mod options;
#[cfg(feature = "stamp")]
mod stamp;
#[cfg(feature = "twamp")]
mod twamp;

use std::sync::Arc;

use crate::engine::Engine;
use crate::lmap::{self, Task};

#[cfg_attr(not(any(feature = "stamp", feature = "twamp")), expect(unused_variables))]
pub(super) fn all(engine: &Arc<Engine>, settings: &lmap::Settings) -> Vec<Arc<dyn Task>> {
    let protocols: Vec<Arc<dyn Task>> = vec![
        #[cfg(feature = "stamp")]
        Arc::new(stamp::Stamp { engine: engine.clone(), keys: settings.keys.clone() }),
        #[cfg(feature = "twamp")]
        Arc::new(twamp::Twamp { engine: engine.clone(), keys: settings.keys.clone() }),
    ];
    [
        protocols,
        #[cfg(feature = "metrics")]
        metrics::all(engine, settings),
    ]
    .concat()
}
