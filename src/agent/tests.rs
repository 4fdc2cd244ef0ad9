//! What must hold of the embedded modules as a whole.

use super::load_schema;

/// One constraint that the analysis cannot follow makes every edit of every module slow.
#[test]
fn only_short_lists_are_validated_whole() {
    let bounded = [
        "/ietf-alarms:alarms/control/alarm-shelving/shelf",
        "/ippmd-marking:marking/flow",
        "/ippmd-marking:marking/measurement",
    ];
    assert_eq!(load_schema(None).unwrap().lists_validated_whole(), bounded);
}
