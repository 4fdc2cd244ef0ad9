//! The measurement systems that this build has.

use std::sync::Arc;

use super::{Error, Extensions, Settings};
use crate::datastore::{Component, Datastore};
use crate::engine::Engine;
use crate::results::Recorder;
use crate::yang::{self, Implement, Node};

pub(super) struct Systems {
    pub components: Vec<Arc<dyn Component>>,
    pub engine: Arc<Engine>,
    pub recorder: Arc<Recorder>,
}

pub(super) fn modules() -> Vec<Implement> {
    let all: &[&[Implement]] = &[
        #[cfg(feature = "stamp")]
        crate::stamp::MODULES,
        #[cfg(feature = "twamp")]
        crate::twamp::MODULES,
        #[cfg(feature = "lmap")]
        crate::lmap::MODULES,
        #[cfg(feature = "marking")]
        crate::marking::MODULES,
    ];
    all.concat()
}

/// They run nothing until the datastore hands them a configuration, and are stopped last one first.
pub(super) fn start(
    settings: &Settings,
    datastore: &Datastore,
    extensions: &mut Extensions,
) -> Result<Systems, Error> {
    let panic_monitor = &datastore.panic_monitor;
    let engine = Arc::new(Engine::start(&settings.engine, panic_monitor)?);
    let recorder = Arc::new(Recorder::start(
        &settings.history,
        &settings.state_dir,
        std::mem::take(&mut extensions.observers),
        panic_monitor,
    )?);
    let components: Vec<Arc<dyn Component>> = vec![
        #[cfg(feature = "stamp")]
        Arc::new(crate::stamp::Stamp::start(engine.clone(), recorder.clone(), datastore.notifier.clone())?),
        #[cfg(feature = "twamp")]
        Arc::new(crate::twamp::Twamp::start(engine.clone(), recorder.clone(), datastore.notifier.clone())?),
        #[cfg(feature = "marking")]
        Arc::new(crate::marking::Marking::start(
            &settings.history,
            &settings.state_dir,
            Box::new(settings.marking_peers.clone()),
            datastore.notifier.clone(),
            panic_monitor,
        )?),
        #[cfg(feature = "lmap")]
        Arc::new(crate::lmap::Lmap::start(
            &settings.lmap,
            &settings.state_dir,
            [super::tasks::all(&engine, &settings.lmap), std::mem::take(&mut extensions.tasks)].concat(),
            datastore.notifier.clone(),
            panic_monitor,
        )?),
    ];
    Ok(Systems { components, engine, recorder })
}

/// Finds what a system would refuse of a valid configuration, on any machine.
pub(super) fn check(configuration: &Node) -> Result<(), yang::Error> {
    type Check = fn(&Node) -> Result<(), yang::Error>;
    let checks: &[Check] = &[
        crate::netconf::check,
        #[cfg(feature = "stamp")]
        crate::stamp::check,
        #[cfg(feature = "twamp")]
        crate::twamp::check,
        #[cfg(feature = "lmap")]
        crate::lmap::check,
        #[cfg(feature = "marking")]
        crate::marking::check,
    ];
    checks.iter().try_for_each(|check| check(configuration))
}
