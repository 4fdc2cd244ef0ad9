//! What the generator of accessors cannot tell from the modules themselves.

/// Nodes that need no reader, and why. `*` stands for any one name, and a path covers all below it.
///
/// These nodes get no getter, and a path that matches none fails the build. So does any other node of
/// configuration or of an operation's input that nothing reads, whichever module it is in.
pub const UNREAD: &[(&str, &str)] = &[
    (
        "/ietf-alarms:alarms/control/alarm-shelving/shelf/description",
        "a note for people, which is only stored",
    ),
    ("/ietf-interfaces:interfaces/interface/*", "every entry is refused, and only state has these"),
    ("/ietf-key-chain:key-chains/key-chain/description", "a note for people, which is only stored"),
    ("/ietf-key-chain:key-chains/key-chain/key/crypto-algorithm", "a deviation leaves one value"),
    ("/ietf-key-chain:key-chains/key-chain/key/lifetime/*/always", "it says what no start and no end say"),
    ("/ietf-key-chain:key-chains/key-chain/key/lifetime/*/no-end-time", "it says what no end says"),
    ("/ietf-netconf-acm:nacm/rule-list/rule/comment", "a note for people, which is only stored"),
    ("/ietf-netconf-nmda:edit-data/config", ATTACHMENT),
    ("/ietf-netconf-nmda:get-data/subtree-filter", ATTACHMENT),
    ("/ietf-netconf-nmda:get-data/xpath-filter", ATTACHMENT),
    ("/ietf-netconf-partial-lock:partial-lock/select", ATTACHMENT),
    ("/ietf-netconf:copy-config/source/config", ATTACHMENT),
    ("/ietf-netconf:edit-config/config", ATTACHMENT),
    ("/ietf-netconf:get-config/filter", ATTACHMENT),
    ("/ietf-netconf:get/filter", ATTACHMENT),
    ("/ietf-netconf:validate/source/config", ATTACHMENT),
    ("/notifications:create-subscription/filter", ATTACHMENT),
    ("/ietf-subscribed-notifications:establish-subscription/datastore-subtree-filter", ATTACHMENT),
    ("/ietf-subscribed-notifications:establish-subscription/datastore-xpath-filter", ATTACHMENT),
    ("/ietf-subscribed-notifications:establish-subscription/stream-subtree-filter", ATTACHMENT),
    ("/ietf-subscribed-notifications:establish-subscription/stream-xpath-filter", ATTACHMENT),
    ("/ietf-subscribed-notifications:modify-subscription/datastore-subtree-filter", ATTACHMENT),
    ("/ietf-subscribed-notifications:modify-subscription/datastore-xpath-filter", ATTACHMENT),
    ("/ietf-subscribed-notifications:modify-subscription/stream-subtree-filter", ATTACHMENT),
    ("/ietf-subscribed-notifications:modify-subscription/stream-xpath-filter", ATTACHMENT),
    ("/ietf-system:system/authentication/user-authentication-order", "a deviation leaves one value"),
    ("/ietf-system:system/contact", "a note for people, which is only stored"),
    ("/ietf-system:system/location", "a note for people, which is only stored"),
    ("/ietf-netconf:delete-config/target/startup", "it is the target unless a URL is"),
];

const ATTACHMENT: &str = "the request's own XML is read, by `Parameters::take`; the tree has only a stand-in";

/// The YANG features that the agent turns on. Nodes that need another have no accessor.
pub const FEATURES: &[(&str, &[&str])] = &[
    ("iana-crypt-hash", &["crypt-hash-sha-256", "crypt-hash-sha-512"]),
    ("ietf-alarms", &["operator-actions", "alarm-shelving", "alarm-history", "alarm-summary"]),
    ("ietf-factory-default", &["factory-default-datastore"]),
    ("ietf-key-chain", &["hex-key-string", "accept-tolerance", "independent-send-accept-lifetime"]),
    (
        "ietf-netconf",
        &[
            "startup",
            "writable-running",
            "candidate",
            "confirmed-commit",
            "rollback-on-error",
            "validate",
            "xpath",
            "url",
        ],
    ),
    ("ietf-netconf-nmda", &["origin", "with-defaults"]),
    ("ietf-stamp", &["session-sender", "session-reflector", "stamp-security"]),
    (
        "ietf-subscribed-notifications",
        &["configured", "encode-json", "encode-xml", "replay", "subtree", "xpath"],
    ),
    ("ietf-system", &["authentication", "local-users"]),
    ("ietf-twamp", &["control-client", "server", "session-sender", "session-reflector"]),
    ("ietf-udp-client", &["local-binding"]),
    ("ietf-yang-push", &["on-change"]),
    ("ippmd-stamp", &["kernel-reflector"]),
];

/// Modules that are embedded only in a build with that Cargo feature. They have their accessors in every build.
pub const ONLY_WITH: &[(&str, &[&str])] = &[
    ("backup", &["ippmd-backup"]),
    (
        "system",
        &[
            "iana-crypt-hash",
            "iana-if-type",
            "ietf-system",
            "ippmd-interfaces-deviations",
            "ippmd-system-deviations",
        ],
    ),
    (
        "udp-notif",
        &[
            "ietf-subscribed-notif-receivers",
            "ietf-udp-client",
            "ietf-udp-notif-transport",
            "ippmd-udp-notif",
            "ippmd-udp-notif-deviations",
        ],
    ),
];

/// Modules that are embedded only because another imports them. Their data nodes have no accessors.
pub const IMPORTED_ONLY: &[&str] = &["ietf-network-instance"];
