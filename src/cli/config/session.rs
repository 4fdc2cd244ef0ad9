//! The requests of `ippmd config`.

use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, bail};
use tokio::time::timeout;

use super::difference;
use crate::cli::connection::{self, REPLY_TIMEOUT};
use crate::cli::table::{is_control, without_controls};
use crate::datastore::PUBLIC_PERSIST;
use crate::netconf::client::Client;
use crate::yang::select::text;
use crate::yang::xml::{self, Element, NETCONF};

const COMMITS: &str = "urn:ippmd:yang:ippmd-commits";
/// Of a text, well within what one value may have.
const PART_BYTES: usize = 512 << 10;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct CommitArgs {
    /// Why, for the history
    #[arg(short = 'm', long, value_name = "TEXT")]
    comment: Option<String>,
    /// Undo the commit unless `ippmd config confirm` follows in this time [default: 600]
    #[arg(long, value_name = "SECONDS", num_args = 0..=1, default_missing_value = "600",
          value_parser = clap::value_parser!(u32).range(1..))]
    confirm: Option<u32>,
}

pub(super) struct Session<'a> {
    agent: &'a connection::Args,
    client: Client,
}

/// A file for the agent to read.
pub(super) struct Load<'a> {
    pub file: &'a Path,
    pub text: &'a str,
    pub mode: Mode<'a>,
}

pub(super) enum Mode<'a> {
    Replace,
    Merge,
    /// The file is an edited copy of this text.
    Edited(&'a str),
}

/// What a request to commit has done.
#[derive(Clone, Copy)]
pub(super) enum Made {
    Nothing,
    /// With its id, if the agent keeps a history.
    Commit(Option<u32>),
}

#[derive(Debug, thiserror::Error)]
#[error("the commit is made, but not saved to startup")]
pub(super) struct NotSaved;

impl<'a> Session<'a> {
    pub async fn open(agent: &'a connection::Args) -> anyhow::Result<Self> {
        Ok(Self { agent, client: agent.connect().await? })
    }

    /// Logs in again if the session has ended, as it may have while a person was thinking.
    pub async fn resume(&mut self) -> anyhow::Result<()> {
        if self.state("").await.is_err() {
            self.client = self.agent.connect().await?;
        }
        Ok(())
    }

    /// A commit may have removed the user, and their session with them.
    pub async fn close(self) {
        _ = timeout(REPLY_TIMEOUT, self.client.close()).await;
    }

    /// Running, as the text of a file.
    pub async fn configuration(&mut self) -> anyhow::Result<String> {
        let mut data = self.data("<get-config><source><running/></source></get-config>").await?;
        data.text = Default::default();
        let mut content = String::new();
        for c in data.indented_inner_xml()?.chars() {
            if is_control(c) && !c.is_ascii_whitespace() {
                write!(content, "&#x{:x};", u32::from(c))?;
            } else {
                content.push(c);
            }
        }
        Ok(format!("<config xmlns=\"{NETCONF}\">{}\n</config>\n", content.trim_end()))
    }

    pub async fn state(&mut self, filter: &str) -> anyhow::Result<Element> {
        self.data(&format!("<get><filter type='subtree'>{filter}</filter></get>")).await
    }

    pub async fn difference(&mut self, from: Option<u32>, id: Option<u32>) -> anyhow::Result<String> {
        let from = from.map(|id| format!("<from>{id}</from>")).unwrap_or_default();
        let id = id.map(|id| format!("<id>{id}</id>")).unwrap_or_default();
        Ok(difference::render(&self.call(&rpc("get-commit-difference", &(from + &id)), None).await?))
    }

    /// What a commit changed. It stands even if that cannot be told.
    pub async fn describe(&mut self, made: Made) -> String {
        let Made::Commit(Some(id)) = made else { return String::new() };
        let difference = self.difference(None, Some(id)).await;
        difference.unwrap_or_else(|cause| format!("The difference cannot be shown: {cause}\n"))
    }

    /// The difference that loading would make.
    pub async fn dry_run(&mut self, load: &Load<'_>) -> anyhow::Result<String> {
        let request = rpc("load", &(load.parameters()? + "<dry-run/>"));
        Ok(difference::render(&self.call(&request, Some(load.file)).await?))
    }

    pub async fn load(&mut self, load: &Load<'_>, commit: &CommitArgs) -> anyhow::Result<Made> {
        self.commit("load", load.parameters()?, commit, Some(load.file)).await
    }

    pub async fn rollback(&mut self, id: u32, commit: &CommitArgs) -> anyhow::Result<Made> {
        self.commit("rollback", format!("<id>{id}</id>"), commit, None).await
    }

