//! The `[history]` table of the settings.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use crate::net::Within;
use crate::store::history::Resolution;
use crate::time::DAY;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    /// By default the state folder.
    pub dir: Option<PathBuf>,
    /// Of each history file.
    pub max_mib: NonZeroU32,
    /// How long a result may wait in memory.
    pub flush_seconds: Within<0, 3600>,
    /// The days for which each resolution is kept.
    keep_quarter_hours_days: Within<1, 4000>,
    keep_hours_days: Within<1, 4000>,
    keep_days: Within<1, 4000>,
}

impl Settings {
    pub fn flush_time(&self) -> Duration {
        self.flush_seconds.seconds()
    }

    pub(super) fn max_bytes(&self) -> u64 {
        u64::from(self.max_mib.get()) << 20
    }

    /// How many periods of a resolution are kept, with the one in progress.
    ///
    /// Counting them, and not asking their age, keeps a clock that is years ahead from emptying the history.
    pub(super) fn periods(&self, resolution: Resolution) -> usize {
        let days = match resolution {
            Resolution::Interval | Resolution::QuarterHour => self.keep_quarter_hours_days.count(),
            Resolution::Hour => self.keep_hours_days.count(),
            Resolution::Day => self.keep_days.count(),
        };
        days * (DAY / resolution.length()) as usize + 1
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            dir: None,
            max_mib: const { NonZeroU32::new(256).unwrap() },
            flush_seconds: Within(60),
            keep_quarter_hours_days: Within(2),
            keep_hours_days: Within(35),
            keep_days: Within(400),
        }
    }
}
