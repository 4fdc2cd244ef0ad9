//! The measurement systems that this build has.

use std::sync::Arc;

use super::{Error, Extensions, Settings};
use crate::alarms::{self, Alarms};
use crate::datastore::{Component, Datastore};
use crate::engine::Engine;
use crate::results::{self, Results};
use crate::yang::{self, ImplementedModule, Node, Schema};

pub(super) struct Systems {
    pub components: Vec<Arc<dyn Component>>,
    pub engine: Arc<Engine>,
    pub results: Arc<Results>,
    pub alarms: Arc<Alarms>,
    #[cfg(feature = "lmap")]
    pub channels: crate::lmap::Channels,
}

pub(super) fn modules() -> Vec<ImplementedModule> {
    let all: &[&[ImplementedModule]] = &[
        alarms::MODULES,
        results::MODULES,
        #[cfg(feature = "backup")]
        crate::backup::MODULES,
        #[cfg(feature = "stamp")]
        crate::stamp::MODULES,
        #[cfg(feature = "twamp")]
        crate::twamp::MODULES,
        #[cfg(feature = "checks")]
        crate::checks::MODULES,
        #[cfg(feature = "lmap")]
        crate::lmap::MODULES,
        #[cfg(feature = "marking")]
        crate::marking::MODULES,
        #[cfg(feature = "trace")]
        crate::trace::MODULES,
        #[cfg(feature = "system")]
        crate::system::MODULES,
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
    settings.clock.apply();
    let engine = Arc::new(Engine::start(&settings.engine, panic_monitor)?);
    let alarms = Alarms::open(&settings.state_dir, datastore.schema.clone(), datastore.notifier.clone());
    let results = Arc::new(Results::start(
        &settings.history,
        &settings.state_dir,
        datastore,
        alarms.clone(),
        std::mem::take(&mut extensions.observers),
        cfg_select! { feature = "prometheus" => settings.prometheus.delay_bounds(), _ => Vec::new() },
    )?);
    #[cfg(any(feature = "checks", feature = "trace"))]
    let targets = Arc::new(crate::net::Targets::new(settings.targets.clone(), settings.resolver.clone()));
    #[cfg(feature = "lmap")]
    let channels;
    let components: Vec<Arc<dyn Component>> = vec![
        alarms.clone(),
        results.clone(),
        #[cfg(feature = "stamp")]
        Arc::new(crate::stamp::Stamp::start(engine.clone(), results.clone(), extensions.inherited.take())?),
        #[cfg(feature = "twamp")]
        Arc::new(crate::twamp::Twamp::start(engine.clone(), results.clone(), datastore.notifier.clone())?),
        #[cfg(feature = "checks")]
        Arc::new(crate::checks::Checks::new(engine.clone(), results.clone(), targets.clone(), panic_monitor)),
        #[cfg(feature = "marking")]
        Arc::new(crate::marking::Marking::start(
            results.clone(),
            Box::new(settings.marking_peers.clone()),
            panic_monitor,
        )?),
        #[cfg(feature = "lmap")]
        {
            let lmap = crate::lmap::Lmap::start(
                &settings.lmap,
                &settings.state_dir,
                [super::tasks::all(&engine, &settings.lmap), std::mem::take(&mut extensions.tasks)].concat(),
                datastore.notifier.clone(),
                alarms.clone(),
                results.clone(),
                panic_monitor,
            )?;
            channels = lmap.channels.clone();
            Arc::new(lmap)
        },
        #[cfg(feature = "trace")]
        Arc::new(crate::trace::Traces::new(results.clone(), targets.clone(), panic_monitor)),
    ];
    Ok(Systems {
        components,
        engine,
        results,
        alarms,
        #[cfg(feature = "lmap")]
        channels,
    })
}

/// Finds what a system would refuse of a valid configuration, on any machine.
pub(super) fn check(schema: &Schema, configuration: &Node) -> Result<(), yang::Error> {
    type Check = fn(&Node) -> Result<(), yang::Error>;
    let checks: &[Check] = &[
        alarms::check,
        results::check,
        #[cfg(feature = "stamp")]
        crate::stamp::check,
        #[cfg(feature = "twamp")]
        crate::twamp::check,
        #[cfg(feature = "checks")]
        crate::checks::check,
        #[cfg(feature = "lmap")]
        crate::lmap::check,
        #[cfg(feature = "marking")]
        crate::marking::check,
    ];
    crate::subscriptions::check(schema, configuration)?;
    #[cfg(feature = "system")]
    crate::system::check(schema, configuration)?;
    #[cfg(feature = "udp-notif")]
    {
        let subtrees = [alarms::NOTIFIABLE, results::NOTIFIABLE].concat();
        crate::udp_notif::check(
            schema,
            &crate::datastore::Notifiable::new(schema, subtrees.into_iter()),
            configuration,
        )?;
    }
    checks.iter().try_for_each(|check| check(configuration))
}
