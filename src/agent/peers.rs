//! Follows the marking blocks of other agents, over NETCONF.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use russh::keys::{PublicKey, load_secret_key};
use serde::Deserialize;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::marking::remote::{self, Following, NAMESPACE, PeerEvent};
use crate::netconf::client::{self, Client};
use crate::sys::scope::Instance;
use crate::time::Timestamp;
use crate::yang::model::ippmd_marking::MARKING_BLOCK;
use crate::yang::model::nc_notifications::NOTIFICATION_COMPLETE;

/// For a login or a reply. A peer that is silent for this long is asked whether it is still there.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(20);
/// The pause before the next try doubles from the first of these to the second.
const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(30)];

/// The `[marking-peers]` table of the settings.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub(crate) struct Peers(BTreeMap<String, Peer>);

/// The files are read at each login, so they can be replaced while the agent runs.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Peer {
    pub address: SocketAddr,
    pub network_instance: Option<Instance>,
    pub user: String,
    /// Our private key.
    pub identity: PathBuf,
    /// The peer's public key.
    pub host_key: PathBuf,
}

impl Peers {
    pub(super) fn network_instances(&mut self) -> impl Iterator<Item = &mut Option<Instance>> {
        self.0.values_mut().map(|peer| &mut peer.network_instance)
    }

    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        self.0.values_mut().flat_map(|peer| [&mut peer.identity, &mut peer.host_key])
    }
}

impl remote::Peers for Peers {
    fn knows(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    fn follow(&self, name: &str, mut sink: Box<dyn FnMut(PeerEvent) + Send>) -> Result<Following, String> {
        let peer = self.0.get(name).ok_or("it is not in the agent's settings")?.clone();
        let token = CancellationToken::new();
        let following = token.clone().drop_guard();
        // A thread of its own, since the sink writes to the disk.
        let started =
            tokio::runtime::Builder::new_current_thread().enable_all().build().and_then(|runtime| {
                let work = move || runtime.block_on(token.run_until_cancelled(peer.follow(&mut *sink)));
                std::thread::Builder::new().name("marking-peer".into()).spawn(work)
            });
        started.map(|_| following).map_err(|cause| format!("cannot start a thread: {cause}"))
    }
}

impl Peer {
    /// Subscribes, and does so again whenever the session is lost. Replay then brings what was missed.
    pub async fn follow(&self, sink: &mut dyn FnMut(PeerEvent)) -> Infallible {
        let mut latest = None;
        let mut pause = PAUSES[0];
        loop {
            let before = latest;
            let Err(cause) = self.listen(&mut latest, sink).await;
            sink(PeerEvent::Lost(cause));
            pause = if latest == before { (pause * 2).min(PAUSES[1]) } else { PAUSES[0] };
            sleep(pause).await;
        }
    }

    pub async fn log_in(&self) -> Result<Client, String> {
        let Self { address, network_instance, user, identity, host_key } = self;
        let instance = network_instance.clone().unwrap_or_default();
        let key = load_secret_key(identity, None);
        let key =
            key.map_err(|cause| format!("cannot use the private key {}: {cause}", identity.display()))?;
        let host_key = PublicKey::read_openssh_file(host_key)
            .map_err(|cause| format!("cannot use the host key {}: {cause}", host_key.display()))?;
        let client = with_timeout(Client::connect(*address, &instance, host_key, user, Arc::new(key))).await;
        client.map_err(|cause| format!("cannot log in to {address}: {cause}"))
    }

    /// `latest` is the time of the last event that was passed on.
    async fn listen(
        &self,
        latest: &mut Option<Timestamp>,
        sink: &mut dyn FnMut(PeerEvent),
    ) -> Result<Infallible, String> {
        let mut client = self.log_in().await?;
        let resumed_at = *latest;
        match with_timeout(client.call(&subscription(resumed_at))).await {
            // It keeps no replay log, or its clock has gone back.
            Err(client::Error::Refused { .. }) if resumed_at.is_some() => {
                with_timeout(client.call(&subscription(None))).await
            }
            reply => reply,
        }
        .map_err(|cause| format!("cannot subscribe: {cause}"))?;
        sink(PeerEvent::Subscribed);
        loop {
            let Ok(notification) = timeout(RESPONSE_TIMEOUT, client.notification()).await else {
                let nothing = client.call("<get><filter type='subtree'/></get>");
                with_timeout(nothing).await.map_err(|cause| cause.to_string())?;
                continue;
            };
            let notification = notification.map_err(|cause| cause.to_string())?;
            if notification.child(local_name(NOTIFICATION_COMPLETE)).is_some() {
                return Err("it ended the subscription".into());
            }
            let time = notification.child("eventTime").and_then(|time| time.text.parse().ok());
            let Some(event) = notification.child(local_name(MARKING_BLOCK)) else { continue };
            if time.is_none() || time != resumed_at {
                *latest = time;
                sink(remote::read(event).map_err(|cause| format!("it sent an unusable block: {cause}"))?);
            }
        }
    }
}

fn subscription(start: Option<Timestamp>) -> String {
    format!(
        "<create-subscription xmlns='urn:ietf:params:xml:ns:netconf:notification:1.0'>\
         <filter type='subtree'><{} xmlns='{NAMESPACE}'/></filter>{}</create-subscription>",
        local_name(MARKING_BLOCK),
        start.map(|time| format!("<startTime>{time}</startTime>")).unwrap_or_default()
    )
}

/// The name of the XML element of a top-level node, which the model gives as `module:name`.
fn local_name(qualified: &str) -> &str {
    qualified.split_once(':').map_or(qualified, |(_, name)| name)
}

async fn with_timeout<T>(
    request: impl Future<Output = Result<T, client::Error>>,
) -> Result<T, client::Error> {
    timeout(RESPONSE_TIMEOUT, request).await.map_err(std::io::Error::from)?
}