    pub async fn confirm(&mut self) -> anyhow::Result<()> {
        self.call(&rpc("confirm", &format!("<persist-id>{PUBLIC_PERSIST}</persist-id>")), None).await?;
        self.save().await
    }

    pub async fn cancel(&mut self) -> anyhow::Result<()> {
        self.call(&format!("<cancel-commit><persist-id>{PUBLIC_PERSIST}</persist-id></cancel-commit>"), None)
            .await
            .map(drop)
    }

    async fn commit(
        &mut self,
        operation: &str,
        mut parameters: String,
        commit: &CommitArgs,
        file: Option<&Path>,
    ) -> anyhow::Result<Made> {
        if let Some(comment) = &commit.comment {
            xml::push_element(&mut parameters, "comment", comment);
        }
        if let Some(seconds) = commit.confirm {
            write!(
                parameters,
                "<confirm-timeout>{seconds}</confirm-timeout><persist>{PUBLIC_PERSIST}</persist>"
            )?;
        }
        let reply = self.call(&rpc(operation, &parameters), file).await?;
        if commit.confirm.is_none() {
            self.save().await?;
        }
        Ok(match text(&reply, "changed") {
            Some("true") => Made::Commit(text(&reply, "id").and_then(|id| id.parse().ok())),
            _ => Made::Nothing,
        })
    }

    /// So that the change outlasts a restart, as it does in an agent without a startup datastore.
    async fn save(&mut self) -> anyhow::Result<()> {
        if self.client.has_startup {
            let request = "<copy-config><target><startup/></target><source><running/></source></copy-config>";
            self.call(request, None).await.context(NotSaved)?;
        }
        Ok(())
    }

    async fn data(&mut self, request: &str) -> anyhow::Result<Element> {
        self.call(request, None).await?.children.pop().context("the reply has no data")
    }

    /// A refusal names the line of `file` that it is about.
    async fn call(&mut self, request: &str, file: Option<&Path>) -> anyhow::Result<Element> {
        let reply = timeout(REPLY_TIMEOUT, self.client.exchange(request))
            .await
            .context("the agent does not answer")??;
        let Some(error) = reply.child("rpc-error") else { return Ok(reply) };
        let line = file.zip(text(error, "error-info/line"));
        let line = line.map(|(file, line)| format!("{}:{line}: ", file.display())).unwrap_or_default();
        let message = text(error, "error-message").unwrap_or("the agent refuses");
        let path = text(error, "error-path").filter(|path| !path.starts_with("/nc:rpc"));
        let path = path.map(|path| format!(" (at {path})")).unwrap_or_default();
        let message = match message.strip_suffix("give its persist-id") {
            Some(cause) => format!("{cause}if it is this command's, run `ippmd config confirm` or `cancel`"),
            None => message.replace("with this persist-id", "of this command"),
        };
        bail!("{}", without_controls(&format!("{line}{message}{path}")))
    }
}

impl Load<'_> {
    fn parameters(&self) -> anyhow::Result<String> {
        let Self { file, text, mode } = self;
        for (line, number) in text.lines().zip(1..) {
            if let Some(c) = line.chars().find(|&c| !xml::is_allowed(c)) {
                bail!("{}:{number}: the character U+{:04X} is not allowed", file.display(), u32::from(c));
            }
        }
        if text.trim().is_empty() {
            bail!("{}: the file is empty", file.display());
        }
        let mut parameters = in_parts("text", text);
        match mode {
            Mode::Replace => {}
            Mode::Merge => parameters += "<merge/>",
            Mode::Edited(original) => parameters += &in_parts("original", original),
        }
        Ok(parameters)
    }
}

impl Made {
    pub fn summary(self, commit: &CommitArgs) -> String {
        let made = match self {
            Self::Nothing => "Nothing has changed.".to_owned(),
            Self::Commit(None) => "Committed.".to_owned(),
            Self::Commit(Some(id)) => format!("Committed as commit {id}."),
        };
        match commit.confirm {
            Some(seconds) => {
                format!("{made} Run `ippmd config confirm` within {seconds} s, or it is undone.\n")
            }
            None => made + "\n",
        }
    }
}

fn rpc(name: &str, parameters: &str) -> String {
    format!("<{name} xmlns='{COMMITS}'>{parameters}</{name}>")
}

/// As CDATA, in which a file of XML is no longer than it was.
fn in_parts(name: &str, mut text: &str) -> String {
    let mut out = String::new();
    while !text.is_empty() {
        let (part, rest) = text.split_at(text.floor_char_boundary(PART_BYTES));
        out.extend(["<", name, "><![CDATA[", &part.replace("]]>", "]]]]><![CDATA[>"), "]]></", name, ">"]);
        text = rest;
    }
    out
}
