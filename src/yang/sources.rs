//! The texts of modules: those embedded in the binary, and those in a folder.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::file::{FileError, read_text};
use super::module_text::{ModuleText, header};

/// The name, revision and deflated text of each.
const EMBEDDED: &[(&str, &str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/embedded.rs"));

/// How the names of our own modules begin.
const OWN_PREFIX: &str = "ippmd-";

/// Modules that libyang has inside it. A copy in a folder is no vendor's module.
const BUILT_IN: &[&str] = &[
    "ietf-datastores",
    "ietf-inet-types",
    "ietf-yang-library",
    "ietf-yang-metadata",
    "ietf-yang-schema-mount",
    "ietf-yang-structure-ext",
    "ietf-yang-types",
    "yang",
];

/// Modules about the device of which a vendor may bring any revision.
const REPLACEABLE: &[&str] = &["iana-crypt-hash", "iana-if-type", "ietf-system"];

/// A vendor who brings or imports one of the first modules manages that part of the device. The agent then implements
/// neither those nor the second, which start with its deviations.
const DEVICE_PARTS: [(&[&str], &[&str]); 2] = [
    (&["ietf-system"], &["ippmd-system-deviations", "iana-crypt-hash"]),
    (
        &["iana-if-type", "ietf-interfaces", "ietf-ip", "ietf-network-instance"],
        &["ippmd-interfaces-deviations"],
    ),
];

/// An embedded module to implement, and the features to turn on in it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ImplementedModule {
    pub name: &'static str,
    pub features: &'static [&'static str],
}

