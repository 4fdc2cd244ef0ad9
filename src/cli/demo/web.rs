//! `ippmd demo --web`: tests that run until the demo is ended, and the page that shows them.

use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use rand::distr::{Alphanumeric, SampleString};
use russh::keys::PrivateKey;

use super::agent::Agent;
use super::{edit, free_ports, log_in, reflect};
use crate::auth::PasswordHash;

pub(super) async fn show(folder: &Path, key: Arc<PrivateKey>, agents: &mut Vec<Agent>) -> Result<()> {
    let out = &mut io::stdout();
    let password = Alphanumeric.sample_string(&mut rand::rng(), 12);
    agents.push(Agent::start("reflector", folder, key.clone(), "")?);
    agents.push(Agent::start("sender", folder, key, &settings(folder, &password)?)?);
    let mut reflector = log_in(&mut agents[0], out).await?;
    let mut sender = log_in(&mut agents[1], out).await?;

    let (sender_port, reflector_port) = free_ports()?;
    reflector.call(&reflect(reflector_port)).await?;
    // Nothing answers at the last address, so that its path goes down.
    let tests = [
        (1, "Voice", 10_000, 1),
        (2, "Video", 50_000, 1),
        (3, "Bulk data", 200_000, 1),
        (4, "A dead circuit", 100_000, 2),
    ];
    let tests = tests.map(|(id, description, interval, host)| {
        format!(
            "<test-session><session-id>{id}</session-id><number-of-packets>forever</number-of-packets>\
             <interval>{interval}</interval><measurement-interval>2</measurement-interval>\
             <sender-ip>127.0.0.{id}</sender-ip><sender-udp-port>{sender_port}</sender-udp-port>\
             <reflector-ip>127.0.0.{host}</reflector-ip><reflector-udp-port>{reflector_port}</reflector-udp-port>\
             <description xmlns='urn:ippmd:yang:ippmd-stamp'>{description}</description>\
             </test-session>"
        )
    });
    sender.call(&edit(&format!("<stamp-session-sender>{}</stamp-session-sender>", tests.concat()))).await?;

    let address = agents[1].ready.split_once("RESTCONF on ").context("the sender has no RESTCONF")?.1.trim();
    writeln!(out, "\nThe status page is at https://{address}/ for the user \"viewer\", password {password}")?;
    writeln!(
        out,
        "Its certificate was made just now, so your browser will warn of it. Ctrl-C ends the demo."
    )?;
    // The sender has no subscription, so this ends only if the agent does.
    sender.notification().await?;
    Ok(())
}

fn settings(folder: &Path, password: &str) -> Result<String> {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned(), "127.0.0.1".to_owned()])?;
    fs::write(folder.join("web.pem"), made.cert.pem() + &made.signing_key.serialize_pem())?;
    let hash = PasswordHash::of(password.as_bytes())
        .map_err(|cause| anyhow!("cannot hash a password: {cause}"))?
        .expose();
    Ok(format!(
        "tls = {{ certificate = 'web.pem', key = 'web.pem' }}\nrestconf.listen = ['127.0.0.1:0']\n\
         users.viewer.password-hash = '{hash}'"
    ))
}
