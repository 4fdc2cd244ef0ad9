//! The `nacm` configuration, as typed values.

use std::sync::Arc;

use crate::yang::{Kind, Node, Path, Schema, SchemaNode, Step};

pub(in crate::datastore) struct Policy {
    pub(super) enabled: bool,
    /// Some stored rules could not be read, so nobody but an administrator gets anything.
    pub(super) incomplete: bool,
    permits_read: bool,
    permits_write: bool,
    permits_execute: bool,
    external_groups: bool,
    /// Each user with one of their groups.
    members: Vec<(String, String)>,
    /// The groups that each list is for, and its rules.
    lists: Vec<(Vec<String>, Vec<Arc<Rule>>)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Right {
    Create,
    Read,
    Update,
    Delete,
    Execute,
}

pub(super) struct Rule {
    module: String,
    target: Target,
    rights: Vec<Right>,
    pub permits: bool,
}

enum Target {
    Anything,
    Operation(String),
    Notification(String),
    /// `None` for a path that names no node of the loaded modules.
    Data(Option<Path>),
}

impl Policy {
    pub fn read(schema: &Schema, running: &Node, incomplete: bool) -> Self {
        let nacm = running.container("nacm");
        let permits = |leaf| nacm.text(leaf) == Some("permit");
        let names =
            |node: &Node, list| node.entries(list).map(|name| name.as_str().to_owned()).collect::<Vec<_>>();
        let mut members = Vec::new();
        for group in nacm.container("groups").entries("group") {
            members.extend(
                names(group, "user-name").into_iter().filter_map(|user| Some((user, group.get("name")?))),
            );
        }
        let rules =
            |list: &Node| list.entries("rule").map(|rule| Arc::new(Rule::read(schema, rule))).collect();
        Self {
            enabled: nacm.get("enable-nacm") != Some(false),
            incomplete,
            permits_read: permits("read-default"),
            permits_write: permits("write-default"),
            permits_execute: permits("exec-default"),
            external_groups: nacm.get("enable-external-groups") == Some(true),
            members,
            lists: nacm.entries("rule-list").map(|list| (names(list, "group"), rules(list))).collect(),
        }
    }

    /// The rules of the user's groups, in order. A user in no group has none, not even those for `*`.
    pub(super) fn rules_for(&self, user: &str, external: &[String]) -> Vec<Arc<Rule>> {
        let own = self.members.iter().filter(|(member, _)| member == user).map(|(_, group)| group);
        let groups: Vec<&String> = own.chain(external.iter().filter(|_| self.external_groups)).collect();
        let applies =
            |names: &[String]| names.iter().any(|name| groups.iter().any(|group| matches(name, group)));
        self.lists.iter().filter(|(names, _)| applies(names)).flat_map(|(_, rules)| rules.clone()).collect()
    }

    /// The verdict when no rule matches.
    pub(super) fn permits_by_default(&self, right: Right, node: &SchemaNode) -> bool {
        let is_disruptive =
            || node.module.name == "ietf-netconf" && matches!(&*node.name, "kill-session" | "delete-config");
        !node.deny_all
            && match right {
                Right::Read => self.permits_read,
                Right::Execute => self.permits_execute && !is_disruptive(),
                Right::Create | Right::Update | Right::Delete => self.permits_write && !node.deny_write,
            }
    }
}

impl Rule {
    fn read(schema: &Schema, rule: &Node) -> Self {
        let target = match (rule.get("rpc-name"), rule.get("notification-name"), rule.text("path")) {
            (Some(name), ..) => Target::Operation(name),
            (_, Some(name), _) => Target::Notification(name),
            (.., Some(path)) => Target::Data(Path::parse(schema, path, None).ok()),
            _ => Target::Anything,
        };
        let given = rule.text("access-operations").unwrap_or_default();
        let all = [Right::Create, Right::Read, Right::Update, Right::Delete, Right::Execute];
        Self {
            module: rule.get("module-name").unwrap_or_default(),
            target,
            rights: all
                .into_iter()
                .filter(|right| given.split(' ').any(|name| matches(name, right.name())))
                .collect(),
            permits: rule.text("action") == Some("permit"),
        }
    }

    /// RFC 8341, Sections 3.4.4 to 3.4.6. A path of one step may be that of an RPC or a notification.
    pub fn applies(&self, right: Right, path: &[Step]) -> bool {
        let Some(Step { schema: node, .. }) = path.last() else { return false };
        let is_top = |kind| path.len() == 1 && node.kind == kind;
        self.rights.contains(&right)
            && matches(&self.module, &node.module.name)
            && match &self.target {
                Target::Anything => true,
                Target::Operation(name) => is_top(Kind::Operation) && matches(name, &node.name),
                Target::Notification(name) => is_top(Kind::Notification) && matches(name, &node.name),
                Target::Data(own) => {
                    path[0].schema.is_data() && own.as_ref().is_some_and(|own| own.covers(path))
                }
            }
    }
}

impl Right {
    pub fn name(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Read => "read",
            Self::Update => "update",
            Self::Delete => "delete",
            Self::Execute => "exec",
        }
    }
}

fn matches(pattern: &str, name: &str) -> bool {
    pattern == "*" || pattern == name
}
