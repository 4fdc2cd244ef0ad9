//! `ippmd marking watch`.

use std::io::stdout;
use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};
use tokio::sync::mpsc::unbounded_channel;

use super::table::Table;
use crate::agent::peers::Peer;
use crate::cli::interruption::Interruption;
use crate::marking::remote::{NAMESPACE, PeerEvent};
use crate::marking::{Pairing, Side};
use crate::yang::xml::push_element;

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// The upstream agent's NETCONF address
    #[arg(value_name = "UP_ADDR:PORT")]
    upstream: SocketAddr,
    /// The downstream agent's
    #[arg(value_name = "DOWN_ADDR:PORT")]
    downstream: SocketAddr,
    /// The flow's name
    #[arg(long, value_name = "NAME")]
    flow: String,
    /// Its name at the downstream agent, if that differs
    #[arg(long, value_name = "NAME")]
    downstream_flow: Option<String>,
    /// Who to log in as
    #[arg(long, value_name = "NAME")]
    user: String,
    /// That user's private key, without a passphrase
    #[arg(short, long, value_name = "FILE")]
    identity: PathBuf,
    /// The agents' public host keys, such as their ssh_host_ed25519_key.pub
    #[arg(long, value_names = ["UP_FILE", "DOWN_FILE"], num_args = 2, required = true, action = clap::ArgAction::Set)]
    host_keys: Vec<PathBuf>,
    /// End after this many blocks
    #[arg(short, long)]
    count: Option<NonZeroU64>,
    /// Print one JSON object for each block
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: Args) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(watch(args))
}

async fn watch(args: Args) -> Result<()> {
    let peer = |address, side: Side| Peer {
        address,
        network_instance: None,
        user: args.user.clone(),
        identity: args.identity.clone(),
        host_key: args.host_keys[side as usize].clone(),
    };
    let up = peer(args.upstream, Side::Upstream);
    let down = peer(args.downstream, Side::Downstream);
    let flows = [&args.flow, args.downstream_flow.as_ref().unwrap_or(&args.flow)];
    tokio::try_join!(check(&up, flows[0]), check(&down, flows[1]))?;

    // One task fills and empties it by turns, so it holds no more than one turn's reading.
    let (queue, mut inbox) = unbounded_channel();
    let sink = |side| {
        let queue = queue.clone();
        move |event| drop(queue.send((side, event)))
    };
    let mut up_sink = sink(Side::Upstream);
    let mut down_sink = sink(Side::Downstream);
    let mut table = Table::new(stdout(), args.json);
    let mut pairing = Pairing::default();
    let print = async {
        let mut left = args.count.map_or(u64::MAX, NonZeroU64::get);
        while left > 0
            && let Some((side, event)) = inbox.recv().await
        {
            match event {
                PeerEvent::Block(flow, block) if flow == *flows[side as usize] => {
                    for outcome in
                        pairing.add(side, *block).iter().take(left.try_into().unwrap_or(usize::MAX))
                    {
                        table.add(outcome, outcome)?;
                        left -= 1;
                    }
                }
                PeerEvent::Lost(cause) => eprintln!("ippmd: {side}: {}; trying again", cause.escape_debug()),
                PeerEvent::Block(..) | PeerEvent::Subscribed => {}
            }
        }
        anyhow::Ok(())
    };
    let mut interruption = Interruption::catch()?;
    tokio::select! {
        printed = print => printed?,
        never = up.follow(&mut up_sink) => match never {},
        never = down.follow(&mut down_sink) => match never {},
        _ = interruption.wait() => {}
    }
    Ok(table.end()?)
}

/// Fails at once where waiting would be in vain.
async fn check(peer: &Peer, flow: &str) -> Result<()> {
    let mut request =
        format!("<get-config><source><running/></source><filter><marking xmlns='{NAMESPACE}'><flow>");
    push_element(&mut request, "name", flow);
    let mut client = peer.log_in().await.map_err(|cause| anyhow!(cause))?;
    let reply = client.call(&(request + "</flow></marking></filter></get-config>")).await?;
    if ["data", "marking", "flow"].iter().try_fold(&reply, |node, name| node.child(name)).is_none() {
        bail!("{} has no flow {flow:?} that {} may read", peer.address, peer.user);
    }
    Ok(client.close().await?)
}
