//! Firmware with a management plane of its own, which drives an agent that has no NETCONF.
//!
//! `cargo run --example in_process STATE_DIR examples/loopback.xml` commits that configuration, and prints results
//! until a test has its first verdict on health.

use std::error::Error;
use std::sync::mpsc;

use ippmd::{Agent, Content, DefaultOperation, Encoding, Session};

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [state_dir, file] =
        arguments.try_into().map_err(|_| "usage: in_process STATE_DIR CONFIGURATION_FILE")?;
    let settings = format!("state-dir = {}\nnetconf.enabled = false", serde_json::json!(state_dir));
    let runtime = tokio::runtime::Runtime::new()?;
    let agent = runtime.block_on(Agent::builder(&settings)?.start())?;
    let outcome = manage(&agent.session(Encoding::Json), &file);
    runtime.block_on(agent.stop());
    outcome
}

fn manage(session: &Session, file: &str) -> Result<(), Box<dyn Error>> {
    let (sender, notifications) = mpsc::sync_channel(0);
    let _subscription = session.subscribe(None, move |notification| _ = sender.send(notification))?;
    // Dropped before the subscription, whose end would wait for a subscriber that is blocked in `send`.
    let notifications = notifications.into_iter();

    let edit = session.prepare(&std::fs::read_to_string(file)?, DefaultOperation::Replace)?;
    // Here the firmware's other parts would prepare theirs. If one refused, dropping `edit` would abort it.
    edit.apply()?;

    for notification in notifications {
        let notification = notification?;
        let leaf = |name| notification.value(name).map(Option::unwrap_or_default);
        match &*notification.name {
            "ippmd-stamp:stamp-result" => {
                println!("{} of {} probes were answered", leaf("rcv-packets")?, leaf("sent-packets")?)
            }
            "ippmd-results:health-change" => {
                println!("test {} is {}", leaf("id")?, leaf("health")?);
                break;
            }
            _ => {}
        }
    }
    println!("{}", session.get(Content::State, Some("/ippmd-results:tests"))?);
    Ok(())
}
