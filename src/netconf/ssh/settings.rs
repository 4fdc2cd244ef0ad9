//! The `[ssh]` table of the settings. A value that parses is usable.

use serde::Deserialize;

use crate::net::Within;

/// What clients may use of the SSH server.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Limits {
    pub(super) max_connections: Within<1, 100_000>,
    /// Connections that have not logged in yet.
    pub(super) max_pending_logins: Within<1, 100_000>,
    pub(super) max_channels_per_connection: Within<1, 1024>,
    pub(super) max_login_attempts: Within<1, 1000>,
    pub(super) login_timeout_seconds: Within<1, 3600>,
    pub(super) keepalive_interval_seconds: Within<1, 7200>,
    pub(super) keepalive_count: Within<1, 100>,
    /// RFC 4253, Section 9, asks for new keys after each gigabyte.
    pub(super) rekey_after_bytes: Within<65_536, { 1 << 30 }>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            // Half of the usual limit of 1,024 open files.
            max_connections: Within(512),
            max_pending_logins: Within(256),
            max_channels_per_connection: Within(16),
            max_login_attempts: Within(10),
            login_timeout_seconds: Within(60),
            keepalive_interval_seconds: Within(30),
            keepalive_count: Within(3),
            rekey_after_bytes: Within(1 << 30),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nonsense_is_refused_with_the_reason() {
        let limits = |text| toml::from_str::<Limits>(text).unwrap_err().message().to_owned();
        assert_eq!(limits("max-connections = 0"), "0 is not between 1 and 100000");
        assert_eq!(limits("login-timeout-seconds = -1"), "-1 is not between 1 and 3600");
        assert!(limits("max-conections = 1").starts_with("unknown field"));
    }
}
