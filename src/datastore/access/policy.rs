//! The `nacm` configuration, as typed values.

use std::sync::Arc;

use crate::yang::model::ietf_netconf::{DELETE_CONFIG, KILL_SESSION};
use crate::yang::model::ietf_netconf_acm::nacm::rule_list::{self, rule};
use crate::yang::model::ietf_netconf_acm::{self, ActionType};
use crate::yang::{Kind, Node, Path, Schema, SchemaNode, Step};

pub(in crate::datastore) struct Policy {
    pub(super) enabled: bool,
    /// Some stored rules could not be read, so nobody but an administrator gets anything.
    pub(super) incomplete: bool,
    pub(super) permits_read: bool,
    permits_write: bool,
    permits_execute: bool,
    external_groups: bool,
    /// Each user with one of their groups.
    members: Vec<(String, String)>,
    lists: Vec<Arc<RuleList>>,
}

struct RuleList {
    /// What it was read from.
    node: Node,
    groups: Vec<String>,
    rules: Vec<Arc<Rule>>,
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
    /// The lists that are as in `previous` are not read again.
    pub fn read(schema: &Schema, running: &Node, incomplete: bool, previous: Option<&Self>) -> Self {
        let nacm = ietf_netconf_acm::Reader::of(running).nacm();
        let mut members = Vec::new();
        for group in nacm.groups().group() {
            members.extend(group.user_name().map(|user| (user.to_owned(), group.name().to_owned())));
        }
        let known: foldhash::HashMap<_, _> =
            previous.iter().flat_map(|policy| &policy.lists).map(|list| (list.node.key(), list)).collect();
        let read_list = |list: rule_list::Reader<'_>| {
            let node = list.to_node();
            if let Some(&same) = known.get(&node.key()).filter(|old| old.node.is_shared_with(&node)) {
                return same.clone();
            }
            let rules = list.rule().iter().map(|rule| Arc::new(Rule::read(schema, rule)));
            Arc::new(RuleList {
                node,
                groups: list.group().map(String::from).collect(),
                rules: rules.collect(),
            })
        };
        Self {
            enabled: nacm.enable_nacm(),
            incomplete,
            permits_read: nacm.read_default() == ActionType::Permit,
            permits_write: nacm.write_default() == ActionType::Permit,
            permits_execute: nacm.exec_default() == ActionType::Permit,
            external_groups: nacm.enable_external_groups(),
            members,
            lists: nacm.rule_list().iter().map(read_list).collect(),
        }
    }

    /// The rules of the user's groups, in order. A user in no group has none, not even those for `*`.
    pub(super) fn rules_for(&self, user: &str, external: &[String]) -> Vec<Arc<Rule>> {
        let own = self.members.iter().filter(|(member, _)| member == user).map(|(_, group)| group);
        let groups: Vec<&String> = own.chain(external.iter().filter(|_| self.external_groups)).collect();
        let applies =
            |names: &[String]| names.iter().any(|name| groups.iter().any(|group| matches(name, group)));
        self.lists.iter().filter(|list| applies(&list.groups)).flat_map(|list| list.rules.clone()).collect()
    }

    /// The verdict when no rule matches.
    pub(super) fn permits_by_default(&self, right: Right, node: &SchemaNode) -> bool {
        let is_disruptive =
            || matches!(&*format!("{}:{}", node.module.name, node.name), KILL_SESSION | DELETE_CONFIG);
        !node.deny_all
            && match right {
                Right::Read => self.permits_read,
                Right::Execute => self.permits_execute && !is_disruptive(),
                Right::Create | Right::Update | Right::Delete => self.permits_write && !node.deny_write,
            }
    }
}

impl Rule {
    fn read(schema: &Schema, rule: rule::Reader<'_>) -> Self {
        let target = match (rule.rpc_name(), rule.notification_name(), rule.path()) {
            (Some(name), ..) => Target::Operation(name.into()),
            (_, Some(name), _) => Target::Notification(name.into()),
            (.., Some(path)) => Target::Data(Path::parse(schema, path, None).ok()),
            _ => Target::Anything,
        };
        let given = rule.access_operations();
        let all = [Right::Create, Right::Read, Right::Update, Right::Delete, Right::Execute];
        Self {
            module: rule.module_name().into(),
            target,
            rights: all
                .into_iter()
                .filter(|right| given.split(' ').any(|name| matches(name, right.name())))
                .collect(),
            permits: rule.action() == ActionType::Permit,
        }
    }

    #[cfg(feature = "udp-notif")]
    pub fn permits_reading(&self) -> bool {
        self.permits && self.rights.contains(&Right::Read)
    }

    /// RFC 8341, Sections 3.4.4 to 3.4.6. A path of one step may be that of an RPC or a notification.
    pub(super) fn applies(&self, right: Right, path: &[Step]) -> bool {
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
