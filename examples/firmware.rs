//! Firmware that embeds the agent, with a login, a YANG module and an LMAP task of its own.
//!
//! `cargo run --example firmware STATE_DIR PASSWORD` runs until its standard input ends.

use std::error::Error;
use std::pin::Pin;
use std::sync::atomic::{AtomicU32, Ordering};

use ippmd::lmap::{Capability, Outcome, Run, Table, Task};
use ippmd::{Agent, Authenticator, Commit, Module, Role, TestResult};
use serde_json::{Value, json};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [state_dir, password] = arguments.try_into().map_err(|_| "usage: firmware STATE_DIR PASSWORD")?;
    let agent = Agent::builder(&format!("state-dir = {}\nlisten = ['127.0.0.1:0']", json!(state_dir)))?
        .authenticator(Root { password })
        .module(Fan::default())
        .task(Uptime)
        .on_result(|TestResult { protocol, test, sent, lost, round_trip, .. }| {
            let mean = round_trip.map(|delay| delay.mean);
            println!("{protocol} {test}: {lost} of {sent} lost, mean {mean:?} ns");
        })
        .start()
        .await?;
    println!("NETCONF on {}", agent.netconf_addresses()[0]);
    tokio::select! {
        _ = tokio::task::spawn_blocking(|| std::io::stdin().lines().count()) => {}
        failure = agent.failure() => eprintln!("{failure}"),
    }
    agent.stop().await;
    Ok(())
}

/// Real firmware would ask its own accounts, which keep hashes.
struct Root {
    password: String,
}

impl Authenticator for Root {
    fn role(&self, user: &str) -> Option<Role> {
        let mut role = Role::default();
        role.administrator = true;
        (user == "root").then_some(role)
    }

    fn accepts_password(&self, user: &str, password: &[u8]) -> bool {
        user == "root" && password == self.password.as_bytes()
    }
}

#[derive(Default)]
struct Fan {
    percent: AtomicU32,
}

impl Module for Fan {
    fn yang(&self) -> &str {
        r#"module acme-fan {
             yang-version 1.1;
             namespace "urn:example:acme-fan";
             prefix fan;
             container fan {
               leaf percent { type uint8 { range "0..100"; } default 50; }
               leaf rpm { type uint16; config false; }
             }
           }"#
    }

    fn prepare(&self, configuration: &str) -> Result<Commit<'_>, String> {
        let configuration: Value = serde_json::from_str(configuration).map_err(|error| error.to_string())?;
        match configuration["acme-fan:fan"]["percent"].as_u64().ok_or("the fan has no speed")? {
            1..20 => Err("the fan stalls below 20 percent".into()),
            percent => Ok(Box::new(move || self.percent.store(percent as u32, Ordering::Relaxed))),
        }
    }

    fn state(&self) -> String {
        json!({"acme-fan:fan": {"rpm": 60 * self.percent.load(Ordering::Relaxed)}}).to_string()
    }
}

struct Uptime;

impl Task for Uptime {
    fn capability(&self) -> Capability {
        Capability { name: "uptime".into(), ..Capability::default() }
    }

    fn run<'a>(&'a self, _run: &'a mut Run) -> Pin<Box<dyn Future<Output = Outcome> + Send + 'a>> {
        Box::pin(async {
            let text = match std::fs::read_to_string("/proc/uptime") {
                Ok(text) => text,
                Err(cause) => return Outcome::failure(format!("cannot read the uptime: {cause}")),
            };
            let rows = vec![text.split(' ').take(1).map(String::from).collect()];
            let table = Table { columns: vec!["seconds".into()], rows, ..Table::default() };
            Outcome { tables: vec![table], ..Outcome::default() }
        })
    }
}
