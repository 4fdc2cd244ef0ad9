//! The agent's SSH host keys, kept in the state folder in OpenSSH's format and under its names.
//!
//! A missing key is made; a damaged one is an error and is never replaced, since clients have pinned
//! it. Making an RSA key takes seconds, or minutes on a small processor, so a thread does that while the
//! other keys are already in use.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::thread;

use russh::keys::ssh_key::private::RsaKeypair;
use russh::keys::ssh_key::{self, LineEnding};
use russh::keys::{Algorithm, EcdsaCurve, HashAlg, PrivateKey};
use tokio::sync::watch;
use tracing::{error, info};
use zeroize::Zeroizing;

use super::Error;

const RSA_BITS: usize = 3072;

/// One key of each kind: Ed25519, ECDSA and RSA.
pub(crate) struct HostKeys {
    /// The sender is dropped once no more keys will come.
    keys: watch::Receiver<Vec<PrivateKey>>,
}

impl HostKeys {
    pub(crate) fn open(state_dir: &Path) -> Result<Self, Error> {
        let file =
            |kind, algorithm| KeyFile { path: state_dir.join(format!("ssh_host_{kind}_key")), algorithm };
        let mut keys = Vec::new();
        for file in [
            file("ed25519", Algorithm::Ed25519),
            file("ecdsa", Algorithm::Ecdsa { curve: EcdsaCurve::NistP256 }),
        ] {
            keys.push(file.load()?.map_or_else(|| file.save(file.generate()?), Ok)?);
        }

        let rsa = file("rsa", Algorithm::Rsa { hash: None });
        let stored = rsa.load()?;
        let missing = stored.is_none();
        keys.extend(stored);
        let (sender, keys) = watch::channel(keys);
        if missing {
            let path = rsa.path.clone();
            thread::Builder::new()
                .name("ippmd-keygen".to_owned())
                .spawn(move || rsa.add_to(&sender).unwrap_or_else(|error| error!("no RSA host key: {error}")))
                .map_err(|cause| Error::Write { path, cause })?;
        }
        Ok(Self { keys })
    }

    /// The keys that exist by now.
    pub(crate) fn available(&self) -> Vec<PrivateKey> {
        self.keys.borrow().clone()
    }

    /// Whether the RSA key is still being made.
    pub(crate) fn incomplete(&self) -> bool {
        self.keys.has_changed().is_ok()
    }

    /// Waits until no key is being made.
    pub(crate) async fn complete(&self) {
        let mut keys = self.keys.clone();
        while keys.changed().await.is_ok() {}
    }
}

struct KeyFile {
    path: PathBuf,
    algorithm: Algorithm,
}

impl KeyFile {
    fn load(&self) -> Result<Option<PrivateKey>, Error> {
        let text = match fs::read(&self.path) {
            Ok(text) => Zeroizing::new(text),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            Err(cause) => return Err(Error::Read { path: self.path.clone(), cause }),
        };
        let key = PrivateKey::from_openssh(&*text)
            .map_err(|error| self.unusable(format!("it is not an OpenSSH private key ({error})")))?;
        if key.is_encrypted() {
            return Err(self.unusable("it has a passphrase"));
        }
        if std::mem::discriminant(&key.algorithm()) != std::mem::discriminant(&self.algorithm) {
            return Err(self.unusable(format!("it is of type {}, not {}", key.algorithm(), self.algorithm)));
        }
        self.publish(&key)?;
        Ok(Some(key))
    }

    fn generate(&self) -> Result<PrivateKey, Error> {
        match self.algorithm {
            Algorithm::Rsa { .. } => RsaKeypair::random(&mut rand::rng(), RSA_BITS).map(PrivateKey::from),
            _ => PrivateKey::random(&mut rand::rng(), self.algorithm.clone()),
        }
        .map_err(|error| self.unwritable(error))
    }

    fn save(&self, key: PrivateKey) -> Result<PrivateKey, Error> {
        let text = key.to_openssh(LineEnding::LF).map_err(|error| self.unwritable(error))?;
        write_atomically(&self.path, &text, 0o600)
            .map_err(|cause| Error::Write { path: self.path.clone(), cause })?;
        self.publish(&key)?;
        Ok(key)
    }

    /// Shows the public half, in the log and in a `.pub` file, so that operators can pin it.
    fn publish(&self, key: &PrivateKey) -> Result<(), Error> {
        info!("host key {} {}", key.algorithm(), key.fingerprint(HashAlg::Sha256));
        let path = self.path.with_extension("pub");
        let line = key.public_key().to_openssh().map_err(|error| self.unwritable(error))? + "\n";
        if fs::read_to_string(&path).is_ok_and(|present| present == line) {
            return Ok(());
        }
        write_atomically(&path, &line, 0o644).map_err(|cause| Error::Write { path, cause })
    }

    fn add_to(&self, keys: &watch::Sender<Vec<PrivateKey>>) -> Result<(), Error> {
        let key = self.generate()?;
        // If the agent has stopped meanwhile, the folder may be another's by now.
        if !keys.is_closed() {
            let key = self.save(key)?;
            keys.send_modify(|keys| keys.push(key));
        }
        Ok(())
    }

    fn unusable(&self, problem: impl Into<String>) -> Error {
        Error::HostKey { path: self.path.clone(), problem: problem.into() }
    }

    fn unwritable(&self, error: ssh_key::Error) -> Error {
        Error::Write { path: self.path.clone(), cause: io::Error::other(error) }
    }
}

/// After a crash, `path` is as it was or holds all of `text`.
fn write_atomically(path: &Path, text: &str, mode: u32) -> io::Result<()> {
    let draft = path.with_added_extension("new");
    // A draft left by a crash may have another mode, so it is not reused.
    if draft.symlink_metadata().is_ok() {
        fs::remove_file(&draft)?;
    }
    let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&draft)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    File::open(path.with_file_name("."))?.sync_all()
}
