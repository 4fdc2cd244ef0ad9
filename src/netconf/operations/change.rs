//! The operations that change a datastore, or try whether they could.

use super::read::defaults;
use super::url::Content;
use super::{chosen, invalid};
use crate::datastore::{Client, Confirmation, EditOptions, Parameters, Source, Store, missing};
use crate::netconf::reply::Failure;
use crate::netconf::session::Session;
use crate::yang::model::ietf_netconf::edit_config::{self, ErrorOption, TestOption};
use crate::yang::model::ietf_netconf::{commit, copy_config, lock, unlock, validate};
use crate::yang::model::ietf_netconf_nmda::edit_data;
use crate::yang::model::ippmd_commits::groupings::comment;
use crate::yang::xml::{self, Element};
use crate::yang::{Edit, Error, Faults, Layer, Operation, Tag, cost};

impl Session {
    pub(super) fn edit_config(
        &self,
        input: edit_config::Reader<'_>,
        mut parameters: Parameters,
    ) -> Result<(), Failure> {
        let target =
            chosen(edit_config::TARGET, input.target().running(), input.target().candidate(), false)?;
        let default = match input.default_operation() {
            edit_config::DefaultOperation::Merge => Operation::Merge,
            edit_config::DefaultOperation::Replace => Operation::Replace,
            edit_config::DefaultOperation::None => Operation::None,
        };
        let options = EditOptions { default, test_only: input.test_option() == TestOption::TestOnly };
        // What a replacement leaves out is deleted.
        let continues = input.error_option() == ErrorOption::ContinueOnError && default != Operation::Replace;
        let client = &self.commenting(target, input.as_comment())?;
        let faults = if continues { Faults::collect() } else { Faults::stop() };
        if let Some(url) = input.url() {
            return self.edit_from_url(client, target, url, options, faults);
        }
        let config = parameters.take(edit_config::CONFIG).ok_or_else(|| missing(edit_config::CONFIG))?;
        self.edit(client, target, config, options, faults)
    }

    pub(super) fn edit_data(
        &self,
        input: edit_data::Reader<'_>,
        mut parameters: Parameters,
    ) -> Result<(), Failure> {
        let target = self.store(input.datastore())?;
        let default = match input.default_operation() {
            edit_data::DefaultOperation::Merge => Operation::Merge,
            edit_data::DefaultOperation::Replace => Operation::Replace,
            edit_data::DefaultOperation::None => Operation::None,
        };
        let client = &self.commenting(target, input.as_comment())?;
        let options = EditOptions { default, test_only: false };
        if let Some(url) = input.url() {
            return self.edit_from_url(client, target, url, options, Faults::stop());
        }
        let config = parameters.take(edit_data::CONFIG).ok_or_else(|| missing(edit_data::CONFIG))?;
        self.edit(client, target, config, options, Faults::stop())
    }

    /// Every edit is validated and is applied whole or not at all, unless it asks to continue on error.
    fn edit(
        &self,
        client: &Client,
        target: Store,
        config: Element,
        options: EditOptions,
        mut faults: Faults,
    ) -> Result<(), Failure> {
        let edit = self.read_config(config, &mut faults);
        let outcome = edit.and_then(|edit| self.datastore.edit(client, target, edit, options, &mut faults));
        let errors: Vec<_> = faults.into_errors().into_iter().chain(outcome.err()).collect();
        if errors.is_empty() { Ok(()) } else { Err(Failure::Refused(errors)) }
    }

