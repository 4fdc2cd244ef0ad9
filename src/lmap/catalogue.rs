//! The tasks that this agent can run, and which of them a configured task means.

use std::sync::Arc;

use super::config::TaskConfig;
use super::program::Program;
use super::record::sanitize_functions;
use super::reporter::{self, Channels, Reporter};
use super::task::{Capability, Function, Task};
use super::{Error, Settings};

pub(super) struct Catalogue(pub Vec<(Capability, Arc<dyn Task>)>);

impl Catalogue {
    pub fn new(
        settings: &Settings,
        channels: Channels,
        mut tasks: Vec<Arc<dyn Task>>,
    ) -> Result<Self, Error> {
        tasks.push(Arc::new(Reporter { channels }));
        for (name, program) in &settings.programs {
            let program = Program::new(name, program.clone());
            tasks.push(Arc::new(
                program.map_err(|problem| Error::Setting { name: format!("programs.{name}"), problem })?,
            ));
        }
        let mut all: Vec<(Capability, _)> = Vec::new();
        for task in tasks {
            let mut capability = task.capability();
            if capability.name.is_empty() || all.iter().any(|(other, _)| other.name == capability.name) {
                return Err(Error::TaskName(capability.name));
            }
            sanitize_functions(&mut capability.functions);
            all.push((capability, task));
        }
        Ok(Self(all))
    }

    /// By its `program`, or else the first that offers all its functions in their roles.
    pub fn resolve(&self, config: &TaskConfig) -> Result<&(Capability, Arc<dyn Task>), String> {
        let offers = |capability: &Capability, wanted: &Function| {
            let same = capability.functions.iter().find(|offered| offered.uri == wanted.uri);
            same.is_some_and(|offered| wanted.roles.iter().all(|role| offered.roles.contains(role)))
        };
        let mut all = self.0.iter();
        match &config.program {
            Some(program) => all
                .find(|(capability, _)| capability.name == *program)
                .ok_or_else(|| format!("the program {program:?} is not among the capabilities")),
            None if config.functions.is_empty() => {
                Err("the task has neither a program nor a function".into())
            }
            None => all
                .find(|(capability, _)| config.functions.iter().all(|wanted| offers(capability, wanted)))
                .ok_or_else(|| "no one capability offers all the task's functions in their roles".into()),
        }
    }

    pub fn is_reporter(&self, config: &TaskConfig) -> bool {
        self.resolve(config).is_ok_and(|(capability, _)| capability.name == reporter::NAME)
    }
}
