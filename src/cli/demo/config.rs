//! What the demo configures on its two agents.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};

use anyhow::{Context, Result};

/// The host names of the agents.
pub(super) const NEAR: &str = "berlin";
pub(super) const FAR: &str = "paris";

/// The id of the test whose probes cross the relay.
pub(super) const CIRCUIT: &str = "1";
/// How many it has: one on delay, and one on loss.
pub(super) const THRESHOLDS: usize = 2;

pub(super) const INTERVAL_SECONDS: u32 = 2;
/// An hour of intervals.
const HISTORY_SIZE: u32 = 3600 / INTERVAL_SECONDS;

const STAMP: &str = "xmlns='urn:ippmd:yang:ippmd-stamp'";
const TWAMP: &str = "xmlns='urn:ippmd:yang:ippmd-twamp'";

/// The ports that the agents bind.
pub(super) struct Ports {
    pub sender: u16,
    pub reflector: u16,
    twamp_control: u16,
}

impl Ports {
    /// They are ones that ietf-stamp allows at either end, above those that Linux hands out by itself.
    pub(super) fn find_free() -> Result<Self> {
        let ports = (0..1000).map(|_| rand::random_range(61_000..u16::MAX));
        let mut choices = ports.map(|port| Self { sender: port, reflector: port + 1, twamp_control: port });
        choices.find(Self::are_free).context("no port is free on 127.0.0.1")
    }

    fn are_free(&self) -> bool {
        [self.sender, self.reflector].iter().all(|&port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
            && TcpListener::bind((Ipv4Addr::LOCALHOST, self.twamp_control)).is_ok()
    }
}

/// The request that gives an agent `config`, and its name.
pub(super) fn edit(hostname: &str, config: &str) -> String {
    let mut config = config.to_owned();
    if cfg!(feature = "system") {
        config += &format!(
            "<system xmlns='urn:ietf:params:xml:ns:yang:ietf-system'><hostname>{hostname}</hostname></system>"
        );
    }
    format!("<edit-config><target><running/></target><config>{config}</config></edit-config>")
}

/// For the far agent. Its STAMP reflector is stateful, so that loss has a direction.
pub(super) fn reflectors(&Ports { reflector, twamp_control, .. }: &Ports) -> String {
    let mut config = format!(
        "<stamp xmlns='urn:ietf:params:xml:ns:yang:ietf-stamp'><stamp-session-reflector>
          <reflector-mode-state>stateful</reflector-mode-state>
          <test-session>
            <session-id>{CIRCUIT}</session-id>
            <reflector-ip>127.0.0.1</reflector-ip><reflector-udp-port>{reflector}</reflector-udp-port>
          </test-session>
        </stamp-session-reflector></stamp>"
    );
    if cfg!(feature = "twamp") {
        config += &format!(
            "<twamp xmlns='urn:ietf:params:xml:ns:yang:ietf-twamp'><server>
              <server-tcp-port>{twamp_control}</server-tcp-port>
              <listen-address {TWAMP}>127.0.0.1</listen-address>
            </server></twamp>"
        );
    }
    config
}

/// The STAMP test through the relay.
///
/// The threshold on delay judges the median, and a probe has 1.5 s to come back. So a busy machine must
/// hold up the relay for a second to cross either threshold.
pub(super) fn circuit(&Ports { sender, .. }: &Ports, relay: u16) -> String {
    let monitoring = monitoring(STAMP, "Circuit to Paris", "acme", FAR);
    format!(
        "<stamp xmlns='urn:ietf:params:xml:ns:yang:ietf-stamp'><stamp-session-sender><test-session>
          <session-id>{CIRCUIT}</session-id>
          <number-of-packets>forever</number-of-packets>
          <interval>20000</interval>
          <measurement-interval>{INTERVAL_SECONDS}</measurement-interval>
          <test-session-reflector-mode>stateful</test-session-reflector-mode>
          <sender-ip>127.0.0.1</sender-ip><sender-udp-port>{sender}</sender-udp-port>
          <reflector-ip>127.0.0.1</reflector-ip><reflector-udp-port>{relay}</reflector-udp-port>
          <loss-threshold {STAMP}>1500</loss-threshold>
          <first-percentile>50</first-percentile>
          {monitoring}
          <threshold {STAMP}>
            <name>slow</name><metric>delay</metric><statistic>50</statistic>
            <raise>50000000</raise><severity>minor</severity>
          </threshold>
          <threshold {STAMP}>
            <name>lossy</name><metric>loss-ratio</metric><direction>forward</direction>
            <raise>2</raise><severity>major</severity>
          </threshold>
          <objective {STAMP}><name>up</name><metric>availability</metric><limit>99.9</limit></objective>
          <objective {STAMP}><name>loss</name><metric>loss-ratio</metric><limit>0.5</limit></objective>
          <objective {STAMP}><name>delay</name><metric>delay</metric><limit>50000000</limit></objective>
        </test-session></stamp-session-sender></stamp>"
    )
}

/// A TWAMP test, in runs of a day.
pub(super) fn voice(&Ports { twamp_control, .. }: &Ports) -> String {
    let monitoring = monitoring(TWAMP, "Voice to Paris", "acme", FAR);
    format!(
        "<twamp xmlns='urn:ietf:params:xml:ns:yang:ietf-twamp'>
          <client><ctrl-connection>
            <name>{FAR}</name>
            <server-ip>127.0.0.1</server-ip><server-tcp-port>{twamp_control}</server-tcp-port>
            <test-session-request>
              <name>voice</name><reflector-ip>127.0.0.1</reflector-ip>
              <test-packet-dscp>46</test-packet-dscp><repeat>4294967295</repeat>
            </test-session-request>
          </ctrl-connection></client>
          <session-sender><test-session>
            <name>voice</name>
            <number-of-packets>864000</number-of-packets><periodic-interval>0.1</periodic-interval>
            <measurement-interval {TWAMP}>{INTERVAL_SECONDS}</measurement-interval>
            {monitoring}
          </test-session></session-sender>
        </twamp>"
    )
}

/// Checks of the servers at these ports.
pub(super) fn checks(http: u16, dns: u16) -> [String; 3] {
    let check = |name: &str, description: &str, kind: String| {
        let monitoring = monitoring("", description, "globex", NEAR);
        format!(
            "<checks xmlns='urn:ippmd:yang:ippmd-checks'><check>
              <name>{name}</name>{kind}<interval>200</interval>
              <measurement-interval>{INTERVAL_SECONDS}</measurement-interval>{monitoring}
            </check></checks>"
        )
    };
    let target = "<target>127.0.0.1</target>";
    [
        check("portal", "Customer portal", format!("<http><url>http://127.0.0.1:{http}/</url></http>")),
        check("frontend", "Portal's TCP port", format!("<tcp>{target}<port>{http}</port></tcp>")),
        check(
            "resolver",
            "Name server",
            format!("<dns>{target}<port>{dns}</port><query>portal.example.net</query></dns>"),
        ),
    ]
}

/// What every kind of test has, in the namespace that `xmlns` declares.
fn monitoring(xmlns: &str, description: &str, customer: &str, site: &str) -> String {
    format!(
        "<description {xmlns}>{description}</description>
        <label {xmlns}><name>customer</name><value>{customer}</value></label>
        <label {xmlns}><name>site</name><value>{site}</value></label>
        <history-size {xmlns}>{HISTORY_SIZE}</history-size>"
    )
}
