//! The views of `ippmd show` that are of one module's own list, and not of tests.

use super::columns::ListView;
use super::table::Kind;

pub(super) const SCHEDULES: ListView = ListView {
    list: "lmap/schedules/schedule",
    columns: &[
        ("schedule", Kind::Text, "name"),
        ("state", Kind::Text, "state"),
        ("last-invocation", Kind::Time, "last-invocation"),
        ("invocations", Kind::Count, "invocations"),
        ("failures", Kind::Count, "failures"),
        ("suppressions", Kind::Count, "suppressions"),
        ("overlaps", Kind::Count, "overlaps"),
        ("storage-bytes", Kind::Count, "storage"),
    ],
};

pub(super) const CLIENTS: ListView = ListView {
    list: "netconf-state/sessions/session",
    columns: &[
        ("user", Kind::Text, "username"),
        ("session", Kind::Count, "session-id"),
        ("transport", Kind::Identity, "transport"),
        ("from", Kind::Text, "source-host"),
        ("login-time", Kind::Time, "login-time"),
        ("requests", Kind::Count, "in-rpcs"),
        ("errors", Kind::Count, "out-rpc-errors"),
        ("notifications", Kind::Count, "out-notifications"),
    ],
};
