//! Decides which nodes the code has to read. Their getters deny `dead_code`, and rustc does the rest.

use super::tree::{Kind, Node, Reading};
use super::{Policy, Result};

pub fn mark(root: &mut Node, policy: &Policy<'_>) -> Result<()> {
    let mut marker = Marker { policy, stale: policy.unread.iter().map(|(pattern, _)| *pattern).collect() };
    for top in &mut root.children {
        marker.mark(top, format!("/{}:{}", top.module, top.name));
    }
    if let Some((pattern, _)) = policy.unread.iter().find(|(_, reason)| reason.is_empty()) {
        return Err(format!("UNREAD: {pattern} has no reason"));
    }
    match marker.stale.first() {
        Some(pattern) => Err(format!("UNREAD: {pattern} is not a node that would need a reader; remove it")),
        None => Ok(()),
    }
}

struct Marker<'a> {
    policy: &'a Policy<'a>,
    /// The patterns of `unread` that have matched nothing yet.
    stale: Vec<&'a str>,
}

impl Marker<'_> {
    fn mark(&mut self, node: &mut Node, path: String) {
        // A key is read with its entry.
        let needs_reader = node.is_given && !node.is_key;
        let excuse = self.policy.unread.iter().find(|(pattern, _)| matches(pattern, &path));
        if needs_reader && let Some((pattern, _)) = excuse {
            self.stale.retain(|stale| stale != pattern);
            node.reading = Reading::Excused;
            return;
        }
        for child in &mut node.children {
            self.mark(child, format!("{path}/{}", child.name));
        }
        let is_required = match node.kind {
            // It means nothing itself, but is the way to what it holds.
            Kind::Container => node.children.iter().any(Node::has_required_getter),
            _ => needs_reader && self.policy.requires_readers,
        };
        if is_required {
            node.reading = Reading::Required(path);
        }
    }
}

impl Node {
    /// An operation is not reached through its parent's reader.
    pub fn has_required_getter(&self) -> bool {
        matches!(self.reading, Reading::Required(_)) && self.kind != Kind::Operation
    }
}

fn matches(pattern: &str, path: &str) -> bool {
    pattern.split('/').count() == path.split('/').count()
        && pattern.split('/').zip(path.split('/')).all(|(wanted, name)| wanted == "*" || wanted == name)
}
