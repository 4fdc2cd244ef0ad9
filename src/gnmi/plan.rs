//! What a `SubscriptionList` asks for (Sections 3.5.1.2 to 3.5.1.5).

use std::time::Duration;

use super::path::{Naming, Resolver, check_count, cost_of};
use super::proto::subscribe_request::Request;
use super::proto::subscription_list::Mode;
use super::proto::{Encoding, SubscribeRequest, Subscription, SubscriptionMode};
use super::request::{self, Context};
use super::status::{Code, Status};
use super::updates::{Selection, is_array};
use crate::yang::{Path, Step};

/// As for YANG-Push.
const MIN_INTERVAL: Duration = Duration::from_millis(100);
/// For what TARGET_DEFINED samples.
const DEFAULT_INTERVAL: Duration = Duration::from_secs(10);
/// As many as a NETCONF session has subscriptions.
const MAX_GROUPS: usize = 64;

pub(super) struct Plan {
    pub mode: Mode,
    pub updates_only: bool,
    pub groups: Vec<Group>,
    encoding: Encoding,
}

/// Paths that are sent at the same moments and written alike.
pub(super) struct Group {
    pub selection: Selection,
    pub timing: Timing,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Timing {
    /// How often all is sent, changed or not.
    pub whole: Option<Duration>,
    pub changes: Option<Detection>,
}

/// How changes are found.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Detection {
    OnChange,
    /// By comparing each sample with the one before.
    Sampled(Duration),
}

impl Plan {
    pub fn read(context: Context<'_>, request: SubscribeRequest) -> Result<Self, Status> {
        request::refuse_extensions(&request.extension)?;
        let Some(Request::Subscribe(list)) = request.request else {
            return Err(Status::invalid(
                "there is no subscription yet: the first message must have `subscribe`",
            ));
        };
        request::refuse_models(&list.use_models)?;
        if list.qos.is_some_and(|qos| qos.marking != 0) {
            return Err(Status::unimplemented("a `qos` marking is not supported"));
        }
        if list.subscription.is_empty() {
            return Err(Status::invalid("`subscription` is empty; give at least one path"));
        }
        let mut plan = Self {
            mode: request::known("mode", list.mode)?,
            updates_only: list.updates_only,
            groups: Vec::new(),
            encoding: request::encoding(list.encoding)?,
        };
        let prefix = list.prefix.unwrap_or_default();
        let mut resolver = Resolver::new(context, &prefix, Code::Unimplemented);
        let mut count = 0;
        for mut subscription in list.subscription {
            let path = subscription.path.take().unwrap_or_default();
            let resolved = resolver.resolve(&path)?;
            count += resolved.paths.len();
            check_count(count)?;
            let (paths, naming) = (resolved.paths, &resolved.naming);
            let added = match plan.mode {
                Mode::Stream => plan.add_streamed(context, &subscription, paths, naming),
                Mode::Once | Mode::Poll => plan.add(paths, naming, Timing::default()),
            };
            added.map_err(|it| {
                Status::new(it.code, format!("{}: {}", resolver.describe(&path), it.message))
            })?;
        }
        Ok(plan)
    }

    /// Section 3.5.1.5.2.
    fn add_streamed(
        &mut self,
        context: Context<'_>,
        subscription: &Subscription,
        paths: Vec<Path>,
        naming: &Naming,
    ) -> Result<(), Status> {
        let heartbeat = interval("heartbeat_interval", subscription.heartbeat_interval)?;
        let sampled = |default| {
            let period = interval("sample_interval", subscription.sample_interval)?.unwrap_or(default);
            Ok::<_, Status>(match subscription.suppress_redundant {
                true => Timing { whole: heartbeat, changes: Some(Detection::Sampled(period)) },
                false => Timing { whole: Some(period), changes: None },
            })
        };
        let mode: SubscriptionMode = request::known("mode", subscription.mode)?;
        if mode == SubscriptionMode::Sample {
            return self.add(paths, naming, sampled(MIN_INTERVAL)?);
        }
        let notifiable = context.datastore.notifiable();
        let has_on_change = |path: &Path| path.last().is_none_or(|step| notifiable.has(&step.schema));
        if mode == SubscriptionMode::TargetDefined {
            let mut others = Vec::new();
            paths.iter().try_for_each(|path| find_without_on_change(context, path.clone(), &mut others))?;
            self.add(others, naming, sampled(DEFAULT_INTERVAL)?)?;
        } else if !paths.iter().any(has_on_change) {
            return Err(Status::invalid("this state has no ON_CHANGE; use SAMPLE or TARGET_DEFINED"));
        }
        let timing = Timing { whole: heartbeat, changes: Some(Detection::OnChange) };
        self.add(paths.into_iter().filter(has_on_change).collect(), naming, timing)
    }

    fn add(&mut self, paths: Vec<Path>, naming: &Naming, timing: Timing) -> Result<(), Status> {
        if paths.is_empty() {
            return Ok(());
        }
        let is_alike = |group: &&mut Group| group.timing == timing && group.selection.naming == *naming;
        if let Some(group) = self.groups.iter_mut().find(is_alike) {
            group.selection.paths.extend(paths);
        } else if self.groups.len() < MAX_GROUPS {
            let selection = Selection { paths, naming: naming.clone(), encoding: self.encoding };
            self.groups.push(Group { selection, timing });
        } else {
            let message = format!("an RPC may have {MAX_GROUPS} combinations of mode, intervals and origin");
            return Err(Status::exhausted(message));
        }
        Ok(())
    }
}

/// Adds the highest nodes at or below `path` that have no on-change. Nothing below those has it.
fn find_without_on_change(context: Context<'_>, path: Path, found: &mut Vec<Path>) -> Result<(), Status> {
    let datastore = context.datastore;
    let node = path.last().map_or(&datastore.schema.root, |step| &step.schema);
    if !path.is_empty() && !datastore.notifiable().has(node) {
        context.memory.add(cost_of(&path))?;
        found.push(path);
        return Ok(());
    }
    // A list without keys is one value, which cannot be sent in two parts.
    let mut children = node.children.iter().filter(|child| child.is_data() && !is_array(node));
    children.try_for_each(|child| find_without_on_change(context, path.join(Step::any(child)), found))
}

/// `None` if the field is not set.
fn interval(name: &str, nanoseconds: u64) -> Result<Option<Duration>, Status> {
    match Duration::from_nanos(nanoseconds) {
        Duration::ZERO => Ok(None),
        given if given < MIN_INTERVAL => {
            let least = MIN_INTERVAL.as_nanos();
            Err(Status::invalid(format!(
                "`{name}` is {nanoseconds} nanoseconds, and must be at least {least}"
            )))
        }
        given => Ok(Some(given)),
    }
}
