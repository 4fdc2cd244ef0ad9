//! One HTTP probe: a request on a new connection, and the redirects that it may follow.

mod exchange;
mod stream;
mod tls;
mod url;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use exchange::Response;
pub(super) use tls::ClientConfigs;
use tokio::time::timeout;
use tokio_util::either::Either;
pub(crate) use url::Url;

use super::connections::{Context, Unsuccessful};
use super::tcp::{self, Handshake};
use crate::net::resolver::Family;
use crate::stats::{Cause, Detail, Failure, Phase, Phases};
use crate::time::Timestamp;

/// RFC 9110, Section 15.4.
const REDIRECTS: [u16; 5] = [301, 302, 303, 307, 308];

/// For the host of a redirect. A check's result is overdue if it is 5 s late.
const LONGEST_LOOKUP: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Request {
    pub url: Url,
    /// HEAD, or else GET.
    pub is_head: bool,
    /// Without any, those of the class 2xx.
    pub expected_statuses: Vec<u16>,
    pub max_redirects: u8,
    /// Reading ends after so many bytes.
    pub max_body: u32,
    /// As PEM text. By default the system's.
    pub authorities: Option<Arc<str>>,
}

impl Request {
    pub const DEFAULT_MAX_BODY: u32 = 1 << 20;

    pub fn validate(&self) -> Result<(), String> {
        match &self.authorities {
            Some(_) if !self.may_use_tls() => Err("authorities are of no use with an http URL".into()),
            Some(text) => tls::config(Some(text)).map(drop),
            None => Ok(()),
        }
    }

    pub(super) fn may_use_tls(&self) -> bool {
        self.url.is_https() || self.max_redirects > 0
    }

    fn expects(&self, status: u16) -> bool {
        match self.expected_statuses[..] {
            [] => (200..300).contains(&status),
            _ => self.expected_statuses.contains(&status),
        }
    }
}

/// What a probe has found so far.
#[derive(Default)]
struct Progress {
    phases: Phases,
    status: Option<u16>,
    certificate_expiry: Option<Timestamp>,
}

/// `handshake` is with the host of the request's URL.
pub(super) async fn fetch(
    context: &Context,
    request: &Request,
    handshake: Handshake,
    deadline: Instant,
) -> Result<Phases, Unsuccessful> {
    let mut progress = Progress::default();
    let outcome = follow_redirects(context, request, handshake, deadline, &mut progress).await;
    let mut state = context.target_state.lock();
    state.status = progress.status;
    state.certificate_expiry = progress.certificate_expiry.or(state.certificate_expiry);
    outcome.map(|()| progress.phases)
}

async fn follow_redirects(
    context: &Context,
    request: &Request,
    mut handshake: Handshake,
    mut deadline: Instant,
    progress: &mut Progress,
) -> Result<(), Unsuccessful> {
    let mut url = request.url.clone();
    for followed in 0.. {
        let Response { status, location } =
            ask(context, request, &url, handshake, deadline, progress).await?;
        if request.max_redirects == 0 || !REDIRECTS.contains(&status) {
            if request.expects(status) {
                break;
            }
            let detail = Detail::Number(status);
            return Err(
                Failure { cause: Cause::Status, what: "the server answers with the status", detail }.into()
            );
        }
        if followed == request.max_redirects {
            return Err(bad_redirect("there are more redirects than may be followed"));
        }
        let next = location.and_then(|location| url.join(&location));
        url = next.ok_or_else(|| bad_redirect("a redirect has no usable http or https location"))?;
        // The look-up is not the server's time.
        let left = deadline.saturating_duration_since(Instant::now());
        handshake = begin_redirect(context, &url).await?;
        deadline = handshake.started + left;
    }
    Ok(())
}

async fn begin_redirect(context: &Context, url: &Url) -> Result<Handshake, Unsuccessful> {
    let check = &context.check;
    let family = check.family.or(check.source.map(Family::of));
    let (targets, host, instance) =
        (context.services.targets.clone(), url.host().to_owned(), check.scope.instance.clone());
    // On a task of its own, so that a look-up which outlasts this probe still serves the next.
    let lookup = tokio::spawn(async move { targets.find(&host, family, &instance, None).await });
    let Ok(Ok(found)) = timeout(LONGEST_LOOKUP, lookup).await else {
        let reason = format!("cannot follow a redirect: the look-up of {} takes too long", url.host());
        return Err(Unsuccessful::Unmeasured(reason));
    };
    context.begin_handshake(SocketAddr::new(found?.address, url.port())).map_err(|error| {
        match tcp::is_own_fault(&error) {
            true => Unsuccessful::Unmeasured(format!("cannot follow a redirect: {error}")),
            false => tcp::failure(&error).into(),
        }
    })
}

/// Makes one request.
async fn ask(
    context: &Context,
    request: &Request,
    url: &Url,
    handshake: Handshake,
    deadline: Instant,
    progress: &mut Progress,
) -> Result<Response, Failure> {
    let connection = handshake.finish(deadline).await?;
    progress.phases.add(Phase::Connect, connection.time);
    progress.phases.syn_retransmissions += connection.syn_retransmissions;
    let stream = match context.resources.tls.as_ref().filter(|_| url.is_https()) {
        Some(config) => {
            let started = Instant::now();
            let (stream, expiry) = tls::connect(config, url, connection.stream, deadline).await;
            progress.certificate_expiry = progress.certificate_expiry.into_iter().chain(expiry).min();
            progress.phases.add(Phase::Tls, started.elapsed());
            Either::Left(Box::new(stream?))
        }
        None => Either::Right(connection.stream),
    };
    exchange::run(stream, request, url, deadline, progress).await
}

pub(super) fn bad_redirect(what: &'static str) -> Unsuccessful {
    Failure::new(Cause::Redirect, what).into()
}
