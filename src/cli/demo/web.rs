//! `ippmd demo --web`: the way in to the near agent's status page.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use rand::distr::{Alphanumeric, SampleString};

use super::agent::Agent;
use crate::auth::PasswordHash;

pub(super) struct Login {
    password: String,
}

impl Login {
    pub(super) fn new() -> Self {
        Self { password: Alphanumeric.sample_string(&mut rand::rng(), 12) }
    }

    /// The settings that serve the page, with a certificate that it makes in `folder`.
    pub(super) fn settings(&self, folder: &Path) -> Result<String> {
        let made = rcgen::generate_simple_self_signed(["localhost".to_owned(), "127.0.0.1".to_owned()])?;
        fs::write(folder.join("web.pem"), made.cert.pem() + &made.signing_key.serialize_pem())?;
        let hash = PasswordHash::of(self.password.as_bytes())
            .map_err(|cause| anyhow!("cannot hash a password: {cause}"))?
            .expose();
        Ok(format!(
            "tls = {{ certificate = 'web.pem', key = 'web.pem' }}\nrestconf.listen = ['127.0.0.1:0']\n\
             users.viewer.password-hash = '{hash}'"
        ))
    }

    /// What the user is told. Programs parse the first line.
    pub(super) fn directions(&self, agent: &Agent) -> Result<String> {
        let address = agent.ready.split_once("RESTCONF on ").context("the agent has no RESTCONF")?.1.trim();
        Ok(format!(
            "The status page is at https://{address}/ for the user \"viewer\", password {}\n\
             Its certificate was made just now, so your browser will warn of it. Ctrl-C ends the demo.\n\
             In another terminal, try: ippmd show --state-dir {}",
            self.password,
            agent.state_dir.display()
        ))
    }
}
