//! What the kernel says of the host: its name, platform and clock.

use chrono::{SecondsFormat, SubsecRound, Utc};
use nix::sys::utsname::uname;
use nix::time::{ClockId, clock_gettime};

use crate::time::date_and_time;
use crate::yang::model::ietf_system::system_state;

/// `None` unless it is a domain name. The kernel takes any bytes, and starts with `(none)`.
pub(super) fn name() -> Option<String> {
    let is_label = |label: &str| {
        matches!(label.as_bytes(), [first, ..] if *first != b'-')
            && label.len() <= 63
            && label.ends_with(|c: char| c.is_ascii_alphanumeric())
            && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_')
    };
    let names = uname().ok()?;
    let name = names.nodename().to_str()?;
    name.strip_suffix('.').unwrap_or(name).split('.').all(is_label).then(|| name.to_owned())
}

pub(super) fn write_state(out: &mut system_state::Writer) {
    if let Ok(names) = uname() {
        out.platform(|out| {
            out.os_name(names.sysname().to_str())
                .os_release(names.release().to_str())
                .os_version(names.version().to_str())
                .machine(names.machine().to_str());
        });
    }
    let now = Utc::now();
    let uptime = clock_gettime(ClockId::CLOCK_BOOTTIME).ok().map(std::time::Duration::from);
    // In whole seconds, since the two clocks are not read at the same moment.
    let boot =
        uptime.map(|uptime| (now - uptime).trunc_subsecs(0).to_rfc3339_opts(SecondsFormat::Secs, true));
    out.clock(|out| _ = out.current_datetime(date_and_time(now)).boot_datetime(boot));
}
