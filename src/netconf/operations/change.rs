//! The operations that change a datastore, or try whether they could.

use super::invalid;
use crate::datastore::{Confirmation, EditOptions, Source, Store};
use crate::netconf::reply::Failure;
use crate::netconf::request::{Parameters, missing};
use crate::netconf::session::Session;
use crate::yang::xml::{self, Element};
use crate::yang::{Edit, Error, Faults, Layer, Operation, Tag};

impl Session {
    /// Every edit is validated and is applied whole or not at all, unless it asks to continue on error.
    pub(super) fn edit(&self, mut parameters: Parameters) -> Result<(), Failure> {
        let is_nmda = parameters.name() == "edit-data";
        let target = self.store(&parameters, if is_nmda { "datastore" } else { "target" })?;
        let config = parameters.take("config").ok_or_else(|| missing("config"))?;
        let asks = |option, value| !is_nmda && parameters.input.text(option) == Some(value);
        let default = match parameters.input.text("default-operation") {
            Some("replace") => Operation::Replace,
            Some("none") => Operation::None,
            _ => Operation::Merge,
        };
        let options = EditOptions { default, test_only: asks("test-option", "test-only") };
        // What a replacement leaves out is deleted.
        let continues = asks("error-option", "continue-on-error") && default != Operation::Replace;
        let mut faults = if continues { Faults::collect() } else { Faults::stop() };
        let edit = self.read_config(config, &mut faults);
        let outcome =
            edit.and_then(|edit| self.datastore.edit(&self.client, target, &edit, options, &mut faults));
        let errors: Vec<_> = faults.into_errors().into_iter().chain(outcome.err()).collect();
        if errors.is_empty() { Ok(()) } else { Err(Failure::Refused(errors)) }
    }

    /// RFC 6243, Section 4.5.1: `with-defaults` has no effect when the target is a datastore.
    pub(super) fn copy_config(&self, mut parameters: Parameters) -> Result<(), Error> {
        let target = self.store(&parameters, "target")?;
        match parameters.take("config") {
            Some(config) => {
                let edit = self.read_config(config, &mut Faults::stop())?;
                self.datastore.edit(&self.client, target, &edit, EditOptions::REPLACE, &mut Faults::stop())
            }
            None => self.datastore.copy(&self.client, self.store(&parameters, "source")?, target),
        }
    }

    pub(super) fn validate(&self, mut parameters: Parameters) -> Result<(), Error> {
        if let Some(config) = parameters.take("config") {
            return self.datastore.validate_whole(&self.read_config(config, &mut Faults::stop())?);
        }
        match self.source(&parameters, "source")? {
            Source::Config(store) => self.datastore.validate(&self.client, store),
            Source::Intended => self.datastore.validate(&self.client, Store::Running),
            _ => Err(invalid("only a configuration datastore can be validated")),
        }
    }

    pub(super) fn commit(&self, parameters: &Parameters) -> Result<(), Error> {
        let input = &parameters.input;
        let confirmation = match input.child("confirmed") {
            Some(_) => Some(Confirmation {
                timeout_seconds: parameters.require("confirm-timeout")?,
                persist: input.get("persist"),
            }),
            // The client counts on a way back that it would not have.
            None if input.child("confirm-timeout").or(input.child("persist")).is_some() => {
                return Err(missing("confirmed"));
            }
            None => None,
        };
        self.datastore.commit(&self.client, confirmation, input.text("persist-id"))
    }

    pub(super) fn store(&self, parameters: &Parameters, name: &str) -> Result<Store, Error> {
        match self.source(parameters, name)? {
            Source::Config(store) => Ok(store),
            _ => Err(invalid("this datastore cannot be written or locked; use running or candidate")),
        }
    }

    fn read_config(&self, config: Element, faults: &mut Faults) -> Result<Edit, Error> {
        if !xml::is_blank(&config.text) {
            return Err(Error::element(Tag::BadElement, "config", "<config> holds elements, not text")
                .layer(Layer::Protocol));
        }
        if config.attributes.iter().any(|attribute| attribute.name == "operation") {
            let message = "<config> takes no operation; use default-operation";
            return Err(Error::attribute(Tag::UnknownAttribute, "operation", "config", message)
                .layer(Layer::Protocol));
        }
        Edit::read(&self.datastore.schema, &config.children, faults)
    }
}
