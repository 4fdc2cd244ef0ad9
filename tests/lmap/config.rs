//! Pieces of `/lmap`, and a controller that sends them.

use std::collections::BTreeMap;

use crate::common::{Agent, AgentBuilder, Client, Xml, escape, wait_for_state};

/// Allows the program `sh`, whose first option is a script.
pub const SHELL: &str = "[lmap.programs.sh]\npath = '/bin/sh'\narguments = ['-c']\n";

pub const NOW: &str = "<immediate/>";
pub const EACH_SECOND: &str = "<periodic><interval>1</interval></periodic>";

pub fn lmap(content: &str) -> String {
    format!("<lmap xmlns='urn:ietf:params:xml:ns:yang:ietf-lmap-control'>{content}</lmap>")
}

pub fn leaf(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>", escape(text))
}

/// A schedule, and an event of the same name that starts it.
pub fn schedule(name: &str, timing: &str, content: &str) -> String {
    let (name, start) = (leaf("name", name), leaf("start", name));
    format!(
        "<events><event>{name}{timing}</event></events><schedules><schedule>{name}{start}{content}</schedule></schedules>"
    )
}

pub fn task(name: &str, content: &str) -> String {
    format!("<tasks><task>{}{content}</task></tasks>", leaf("name", name))
}

/// An option's empty name or value is left out.
pub fn action(name: &str, task: &str, options: &[(&str, &str)], more: &str) -> String {
    let option = |(id, (name, value)): (usize, &(&str, &str))| {
        let given = [("name", name), ("value", value)].into_iter().filter(|(_, text)| !text.is_empty());
        format!(
            "<option><id>{id}</id>{}</option>",
            given.map(|(name, text)| leaf(name, text)).collect::<String>()
        )
    };
    let options: String = options.iter().enumerate().map(option).collect();
    format!("<action>{}{}{options}{more}</action>", leaf("name", name), leaf("task", task))
}

pub fn script(name: &str, script: &str, more: &str) -> String {
    action(name, "sh", &[("", script)], more)
}

/// The headings and the rows of a result's table, with commas between the cells.
pub fn lines(result: &Xml) -> Vec<String> {
    let rows = result.all("table/row").into_iter().map(|row| row.texts("value"));
    let all = [result.texts("table/column")].into_iter().chain(rows);
    all.filter(|cells| !cells.is_empty()).map(|cells| cells.join(",")).collect()
}

/// The first row of each table of a result, by heading. Of two equal headings the later counts.
pub fn figures(result: &Xml) -> BTreeMap<&str, &str> {
    let tables = result.all("table").into_iter();
    tables.flat_map(|table| table.texts("column").into_iter().zip(table.texts("row/value"))).collect()
}

pub fn verdict(result: &Xml) -> (i32, &str) {
    (result.value("status"), result.text("message"))
}

/// An agent that has a task for each of its capabilities, and a session that gets its results.
pub struct Controller {
    pub client: Client,
    pub agent: Agent,
    runs: u32,
}

impl Controller {
    pub fn new(settings: &str) -> Self {
        Self::of(Agent::builder().settings(settings))
    }

    pub fn of(builder: AgentBuilder) -> Self {
        let agent = builder.start();
        let mut this = Self { client: agent.connect(), agent, runs: 0 };
        this.client.subscribe("");
        let capabilities = this.client.get(&lmap("<capabilities/>"));
        let programs = capabilities.texts("lmap/capabilities/tasks/task/program");
        this.edit(&programs.iter().map(|name| task(name, &leaf("program", name))).collect::<String>());
        this
    }

    pub fn restart(&mut self) {
        self.agent.restart();
        self.client = self.agent.connect();
        self.client.subscribe("");
    }

    pub fn edit(&mut self, content: &str) {
        self.client.edit(&lmap(content));
    }

    pub fn result(&mut self) -> Xml {
        self.client.event("action-result")
    }

    /// Runs a schedule now, with the actions that it has and those in `content`, and returns the next result.
    pub fn start(&mut self, name: &str, content: &str) -> Xml {
        self.edit(&schedule(name, "<startup nc:operation='create'/>", content));
        self.edit(&schedule(name, NOW, ""));
        let result = self.result();
        assert_eq!(result.text("schedule"), name);
        result
    }

    /// Runs one action in a schedule of its own.
    pub fn run(&mut self, task: &str, options: &[(&str, &str)]) -> Xml {
        self.runs += 1;
        self.start(&format!("run-{}", self.runs), &action("a", task, options, ""))
    }

    /// The state of a schedule, once it is not running.
    pub fn state(&mut self, name: &str) -> Xml {
        let filter = lmap(&format!("<schedules><schedule>{}</schedule></schedules>", leaf("name", name)));
        let state = || self.client.get(&filter).at("lmap/schedules/schedule").clone();
        wait_for_state("the run to end", state, |state| state.text("state") != "running")
    }
}
