//! The `[lmap]` table of the settings file: what a controller has no say in.

use std::collections::BTreeMap;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;

use serde::Deserialize;

use crate::sys::scope::Instance;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    /// The quota of the queues.
    pub queue_bytes: u64,
    pub max_running: NonZeroUsize,
    /// Listed in the capabilities.
    pub tags: Vec<String>,
    pub programs: BTreeMap<String, ProgramSettings>,
    pub channels: BTreeMap<String, ChannelSettings>,
    /// The files of the keys that tests may use. A key in an option would be in every report.
    pub keys: BTreeMap<String, PathBuf>,
    /// The captures that the passive metrics may read.
    #[cfg(feature = "metrics")]
    pub capture_dir: Option<PathBuf>,
}

impl Settings {
    /// Those that may be relative to the settings file. A program's may not.
    pub fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let of_channels = self.channels.values_mut().flat_map(|channel| {
            [&mut channel.ca, &mut channel.certificate, &mut channel.key, &mut channel.authorization_file]
        });
        #[cfg(feature = "metrics")]
        let of_channels = of_channels.chain([&mut self.capture_dir]);
        of_channels.flatten().chain(self.keys.values_mut())
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            queue_bytes: 64 << 20,
            max_running: const { NonZeroUsize::new(256).unwrap() },
            tags: Vec::new(),
            programs: BTreeMap::new(),
            channels: BTreeMap::new(),
            keys: BTreeMap::new(),
            #[cfg(feature = "metrics")]
            capture_dir: None,
        }
    }
}

/// An external program that actions may run.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct ProgramSettings {
    pub path: PathBuf,
    /// These come before the options.
    pub arguments: Vec<String>,
    /// The option names that a controller may use. Without the list, it may use any.
    pub options: Option<Vec<String>>,
    pub environment: BTreeMap<String, String>,
    /// In seconds.
    pub timeout: NonZeroU32,
    pub output_bytes: usize,
    /// Whether the first line of a table holds its headings.
    pub header: bool,
    pub version: Option<String>,
    /// The roles, by URI.
    pub functions: BTreeMap<String, Vec<String>>,
}

impl Default for ProgramSettings {
    fn default() -> Self {
        Self {
            path: PathBuf::new(),
            arguments: Vec::new(),
            options: None,
            environment: BTreeMap::new(),
            timeout: const { NonZeroU32::new(300).unwrap() },
            output_bytes: 256 << 10,
            header: true,
            version: None,
            functions: BTreeMap::new(),
        }
    }
}

/// A collector, and the credentials for it (RFC 8193, Section 3.8).
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct ChannelSettings {
    pub url: String,
    pub network_instance: Option<Instance>,
    /// The authorities to trust, in the place of the system's.
    pub ca: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// Holds the value of an `Authorization` header.
    pub authorization_file: Option<PathBuf>,
}
