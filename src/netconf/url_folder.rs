//! The one folder whose files a `<url>` can name (RFC 6241, Section 8.8).

use std::fs::{self, File, Metadata};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use parking_lot::{Mutex, MutexGuard};
use percent_encoding::percent_decode_str;

use crate::budget::Reservation;
use crate::store::Disk;
use crate::yang::file::MAX_BYTES;
use crate::yang::{Error, Layer, Tag, cost};

const MAX_FILES: usize = 64;
const MAX_NAME_BYTES: usize = 128;
/// No URL can name it.
const DRAFT: &str = ".ippmd-draft";

pub(super) struct UrlFolder {
    path: PathBuf,
    /// Held from the check of what a file has until it is replaced or deleted.
    turn: Mutex<()>,
}

/// The name of a file directly in the folder.
#[derive(Debug, PartialEq)]
pub(super) struct Name(String);

/// The turn to change the folder.
pub(super) struct Changing<'a> {
    folder: &'a UrlFolder,
    _turn: MutexGuard<'a, ()>,
}

/// A file that is being written.
pub(super) struct Draft {
    file: File,
    disk: Disk,
    bytes: u64,
}

impl UrlFolder {
    pub fn new(path: &Path) -> Self {
        Self { path: std::path::absolute(path).unwrap_or_else(|_| path.to_owned()), turn: Mutex::default() }
    }

    /// Takes the file's whole path, or its name alone as `file:///NAME` or, as RFC 6241 writes it, `file://NAME`.
    pub fn name(&self, url: &str) -> Result<Name, Error> {
        let refuse = |message: &str| Error::new(Tag::InvalidValue, message).layer(Layer::Protocol);
        let rest = url.trim().split_once(':').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("file"));
        let (_, rest) = rest.ok_or_else(|| refuse("the only scheme of a URL is \"file\""))?;
        let path = rest.strip_prefix("//localhost").filter(|path| path.starts_with('/'));
        let path = path.or(rest.strip_prefix("//")).unwrap_or(rest);
        let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
        let folder: Vec<u8> = percent_decode_str(folder).collect();
        if !folder.is_empty() && Path::new(std::ffi::OsStr::from_bytes(&folder)) != self.path {
            return Err(refuse("a URL names a file directly in the agent's `url-dir`, as file:///NAME"));
        }
        let name = percent_decode_str(name).decode_utf8_lossy();
        let is_plain = name.starts_with(|first: char| first.is_alphanumeric())
            && name.chars().all(|it| it.is_alphanumeric() || " +-.:@_".contains(it));
        if !is_plain || name.len() > MAX_NAME_BYTES {
            return Err(refuse(
                "a file's name is up to 128 bytes of letters, digits, spaces and \"+-.:@_\", \
                 and begins with a letter or a digit",
            ));
        }
        Ok(Name(name.into_owned()))
    }

    /// `memory` is made to cover parsing it.
    pub fn read(&self, name: &Name, memory: &Reservation) -> Result<Vec<u8>, Error> {
        // Looking first keeps a device from being opened at all.
        self.find(name)?.ok_or_else(|| name.absent())?;
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
        let file = File::options().read(true).custom_flags(flags).open(self.path.join(&name.0));
        let file = file.map_err(|cause| name.fault(cause))?;
        let length = name.check_plain(file.metadata().map_err(|cause| name.fault(cause))?)?.len();
        check_size(length)?;
        let held = memory.bytes();
        memory.add(cost::of_arriving(length as usize))?;
        let mut bytes = Vec::with_capacity(length as usize);
        file.take(length).read_to_end(&mut bytes).map_err(|cause| name.fault(cause))?;
        memory.grow_to(held + cost::of_request(&bytes))?;
        Ok(bytes)
    }

    /// `None` if there is nothing of that name.
    pub fn find(&self, name: &Name) -> Result<Option<Metadata>, Error> {
        match self.path.join(&name.0).symlink_metadata() {
            Ok(found) => name.check_plain(found).map(Some),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(name.fault(cause)),
        }
    }

    pub fn change(&self) -> Changing<'_> {
        Changing { folder: self, _turn: self.turn.lock() }
    }
}

impl Changing<'_> {
    /// Replaces the file with what `fill` writes, or leaves it as it was.
    pub fn write(
        &self,
        name: &Name,
        fill: &mut dyn FnMut(&mut Draft) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (folder, fault) = (&self.folder.path, |cause| name.fault(cause));
        let path = folder.join(DRAFT);
        // A kill may have left one.
        let _ = fs::remove_file(&path);
        if self.folder.find(name)?.is_none()
            && fs::read_dir(folder).map_err(fault)?.nth(MAX_FILES - 1).is_some()
        {
            let message = format!("the folder has {MAX_FILES} files, which is the limit; delete one first");
            return Err(Error::new(Tag::ResourceDenied, message));
        }
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path).map_err(fault)?;
        let mut draft = Draft { file, disk: Disk::of(folder), bytes: 0 };
        let outcome = fill(&mut draft).and_then(|()| {
            let renamed = draft.file.sync_all().and_then(|()| fs::rename(&path, folder.join(&name.0)));
            renamed.and_then(|()| self.sync()).map_err(fault)
        });
        outcome.inspect_err(|_| _ = fs::remove_file(&path))
    }

    pub fn delete(&self, name: &Name) -> Result<(), Error> {
        self.folder.find(name)?.ok_or_else(|| name.absent())?;
        let removed = fs::remove_file(self.folder.path.join(&name.0));
        removed.and_then(|()| self.sync()).map_err(|cause| name.fault(cause))
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.folder.path)?.sync_all()
    }
}

impl Draft {
    /// Writes and empties `text`. It leaves the disk the room that results need to be recorded.
    pub fn append(&mut self, text: &mut String) -> Result<(), Error> {
        self.bytes += text.len() as u64;
        check_size(self.bytes)?;
        let refuse =
            |cause: String| Error::new(Tag::ResourceDenied, format!("the file cannot be written: {cause}"));
        self.disk.check_room_to_grow(u64::MAX).map_err(|cause| refuse(cause.to_string()))?;
        self.file.write_all(std::mem::take(text).as_bytes()).map_err(|cause| refuse(cause.to_string()))
    }
}

impl Name {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Another name of the same file could be outside the folder.
    fn check_plain(&self, found: Metadata) -> Result<Metadata, Error> {
        if found.is_file() && found.nlink() <= 1 {
            return Ok(found);
        }
        Err(Error::new(Tag::InvalidValue, format!("\"{}\" is a link, or not a plain file", self.0)))
    }

    fn absent(&self) -> Error {
        Error::new(Tag::DataMissing, format!("there is no file \"{}\"", self.0))
    }

    fn fault(&self, cause: io::Error) -> Error {
        Error::new(Tag::OperationFailed, format!("cannot use the file \"{}\": {cause}", self.0))
    }
}

fn check_size(bytes: u64) -> Result<(), Error> {
    if bytes > MAX_BYTES { Err(Error::new(Tag::TooBig, "the file is larger than 32 MiB")) } else { Ok(()) }
}
