//! What must hold of the embedded modules as a whole.

use std::fs;
use std::path::Path;

use super::load_schema;
use crate::yang::SchemaNode;

/// Where the configuration under each top-level node is read.
const READERS: &[(&str, &[&str])] = &[(
    "stamp",
    &["stamp/config.rs", "stamp/role.rs", "stamp/senders.rs", "stamp/listeners.rs", "results/config.rs"],
)];

/// Names that the code puts together, and the pattern that it has for them.
const COMPOSED: &[(&[&str], &str)] =
    &[(&["max-connections-per-client", "max-sessions-per-client"], "{name}-per-client")];

/// The ends of the paths of nodes that need no reader.
const EXCUSED: &[&str] = &[
    // Notes for people.
    "key-chain/description",
    "rule/comment",
    // These say what the absence of their alternatives says.
    "lifetime/always",
    "lifetime/no-end-time",
    // A deviation leaves one value, or none.
    "key/crypto-algorithm",
    "/filters",
    // A commit of it is refused.
    "/subscriptions",
    // These hold no configuration.
    "action/parameters",
    "test-session/control",
];

fn code(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| code(&entry.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path).unwrap().split("mod tests {").next().unwrap().to_owned(),
    }
}

/// Keys are read with their entries. What is deviated away is not in the schema.
fn find_unread(node: &SchemaNode, path: &str, code: &str, unread: &mut Vec<String>) {
    let spelling = COMPOSED
        .iter()
        .find(|(names, _)| names.contains(&&*node.name))
        .map_or(&*node.name, |(_, pattern)| pattern);
    let path = format!("{path}/{}", node.name);
    if EXCUSED.iter().any(|end| path.ends_with(end)) {
        return;
    }
    if !node.is_key && !["\"", ":"].iter().any(|before| code.contains(&format!("{before}{spelling}\""))) {
        unread.push(path.clone());
    }
    for child in node.children.iter().filter(|child| child.is_data() && child.config) {
        find_unread(child, &path, code, unread);
    }
}

#[test]
fn every_configuration_node_is_named_by_the_code_that_reads_its_module_or_is_deviated() {
    let schema = load_schema(None).unwrap();
    let mut unread = Vec::new();
    // The build checks the others.
    for top in schema.root.children.iter().filter(|top| READERS.iter().any(|(name, _)| **name == *top.name)) {
        let readers =
            READERS.iter().filter(|(name, _)| **name == *top.name).flat_map(|(_, readers)| *readers);
        let code: String = readers.map(|path| code(&Path::new("src").join(path))).collect();
        find_unread(top, "", &code, &mut unread);
    }
    assert!(unread.is_empty(), "{}", unread.join("\n"));
}

/// One constraint that the analysis cannot follow makes every edit of every module slow.
#[test]
fn only_short_lists_are_validated_whole() {
    let bounded = ["/ippmd-marking:marking/flow", "/ippmd-marking:marking/measurement"];
    assert_eq!(load_schema(None).unwrap().lists_validated_whole(), bounded);
}
