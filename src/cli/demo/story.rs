//! The demo's steps: healthy, impaired, repaired. Each ends on a notification of the near agent.

use std::collections::BTreeSet;
use std::io::{Write, stdout};

use anyhow::{Context, Result};
use tokio::time::timeout;

use super::config::{CIRCUIT, INTERVAL_SECONDS, NEAR, THRESHOLDS};
use super::relay::{ADDED_DELAY, DELAY, DROP_ONE_IN, Relay};
use super::{STEP_TIMEOUT, call, output};
use crate::netconf::client::Client;
use crate::yang::select::text;
use crate::yang::xml::Element;

pub(super) const SUBSCRIPTION: &str =
    "<create-subscription xmlns='urn:ietf:params:xml:ns:netconf:notification:1.0'><filter type='subtree'>
      <stamp-result xmlns='urn:ippmd:yang:ippmd-stamp'/>
      <health-change xmlns='urn:ippmd:yang:ippmd-results'/>
      <alarm-notification xmlns='urn:ietf:params:xml:ns:yang:ietf-alarms'/>
    </filter></create-subscription>";

const GET_TESTS: &str =
    "<get><filter type='subtree'><tests xmlns='urn:ippmd:yang:ippmd-results'/></filter></get>";

pub(super) struct Story {
    /// A session with the near agent, which has the [`SUBSCRIPTION`].
    near: Client,
    relay: Relay,
    tests: usize,
    /// The ids of the tests that are `ok`.
    healthy: BTreeSet<String>,
    /// The names of the circuit's thresholds whose alarms stand.
    crossed: BTreeSet<String>,
    /// How many of the circuit's intervals have closed, the start of the first, and the end of the latest.
    intervals: u32,
    from: String,
    to: String,
    /// Whether notifications are printed.
    is_narrating: bool,
}

impl Story {
    pub(super) fn new(near: Client, relay: Relay, tests: usize) -> Self {
        Self {
            near,
            relay,
            tests,
            healthy: BTreeSet::new(),
            crossed: BTreeSet::new(),
            intervals: 0,
            from: String::new(),
            to: String::new(),
            is_narrating: false,
        }
    }

    pub(super) async fn tell_once(mut self) -> Result<()> {
        self.open().await?;
        self.introduce_circuit()?;
        self.cycle(3, 4).await?;
        self.follow_intervals(2).await?;
        let request = format!(
            "<get-report xmlns='urn:ippmd:yang:ippmd-reports'><from>{}</from><to>{}</to>
            <test><protocol>stamp</protocol><id>{CIRCUIT}</id></test></get-report>",
            self.from, self.to
        );
        let report = call(&mut self.near, &request).await?;
        output::paragraph(&format!("The report of {NEAR} on the circuit, against its objectives:"))?;
        output::report(report.child("test").context("the report has no test")?)?;
        Ok(output::next_steps()?)
    }

    /// Prints `directions` once all tests are healthy, and then goes on until it fails.
    #[cfg(feature = "status-page")]
    pub(super) async fn repeat(mut self, directions: String) -> Result<()> {
        self.open().await?;
        writeln!(stdout(), "\n{directions}")?;
        self.introduce_circuit()?;
        loop {
            self.cycle(11, 6).await?;
        }
    }

    async fn open(&mut self) -> Result<()> {
        output::paragraph("Waiting for the first result of each test.")?;
        self.follow_until("the tests did not become healthy", |it| it.healthy.len() == it.tests).await?;
        output::tests(&call(&mut self.near, GET_TESTS).await?)?;
        self.is_narrating = true;
        Ok(())
    }

    fn introduce_circuit(&self) -> Result<()> {
        let delay = DELAY.as_millis();
        Ok(write!(
            stdout(),
            "\nThe circuit, STAMP test {CIRCUIT}, crosses a relay in this demo that stands in for a WAN, with {delay} ms and\n\
             some jitter each way. The relay's delay and loss are made on purpose. The figures are measured:\n\
             each line is {INTERVAL_SECONDS} s of real probes, as {NEAR} reports them.\n"
        )?)
    }

    /// The circuit is healthy and then impaired, for so many intervals each, and recovers.
    async fn cycle(&mut self, healthy: u32, impaired: u32) -> Result<()> {
        output::interval_heading()?;
        self.follow_intervals(healthy).await?;

        self.relay.set_impaired(true);
        let delay = ADDED_DELAY.as_millis();
        output::paragraph(&format!(
            ">> The relay now adds {delay} ms on the way to Paris, and drops one probe in {DROP_ONE_IN}."
        ))?;
        self.follow_intervals(impaired).await?;
        self.follow_until("the alarms were not raised", |it| it.crossed.len() == THRESHOLDS).await?;

        self.relay.set_impaired(false);
        output::paragraph(">> The relay is repaired. The alarms clear with the first good interval.")?;
        let has_recovered = |it: &Self| it.crossed.is_empty() && it.healthy.contains(CIRCUIT);
        self.follow_until("the circuit did not recover", has_recovered).await
    }

    async fn follow_intervals(&mut self, count: u32) -> Result<()> {
        for next in (self.intervals + 1..).take(count as usize) {
            self.follow_until("the circuit's result did not come", |it| it.intervals == next).await?;
        }
        Ok(())
    }

    async fn follow_until(&mut self, failure: &str, is_done: impl Fn(&Self) -> bool) -> Result<()> {
        let follow = async {
            while !is_done(self) {
                let notification = self.near.notification().await?;
                notification.children.iter().try_for_each(|event| self.handle(event))?;
            }
            Ok(())
        };
        timeout(STEP_TIMEOUT, follow).await.ok().with_context(|| format!("{failure} in time"))?
    }

    fn handle(&mut self, event: &Element) -> Result<()> {
        let leaf = |path| text(event, path).unwrap_or_default().to_owned();
        let print = match event.name.as_str() {
            "stamp-result" => {
                if self.intervals == 0 {
                    self.from = leaf("start-time");
                }
                self.to = leaf("end-time");
                self.intervals += 1;
                output::interval
            }
            "health-change" => {
                set_membership(&mut self.healthy, leaf("id"), leaf("health") == "ok");
                output::health_change
            }
            "alarm-notification" => {
                if leaf("alarm-type-id").ends_with("threshold-crossed") {
                    let stands = leaf("perceived-severity") != "cleared";
                    set_membership(&mut self.crossed, leaf("alarm-type-qualifier"), stands);
                }
                output::alarm
            }
            _ => return Ok(()),
        };
        if self.is_narrating {
            print(event)?;
        }
        Ok(())
    }
}

fn set_membership(set: &mut BTreeSet<String>, name: String, is_member: bool) {
    if is_member {
        set.insert(name);
    } else {
        set.remove(&name);
    }
}