impl ImplementedModule {
    pub const fn new(name: &'static str, features: &'static [&'static str]) -> Self {
        Self { name, features }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum LoadError {
    #[error("cannot read the YANG folder {0}: {1}")]
    Folder(PathBuf, io::Error),
    #[error(transparent)]
    File(#[from] FileError),
    #[error("cannot load {0}: {1}")]
    Module(String, String),
}

/// The name of the module in `text`.
pub(crate) fn module_name(text: &str) -> Option<String> {
    header(text).first().map(|(_, name)| (*name).to_owned())
}

pub(super) struct Sources(pub Vec<Source>);

pub(super) struct Source {
    pub name: String,
    /// The newest revision.
    pub revision: Option<String>,
    pub text: ModuleText,
    pub file: Option<PathBuf>,
    /// Whether it is a vendor's module, to be implemented with all its features.
    pub vendor: bool,
}

impl Sources {
    pub fn gather(folder: Option<&Path>) -> Result<Self, LoadError> {
        let mut sources: Vec<_> = EMBEDDED.iter().map(Source::embedded).collect();
        for file in folder.map(yang_files).transpose()?.unwrap_or_default() {
            let refuse = |cause: &str| LoadError::Module(file.display().to_string(), cause.to_owned());
            let source = Source::new(&read_text(&file)?);
            let mut source = source.ok_or_else(|| refuse("it does not start with \"module NAME\""))?;
            source.file = Some(file.clone());
            source.vendor &= !BUILT_IN.contains(&source.name.as_str());
            if let Some(embedded) = sources.iter_mut().find(|s| s.name == source.name && s.file.is_none()) {
                // What `ippmd yang` wrote for an earlier release is left for those who import that revision.
                if source.name.starts_with(OWN_PREFIX) && source.revision < embedded.revision {
                    sources.push(Source { vendor: false, ..source });
                    continue;
                }
                if embedded.revision != source.revision && REPLACEABLE.contains(&source.name.as_str()) {
                    *embedded = source;
                    continue;
                }
                if embedded.revision != source.revision {
                    let ours = embedded.revision.as_deref().unwrap_or_default();
                    return Err(refuse(&format!("ippmd is built for revision {ours} of {}", source.name)));
                }
                *embedded = Source { vendor: false, ..source };
            } else {
                sources.push(source);
            }
        }
        Ok(Self(sources))
    }

    /// Adds a module of the host program's.
    pub fn add(&mut self, text: String) -> Result<(), LoadError> {
        let refuse =
            |cause: &str| LoadError::Module("a module of the host program".to_owned(), cause.to_owned());
        let source = Source::new(&text).ok_or_else(|| refuse("it does not start with \"module NAME\""))?;
        if REPLACEABLE.contains(&source.name.as_str()) {
            self.0.retain(|other| other.name != source.name || other.vendor || other.file.is_some());
        }
        if self.find(&source.name, None).is_some() {
            return Err(refuse(&format!("there is a module called {} already", source.name)));
        }
        self.0.push(source);
        Ok(())
    }

    /// Takes out of `implement` the parts of the device that a vendor manages.
    pub fn leave_to_vendors(&mut self, implement: &mut Vec<ImplementedModule>) {
        let mut used = Vec::new();
        for source in self.0.iter().filter(|source| source.vendor || source.file.is_some()) {
            let text = source.text.read();
            let statements = header(&text);
            if source.vendor || statements.first().is_some_and(|(keyword, _)| *keyword == "submodule") {
                let named = statements.iter().filter(|(keyword, _)| matches!(*keyword, "import" | "module"));
                used.extend(named.map(|(_, name)| (*name).to_owned()));
            }
        }
        for (modules, others) in DEVICE_PARTS {
            let is_in_folder = |name: &str| self.0.iter().any(|it| it.name == name && it.file.is_some());
            // To releases that did not embed it, such a file was a vendor's module. None had the deviations.
            let is_brought = is_in_folder(modules[0]) && !is_in_folder(others[0]);
            if is_brought || used.iter().any(|name| modules.contains(&name.as_str())) {
                let is_in_part = |name: &str| modules.contains(&name) || others.contains(&name);
                implement.retain(|module| !is_in_part(module.name));
                for source in self.0.iter_mut().filter(|source| is_in_part(&source.name)) {
                    source.vendor |= REPLACEABLE.contains(&source.name.as_str());
                }
            }
        }
    }

    /// The text of that revision, or of the newest.
    pub fn find(&self, name: &str, revision: Option<&str>) -> Option<&Source> {
        let wanted = |source: &&Source| revision.is_none() || source.revision.as_deref() == revision;
        self.0
            .iter()
            .filter(|source| source.name == name)
            .filter(wanted)
            .max_by_key(|source| &source.revision)
    }
}

impl Source {
    fn embedded(&(name, revision, text): &(&str, &str, &'static [u8])) -> Self {
        let (name, revision) = (name.to_owned(), Some(revision.to_owned()));
        Self { name, revision, text: ModuleText::Deflated(text), file: None, vendor: false }
    }

    pub fn new(text: &str) -> Option<Self> {
        let statements = header(text);
        let (keyword, name) = *statements.first()?;
        let revisions = statements.iter().filter(|(keyword, _)| *keyword == "revision");
        let revision = revisions.map(|(_, date)| (*date).to_owned()).max();
        let vendor = keyword == "module";
        let name = name.to_owned();
        (vendor || keyword == "submodule").then(|| Self {
            name,
            revision,
            text: text.into(),
            file: None,
            vendor,
        })
    }

    /// How to name it in a message.
    pub fn label(&self) -> String {
        self.file.as_ref().map_or_else(|| self.name.clone(), |file| file.display().to_string())
    }
}

fn yang_files(folder: &Path) -> Result<Vec<PathBuf>, LoadError> {
    let files = fs::read_dir(folder).and_then(|files| files.map(|file| Ok(file?.path())).collect());
    let mut files: Vec<PathBuf> = files.map_err(|error| LoadError::Folder(folder.to_owned(), error))?;
    files.retain(|file| {
        let hidden = file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        !hidden && file.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("yang"))
    });
    files.sort_unstable();
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_embedded_file_is_named_for_what_it_holds() {
        for source in Sources::gather(None).unwrap().0 {
            let read = Source::new(&source.text.read()).unwrap();
            assert_eq!((read.name, read.revision), (source.name, source.revision));
        }
    }

    #[test]
    fn a_host_program_may_bring_its_own_ietf_system() {
        let mut sources = Sources::gather(None).unwrap();
        let text = "module ietf-system { revision 2014-08-06; }";
        sources.add(text.into()).unwrap();
        assert!(sources.add(text.into()).is_err());
        let names = ["ietf-system", "ippmd-system-deviations", "ietf-ip"];
        let mut implement = names.map(|name| ImplementedModule::new(name, &[])).to_vec();
        sources.leave_to_vendors(&mut implement);
        assert_eq!(implement.iter().map(|module| module.name).collect::<Vec<_>>(), ["ietf-ip"]);
        assert_eq!(sources.find("ietf-system", None).unwrap().text.read(), text);
    }

    #[test]
    fn the_name_and_newest_revision_come_from_the_text() {
        let text = r#"// module no {
            /* revision 2030-01-01; */ module "yes" { description "a \" { revision 2031-01-01;";
            import other { revision 2032-01-01; } revision 2020-01-01; revision '2021-01-01' { } }"#;
        let source = Source::new(text).unwrap();
        assert_eq!((source.name.as_str(), source.revision.as_deref()), ("yes", Some("2021-01-01")));
    }
}
