//! A test that is run for its result, and is not part of the configuration.

use std::convert::Infallible;
use std::net::SocketAddr;

use serde::Serialize;

use super::client::{Control, Failure, SessionRequest, Target};
use super::message::{Accept, Sid};
use super::mode::Modes;
use super::packet::PacketFormat;
use super::sender::Sender;
use crate::engine::{Engine, Event, Handle, Prober, Progress};

/// A running test. Dropping it ends the test, and the sink then gets what was measured so far.
pub(crate) struct OneShot {
    control: Control,
    sid: Sid,
    prober: Handle<Prober<Sender>>,
    pub sender: SocketAddr,
    pub reflector: SocketAddr,
    pub packet_size: usize,
}

/// What TWAMP adds to a test's figures.
#[derive(Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct SessionDetails {
    pub sid: String,
    pub mode: String,
    /// No reply is shorter.
    #[serde(skip)]
    #[cfg_attr(not(feature = "metrics"), expect(dead_code))]
    pub reply_header: usize,
    /// In the Reflect Octets mode.
    pub wrong_padding: Option<u64>,
    /// In the mode of RFC 7750.
    pub forward_ecn: Option<u8>,
}

impl OneShot {
    /// `listen` is told the reflector's port, and makes an audience and its sink. The sink runs on a packet
    /// thread, so it must not wait.
    pub async fn start<A, S: FnMut(Event) + Send + 'static>(
        engine: &Engine,
        target: &Target,
        request: &SessionRequest,
        traced: bool,
        listen: impl FnOnce(SocketAddr) -> (A, S),
    ) -> Result<(Self, A), Failure> {
        let mut control = Control::open(target).await?;
        let session = control.request(request, engine).await?;
        let sid = session.sid;
        let parameters = session.parameters.clone();
        if let Some(&refusal) = control.start(&[sid]).await?.values().find(|&&answer| answer != Accept::Ok) {
            return Err(Failure::StartRefused(refusal));
        }
        let sender = parameters.sender;
        let reflector = parameters.reflector;
        let packet_size = parameters.packet_size;
        let (audience, sink) = listen(reflector);
        let prober = session.launch(engine, sink, |prober| if traced { prober.traced() } else { prober });
        Ok((Self { control, sid, prober, sender, reflector, packet_size }, audience))
    }

    /// Awaits `result`, which the sink brings about, and then takes leave of the server. `stop` ends the run
    /// early.
    ///
    /// If the connection breaks, the run ends and its progress says why: the rest would pass for loss.
    pub async fn finish<T>(
        self,
        result: impl Future<Output = T>,
        stop: impl Future<Output = ()>,
    ) -> (T, Progress, SessionDetails) {
        let Self { mut control, sid, prober, .. } = self;
        let stopping = async {
            stop.await;
            prober.post(|prober, io| prober.interrupt(io));
            std::future::pending::<Infallible>().await
        };
        let mut result = std::pin::pin!(result);
        let (result, failure) = tokio::select! {
            result = &mut result => (result, None),
            never = stopping => match never {},
            failure = control.broken() => {
                prober.post(|prober, io| prober.stop(io));
                (result.await, Some(failure))
            }
        };
        let (mut progress, counters) =
            prober.call(|prober, _| (prober.progress(), prober.codec.counters)).unwrap_or_default();
        let mode = control.negotiated.mode;
        match failure {
            Some(failure) => progress.local_error = Some(failure.to_string()),
            // The figures stand whatever the server makes of the stop.
            None if control.stop(&[sid]).await.is_ok() => control.close().await,
            None => {}
        }
        let wrong_padding = mode.has(Modes::REFLECT_OCTETS).then_some(counters.wrong_padding);
        let reply_header = PacketFormat::ordinary(mode).reply_header();
        let sid = sid.to_string();
        let mode = mode.bits().to_string();
        let forward_ecn = counters.forward_ecn;
        (result, progress, SessionDetails { sid, mode, reply_header, wrong_padding, forward_ecn })
    }
}
