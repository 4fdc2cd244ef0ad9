//! The operations whose source or target is a file (RFC 6241, Section 8.8).

use tracing::info;

use super::invalid;
use crate::datastore::{Client, Defaults, EditOptions, Query, Source, Store};
use crate::netconf::reply::Failure;
use crate::netconf::session::Session;
use crate::netconf::url_folder::{Changing, Name, UrlFolder};
use crate::yang::model::ietf_netconf;
use crate::yang::{Edit, Error, Faults, Step, Tag, XmlWriter, cost, file, xml};

/// How much is gathered before it is written.
const PART_BYTES: usize = 32 << 10;

/// What is copied to a file.
pub(super) enum Content<'a> {
    Datastore(Store),
    Inline(Edit),
    Url(&'a str),
}

impl Session {
    pub(super) fn edit_from_url(
        &self,
        client: &Client,
        target: Store,
        url: &str,
        options: EditOptions,
        mut faults: Faults,
    ) -> Result<(), Failure> {
        let name = self.url_folder()?.name(url)?;
        let edit = self.read_file(&name, &mut faults)?;
        let refusal = self.datastore.edit(client, target, edit, options, &mut faults).err();
        let errors: Vec<_> =
            faults.into_errors().into_iter().chain(refusal).map(|it| conceal(it, &name)).collect();
        if errors.is_empty() { Ok(()) } else { Err(Failure::Refused(errors)) }
    }

    pub(super) fn validate_url(&self, url: &str) -> Result<(), Error> {
        let name = self.url_folder()?.name(url)?;
        let configuration = self.read_file(&name, &mut Faults::stop())?;
        self.datastore.validate_whole(&configuration).map_err(|error| conceal(error, &name))
    }

    pub(super) fn copy_to_url(
        &self,
        content: Content<'_>,
        url: &str,
        defaults: Defaults,
    ) -> Result<(), Error> {
        let Self { datastore, client, .. } = self;
        let folder = self.url_folder()?;
        let name = folder.name(url)?;
        let tree = match &content {
            Content::Datastore(_) => None,
            Content::Inline(configuration) => Some(datastore.admit_to_file(client, configuration)?),
            Content::Url(source) => {
                let source = folder.name(source)?;
                if source == name {
                    return Err(invalid("the source and the target are the same file"));
                }
                let configuration = self.read_file(&source, &mut Faults::stop())?;
                let tree = datastore.admit_from_file(client, &configuration, self.wire.memory());
                Some(tree.map_err(|error| conceal(error, &source))?)
            }
        };
        self.claim_file(&name)?.write(&name, &mut |draft| {
            let mut writer = XmlWriter::new(&datastore.schema);
            writer.out = format!("<config xmlns=\"{}\">", xml::NETCONF);
            writer.indents = true;
            let mut drain = |writer: &mut XmlWriter<'_>| {
                if writer.out.len() < PART_BYTES { Ok(()) } else { draft.append(&mut writer.out) }
            };
            if let Content::Datastore(store) = content {
                let query = Query { defaults, ..Query::default() };
                datastore.read(client, Source::Config(store), &query, &mut writer, &mut drain)?;
            } else if let Some(tree) = &tree {
                datastore.write_with(tree, defaults, &mut writer, &mut drain)?;
            }
            writer.break_line(0);
            draft.append(&mut (writer.out + "</config>\n"))
        })?;
        info!(user = ?client.user, file = ?name.as_str(), "saved a configuration");
        Ok(())
    }

    pub(super) fn delete_url(&self, url: &str) -> Result<(), Error> {
        let name = self.url_folder()?.name(url)?;
        self.claim_file(&name)?.delete(&name)?;
        info!(user = ?self.client.user, file = ?name.as_str(), "deleted a saved configuration");
        Ok(())
    }

    /// Checks that the user may write the file, and do away with what it has.
    ///
    /// By default everybody may run `copy-config`, even those who may write nothing. So this takes the right to
    /// `delete-config`, which nobody has by default.
    fn claim_file(&self, name: &Name) -> Result<Changing<'_>, Error> {
        let (folder, access) = (self.url_folder()?, self.datastore.access(&self.client));
        let operation = self.datastore.schema.root.child(ietf_netconf::DELETE_CONFIG);
        access.check_execute(operation.map(Step::any).as_slice()).map_err(|mut error| {
            error.message = "writing a file takes the right to run \"delete-config\"".to_owned();
            error
        })?;
        let changing = folder.change();
        if !access.is_unrestricted() && folder.find(name)?.is_some() {
            let old = self.read_file(name, &mut Faults::stop())?;
            self.datastore.check_may_discard(&self.client, &old).map_err(|error| conceal(error, name))?;
        }
        Ok(changing)
    }

    /// Its own error quotes nothing of the file. Those that `faults` collects do.
    fn read_file(&self, name: &Name, faults: &mut Faults) -> Result<Edit, Error> {
        let (schema, memory) = (&self.datastore.schema, self.wire.memory());
        let held = memory.bytes();
        let text = file::decode(&self.url_folder()?.read(name, memory)?);
        let elements = text.and_then(|text| file::parse_top_level(schema, &text, &["merge"]));
        let edit = elements.and_then(|elements| Edit::read(schema, &elements, faults));
        let edit = edit.map_err(|error| conceal(error, name))?;
        memory.grow_to(held + cost::of_edit(&edit))?;
        Ok(edit)
    }

    fn url_folder(&self) -> Result<&UrlFolder, Error> {
        self.server.url_folder.as_ref().ok_or_else(|| invalid("the agent has no `url-dir`"))
    }
}

/// Takes out of an error all that may come from the file: values, keys, and names that no module has.
fn conceal(error: Error, name: &Name) -> Error {
    let is_of_the_datastore = matches!(error.tag, Tag::InUse | Tag::LockDenied | Tag::ResourceDenied);
    if is_of_the_datastore && error.path.is_none() && error.line.is_none() {
        return error;
    }
    let mut message = match error.tag {
        Tag::MalformedMessage => format!("\"{}\" is empty, or is not well-formed XML or JSON", name.as_str()),
        tag => format!("\"{}\" is refused with {}", name.as_str(), tag.name()),
    };
    if let Some(line) = error.line {
        message += &format!(" in line {line}");
    }
    if let Some(path) = error.path.as_ref().filter(|path| !path.is_empty() && error.tag != Tag::AccessDenied)
    {
        message += " at ";
        message.extend(path.iter().flat_map(|step| ["/", &step.schema.name]));
    }
    // The other tags must name an element or an attribute, or are about the request itself.
    let tag = match error.tag {
        Tag::AccessDenied | Tag::DataExists | Tag::DataMissing | Tag::OperationFailed | Tag::TooBig => {
            error.tag
        }
        _ if is_of_the_datastore => error.tag,
        _ => Tag::InvalidValue,
    };
    Error::new(tag, message + "; an error never quotes a file, so send its content inline to learn more")
}
