//! Delay and loss of one TCP connection, from the packets that pass one point (RFC 8912, Section 10).

mod connection;
mod drop_log;
mod half;
mod handshake;
mod observer;
mod round_trips;
mod segment;

use std::path::Path;

use tokio_util::sync::CancellationToken;

use self::drop_log::DropLog;
pub(super) use self::observer::Observer;
use super::{Report, Request, STOP_POLL_INTERVAL};
use crate::capture::{self, File, MAX_DISORDER, Tap};
use crate::sys::clock;
use crate::time::{MILLISECOND, Nanos, SECOND, Timestamp};

/// How long an interface is watched, unless the request says.
const DEFAULT_WATCH: Nanos = 60 * SECOND;

/// How far out of order the processors may hand an interface's packets over.
const LIVE_DISORDER: Nanos = 50 * MILLISECOND;

pub(super) fn measure(request: &Request, stop: &CancellationToken) -> Result<Report, String> {
    let observer = match (&request.file, &request.scope.interface) {
        (Some(path), None) => {
            read(path, request, stop).map_err(|cause| format!("{} {cause}", capture::name(path)))?
        }
        (None, Some(interface)) => watch(interface, request, stop)?,
        _ => return Err("the TCP metrics need either an interface or a capture file".into()),
    };
    observer.report(&request.entries)
}

fn read(path: &Path, request: &Request, stop: &CancellationToken) -> Result<Observer, capture::Error> {
    let mut observer = Observer::new(request.source, request.target, MAX_DISORDER);
    let opened = Timestamp::now();
    let mut file = File::open(path, stop)?;
    file.report_silence();
    let mut start = request.start;
    // The time of the latest frame, and since when none has followed.
    let mut latest: Option<Timestamp> = None;
    let mut silent_since = None;
    let beyond = |since: Nanos| request.duration.map_or(0, |duration| since.saturating_sub(duration));
    let mut is_live = false;
    let mut is_done = false;
    // What follows the last packet may put the result in doubt. A capture that is still running has no end yet.
    while !is_done || file.has_trailer && !is_live {
        let frame = match file.next_frame() {
            Ok(Some(frame)) => frame,
            Ok(None) => break,
            Err(capture::Error::Silent) => {
                let Some((latest, start)) = latest.zip(start) else { continue };
                let now = clock::monotonic();
                let silence = now - *silent_since.get_or_insert(now);
                // The capture's time is taken to go on. Until the connection may be over, packets stay held, so
                // that a pause of the pipe changes no figure.
                let time = latest + silence;
                if observer.has_fin_or_reset {
                    observer.advance(time);
                }
                let has_ended = is_done || observer.is_done() || beyond(time - start) > MAX_DISORDER;
                if has_ended && silence > MAX_DISORDER {
                    break;
                }
                continue;
            }
            Err(cause @ capture::Error::Damaged(_)) => {
                observer.finish();
                if is_done || observer.is_done() {
                    break;
                }
                return Err(cause);
            }
            Err(cause) => return Err(cause),
        };
        is_live = frame.time > opened && frame.time < Timestamp::now();
        let since = frame.time - *start.get_or_insert(frame.time);
        (latest, silent_since) = (latest.max(Some(frame.time)), None);
        if !is_done && beyond(since) <= 0 && (since >= 0 || request.start.is_none()) {
            observer.take(&frame);
        }
        is_done |= observer.is_done() || beyond(since) > MAX_DISORDER;
    }
    observer.finish();
    observer.note_drops(file.drops(), "the capturing program dropped packets");
    observer.is_cut_off = file.is_cut_off();
    Ok(observer)
}

fn watch(interface: &str, request: &Request, stop: &CancellationToken) -> Result<Observer, String> {
    let failed = |cause| format!("cannot watch {interface}: {cause}");
    let mut observer = Observer::new(request.source, request.target, LIVE_DISORDER);
    observer.is_live = true;
    let mut drops = DropLog::new(clock::wall());
    let mut tap = Tap::open(&request.scope, request.target.ip())?;
    let end = clock::monotonic() + request.duration.unwrap_or(DEFAULT_WATCH);
    let offsets = clock::Offsets::read();
    let mut has_tunnels = true;
    while !observer.is_done() && !stop.is_cancelled() && clock::monotonic() < end {
        let before = clock::wall();
        if drops.is_due(before) {
            drops.note(before, tap.drops().map_err(failed)?);
        }
        match tap.next_frame((end - clock::monotonic()).min(STOP_POLL_INTERVAL)).map_err(failed)? {
            Some(frame) => observer.take(&frame),
            None => observer.advance(before),
        }
        if has_tunnels && observer.is_outside_tunnels() {
            tap.ignore_tunnels(observer.is_plain_ip).map_err(failed)?;
            has_tunnels = false;
        }
    }
    if clock::Offsets::read().has_stepped_from(&offsets) {
        return Err("the clock stepped while the connection was watched".into());
    }
    observer.finish();
    drops.note(clock::wall(), tap.drops().map_err(failed)?);
    observer.note_drops(&drops.into_entries(), "packets came faster than they could be watched");
    Ok(observer)
}