    /// RFC 6243, Section 4.5.1: `with-defaults` has no effect when the target is a datastore.
    pub(super) fn copy_config(
        &self,
        input: copy_config::Reader<'_>,
        mut parameters: Parameters,
    ) -> Result<(), Failure> {
        let (source, target) = (input.source(), input.target());
        let content = match (parameters.take(copy_config::source::CONFIG), source.url()) {
            (Some(config), _) => Content::Inline(self.read_config(config, &mut Faults::stop())?),
            (None, Some(url)) => Content::Url(url),
            (None, None) => Content::Datastore(chosen(
                copy_config::SOURCE,
                source.running(),
                source.candidate(),
                source.startup(),
            )?),
        };
        if let Some(url) = target.url() {
            if input.as_comment().comment().is_some() {
                return Err(invalid("only a change of running has a comment").into());
            }
            return Ok(self.copy_to_url(content, url, defaults(input.as_with_defaults_parameters()))?);
        }
        let target = chosen(copy_config::TARGET, target.running(), target.candidate(), target.startup())?;
        let client = &self.commenting(target, input.as_comment())?;
        let (options, mut faults) = (EditOptions::REPLACE, Faults::stop());
        match content {
            Content::Inline(edit) => Ok(self.datastore.edit(client, target, edit, options, &mut faults)?),
            Content::Url(url) => self.edit_from_url(client, target, url, options, faults),
            Content::Datastore(source) => Ok(self.datastore.copy(client, source, target)?),
        }
    }

    pub(super) fn validate(
        &self,
        input: validate::Reader<'_>,
        mut parameters: Parameters,
    ) -> Result<(), Error> {
        if let Some(config) = parameters.take(validate::source::CONFIG) {
            return self.datastore.validate_whole(&self.read_config(config, &mut Faults::stop())?);
        }
        let given = input.source();
        if let Some(url) = given.url() {
            return self.validate_url(url);
        }
        let source = match given.datastore() {
            Some(identity) => self.source(identity)?,
            None => {
                Source::Config(chosen(validate::SOURCE, given.running(), given.candidate(), given.startup())?)
            }
        };
        match source {
            Source::Config(_) | Source::Intended | Source::FactoryDefault => {
                self.datastore.validate(&self.client, source)
            }
            _ => Err(invalid("only a configuration datastore can be validated")),
        }
    }

    pub(super) fn commit(&self, input: commit::Reader<'_>) -> Result<(), Error> {
        // The client counts on a way back that it would not have.
        if !input.confirmed() && (input.has_confirm_timeout() || input.persist().is_some()) {
            return Err(missing(commit::CONFIRMED));
        }
        let confirmation = input.confirmed().then(|| Confirmation {
            timeout_seconds: input.confirm_timeout(),
            persist: input.persist().map(String::from),
        });
        self.datastore.commit(
            &self.commenting(Store::Running, input.as_comment())?,
            confirmation,
            input.persist_id(),
        )
    }

    pub(super) fn lock(&self, input: lock::Reader<'_>) -> Result<(), Error> {
        let target = input.target();
        let store = match target.datastore() {
            Some(identity) => self.store(identity)?,
            None => chosen(lock::TARGET, target.running(), target.candidate(), target.startup())?,
        };
        self.datastore.lock(&self.client, store)
    }

    pub(super) fn unlock(&self, input: unlock::Reader<'_>) -> Result<(), Error> {
        let target = input.target();
        let store = match target.datastore() {
            Some(identity) => self.store(identity)?,
            None => chosen(unlock::TARGET, target.running(), target.candidate(), target.startup())?,
        };
        self.datastore.unlock(&self.client, store)
    }

    /// The client, with the comment that it gives for a change of `target`.
    fn commenting(&self, target: Store, input: comment::Reader<'_>) -> Result<Client, Error> {
        if input.comment().is_some() && target != Store::Running {
            return Err(invalid(
                "only a change of running has a comment; for the candidate, give it to <commit>",
            ));
        }
        Ok(self.client.with_comment(input.comment()))
    }

    fn store(&self, identity: &str) -> Result<Store, Error> {
        match self.source(identity)? {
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
        let edit = Edit::read(&self.datastore.schema, &config.children, faults)?;
        drop(config);
        self.wire.memory().grow_to(cost::of_edit(&edit))?;
        Ok(edit)
    }
}
