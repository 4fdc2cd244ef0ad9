//! What a task is given, and what it gives back.

use std::pin::Pin;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::alarm::Details;
use super::config::{Agent, TaskConfig, TaskOption};
use super::queue::Input;

/// Something that LMAP actions can run.
///
/// ```
/// use std::pin::Pin;
/// use ippmd::lmap::{Capability, Outcome, Run, Table, Task};
///
/// struct LineRate;
///
/// impl Task for LineRate {
///     fn capability(&self) -> Capability {
///         Capability { name: "line-rate".into(), version: Some("1.0".into()), functions: Vec::new() }
///     }
///
///     fn run<'a>(&'a self, run: &'a mut Run) -> Pin<Box<dyn Future<Output = Outcome> + Send + 'a>> {
///         Box::pin(async move {
///             let Some((_, Some(port))) = run.options().find(|(name, _)| *name == Some("port")) else {
///                 return Outcome::failure("the option \"port\" is missing");
///             };
///             let columns = vec!["port".into(), "kbit-per-second".into()];
///             let rows = vec![vec![port.into(), "100000".into()]];
///             Outcome { tables: vec![Table { columns, rows, ..Table::default() }], ..Outcome::default() }
///         })
///     }
/// }
/// ```
pub trait Task: Send + Sync + 'static {
    /// How the task is listed in the capabilities, and so how it is chosen. It is asked once.
    fn capability(&self) -> Capability;

    /// Runs one action. Several runs may go on at once, on the agent's Tokio runtime, so none may block.
    ///
    /// The future is dropped if it has not finished ten seconds after [`Run::stopped`].
    fn run<'a>(&'a self, run: &'a mut Run) -> Pin<Box<dyn Future<Output = Outcome> + Send + 'a>>;
}

/// An entry of `/lmap/capabilities/tasks`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Capability {
    /// A configured task chooses this one by having the name as its `program`.
    pub name: String,
    /// The software behind it.
    pub version: Option<String>,
    /// A configured task with no `program` chooses this one if all its functions and roles are here.
    pub functions: Vec<Function>,
}

/// An entry of a registry, such as a metric.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Function {
    /// Names the entry.
    pub uri: String,
    /// The parts that the agent plays in it.
    pub roles: Vec<String>,
}

/// What was measured. The tables of one run may hold 100,000 cells and 2 MiB of text.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    /// What the figures are figures of.
    pub functions: Vec<Function>,
    /// The headings.
    pub columns: Vec<String>,
    /// Each has its cells in the order of the headings.
    pub rows: Vec<Vec<String>>,
}

/// How a run ended. The default is success with nothing to show.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    /// Zero is success, which also takes the run's input off its queue. 1 to 127 are portable failures.
    pub status: i32,
    /// For the operator. It is shown in the action's state and notified, but reports have no place for it.
    pub message: String,
    /// These are passed on whatever the status.
    pub tables: Vec<Table>,
}

impl Outcome {
    /// Status 1, and no tables.
    pub fn failure(message: impl Into<String>) -> Self {
        Self { status: 1, message: message.into(), tables: Vec::new() }
    }
}

/// One run of one action, as its task sees it.
pub struct Run {
    pub(super) agent: Arc<Agent>,
    pub(super) task: Arc<TaskConfig>,
    pub(super) options: Vec<TaskOption>,
    pub(super) alarm: Details,
    pub(super) input: Input,
    pub(super) stop: CancellationToken,
}

impl Run {
    /// The functions of the configured task. A task that offers several measures these, in this one run.
    pub fn functions(&self) -> &[Function] {
        &self.task.functions
    }

    /// The name and value of each option: the task's, and then the action's.
    pub fn options(&self) -> impl Iterator<Item = (Option<&str>, Option<&str>)> {
        self.options.iter().map(|option| (option.name.as_deref(), option.value.as_deref()))
    }

    /// The name and value of each detail of the alarm that started the schedule, such as `state`, `type` and `test`.
    /// There are none if another kind of event did. `docs/lmap.md` lists them.
    pub fn alarm(&self) -> impl Iterator<Item = (&str, &str)> {
        self.alarm.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// The next of the tables that other actions have sent to this one, oldest first.
    pub async fn input(&mut self) -> Option<Table> {
        self.input.next_table().await
    }

    /// Completes once the run is told to finish: by its schedule, a suppression, an edit or a shutdown.
    pub fn stopped(&self) -> impl Future<Output = ()> + Send + use<> {
        self.stop.clone().cancelled_owned()
    }
}
