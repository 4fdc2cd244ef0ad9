//! The agent's SSH host keys, kept in the state folder in OpenSSH's format and under its names.
//!
//! A missing key is made; a damaged one is an error and is never replaced, since clients have pinned
//! it. Making an RSA key takes seconds, or minutes on a small processor, so a thread does that while the
//! other keys are already in use.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::{fs, io};

use parking_lot::Mutex;
use russh::keys::ssh_key::private::RsaKeypair;
use russh::keys::ssh_key::{self, LineEnding};
use russh::keys::{Algorithm, EcdsaCurve, HashAlg, PrivateKey};
use tokio::sync::watch;
use tracing::{error, info};
use zeroize::Zeroizing;

use super::Error;
use super::key_file::write_atomically;

const RSA_BITS: usize = 3072;

/// One key of each kind: Ed25519, ECDSA and RSA.
pub(crate) struct HostKeys {
    files: [KeyFile; 3],
    keys: Arc<Mutex<Vec<PrivateKey>>>,
    /// The sender is dropped once no key is being made.
    making: watch::Receiver<()>,
}

impl HostKeys {
    pub(crate) fn open(state_dir: &Path) -> Result<Self, Error> {
        let file =
            |kind, algorithm| KeyFile { path: state_dir.join(format!("ssh_host_{kind}_key")), algorithm };
        let files = [
            file("ed25519", Algorithm::Ed25519),
            file("ecdsa", Algorithm::Ecdsa { curve: EcdsaCurve::NistP256 }),
            file("rsa", Algorithm::Rsa { hash: None }),
        ];
        let keys = Arc::new(Mutex::new(Vec::new()));
        let (sender, making) = watch::channel(());
        let [quick @ .., rsa] = &files;
        for file in quick {
            keys.lock().push(file.load()?.map_or_else(|| file.save(file.generate()?), Ok)?);
        }
        match rsa.load()? {
            Some(key) => keys.lock().push(key),
            None => {
                let (file, keys) = (rsa.clone(), keys.clone());
                thread::Builder::new()
                    .name("ippmd-keygen".to_owned())
                    .spawn(move || {
                        file.add_to(&keys, &sender).unwrap_or_else(|error| error!("no RSA host key: {error}"))
                    })
                    .map_err(|cause| Error::Write { path: rsa.path.clone(), cause })?;
            }
        }
        Ok(Self { files, keys, making })
    }

    /// Reads the files again, and changes nothing. What it returns puts their keys in use. A key whose file is
    /// missing stays in use.
    pub(crate) fn prepare_reload(&self) -> Result<impl FnOnce() + use<>, Error> {
        let mut changed = Vec::new();
        for file in &self.files {
            let is_new = |key: &PrivateKey| {
                self.keys
                    .lock()
                    .iter()
                    .all(|known| known.public_key().key_data() != key.public_key().key_data())
            };
            changed.extend(file.read()?.filter(is_new).map(|key| (file.clone(), key)));
        }
        let keys = self.keys.clone();
        Ok(move || {
            for (file, key) in changed {
                file.publish(&key).unwrap_or_else(|error| error!("{error}"));
                file.put_in_use(key, &keys);
            }
        })
    }

    /// The keys that exist by now.
    pub(crate) fn available(&self) -> Vec<PrivateKey> {
        self.keys.lock().clone()
    }

    /// Whether the RSA key is still being made.
    pub(crate) fn incomplete(&self) -> bool {
        self.making.has_changed().is_ok()
    }

    /// Waits until no key is being made.
    pub(crate) async fn complete(&self) {
        _ = self.making.clone().changed().await;
    }
}

#[derive(Clone)]
struct KeyFile {
    path: PathBuf,
    algorithm: Algorithm,
}

impl KeyFile {
    fn load(&self) -> Result<Option<PrivateKey>, Error> {
        self.read()?.map(|key| self.publish(&key).map(|()| key)).transpose()
    }

    fn read(&self) -> Result<Option<PrivateKey>, Error> {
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
        if !self.is_for(&key) {
            return Err(self.unusable(format!("it is of type {}, not {}", key.algorithm(), self.algorithm)));
        }
        Ok(Some(key))
    }

    fn is_for(&self, key: &PrivateKey) -> bool {
        std::mem::discriminant(&key.algorithm()) == std::mem::discriminant(&self.algorithm)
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
        write_atomically(&self.path, text.as_bytes(), 0o600)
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
        write_atomically(&path, line.as_bytes(), 0o644).map_err(|cause| Error::Write { path, cause })
    }

    fn add_to(&self, keys: &Mutex<Vec<PrivateKey>>, making: &watch::Sender<()>) -> Result<(), Error> {
        let key = self.generate()?;
        // If the agent has stopped meanwhile, the folder may be another's by now.
        if !making.is_closed() {
            // The operator may have put a key there.
            let key = self.load()?.map_or_else(|| self.save(key), Ok)?;
            self.put_in_use(key, keys);
        }
        Ok(())
    }

    fn put_in_use(&self, key: PrivateKey, keys: &Mutex<Vec<PrivateKey>>) {
        let mut keys = keys.lock();
        keys.retain(|known| !self.is_for(known));
        keys.push(key);
    }

    fn unusable(&self, problem: impl Into<String>) -> Error {
        Error::HostKey { path: self.path.clone(), problem: problem.into() }
    }

    fn unwritable(&self, error: ssh_key::Error) -> Error {
        Error::Write { path: self.path.clone(), cause: io::Error::other(error) }
    }
}
