//! Says why the kernel refused an eBPF call. Its error numbers are ambiguous, so each guess is checked.

use std::error::Error;
use std::{fs, io};

/// Each with its bit in a set of capabilities.
const CAPABILITIES: [(&str, u32); 3] = [("CAP_BPF", 39), ("CAP_NET_ADMIN", 12), ("CAP_PERFMON", 38)];
/// It stands in for the others, but not for `CAP_NET_ADMIN`.
const CAP_SYS_ADMIN: u32 = 21;

/// What a program is for.
#[derive(Clone, Copy)]
pub(crate) struct Purpose {
    /// As the subject of a sentence.
    pub name: &'static str,
    pub oldest_kernel: [u32; 2],
}

/// What the agent runs on.
struct Host {
    /// As `uname -r` gives it.
    release: String,
    capabilities: Option<u64>,
}

impl Purpose {
    pub fn explain(self, action: &str, error: &(dyn Error + 'static)) -> String {
        tracing::debug!("cannot {action}: {error}");
        let advice = self.advice(error_number(error), &Host::read());
        let advice = advice.map(|advice| format!("; {advice}")).unwrap_or_default();
        // The verifier's log ends with its objection, and then its statistics.
        let log = error.to_string();
        match log.lines().take_while(|line| !line.starts_with("verification time")).skip(1).last() {
            Some(objection) => format!("cannot {action}: this kernel's verifier says {objection:?}{advice}"),
            None => format!("cannot {action}: {}{advice}", root_cause(error)),
        }
    }

    fn advice(self, number: Option<i32>, host: &Host) -> Option<String> {
        let Self { name, oldest_kernel: [major, minor] } = self;
        match number? {
            libc::ENOSYS => Some(format!("{name} needs a kernel that is built with CONFIG_BPF_SYSCALL")),
            libc::EPERM | libc::EACCES | libc::EINVAL | libc::EOPNOTSUPP | libc::E2BIG
                if host.version().is_some_and(|version| version < self.oldest_kernel) =>
            {
                Some(format!("{name} needs Linux {major}.{minor} or later, and this is {}", host.release))
            }
            libc::EPERM | libc::EACCES if !host.missing_capabilities().is_empty() => Some(format!(
                "{name} needs CAP_BPF, CAP_NET_ADMIN and CAP_PERFMON, and the agent lacks {}",
                host.missing_capabilities().join(", ")
            )),
            libc::EPERM => Some(format!(
                "{name} needs eBPF, which a user namespace, a system call filter or a security module may forbid"
            )),
            _ => None,
        }
    }
}

impl Host {
    fn read() -> Self {
        let status = fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
        let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
        let release = nix::sys::utsname::uname().map(|names| names.release().to_string_lossy().into_owned());
        Self {
            release: release.unwrap_or_default(),
            capabilities: effective.and_then(|bits| u64::from_str_radix(bits.trim(), 16).ok()),
        }
    }

    fn version(&self) -> Option<[u32; 2]> {
        let mut numbers = self.release.split(|c: char| !c.is_ascii_digit()).map(|it| it.parse().ok());
        Some([numbers.next()??, numbers.next()??])
    }

    fn missing_capabilities(&self) -> Vec<&'static str> {
        let has = |bit: u32| self.capabilities.is_none_or(|all| all >> bit & 1 == 1);
        let is_missing = |&(name, bit): &_| !has(bit) && (name == "CAP_NET_ADMIN" || !has(CAP_SYS_ADMIN));
        CAPABILITIES.into_iter().filter(is_missing).map(|(name, _)| name).collect()
    }
}

pub(super) fn error_number(error: &(dyn Error + 'static)) -> Option<i32> {
    root_cause(error).downcast_ref::<io::Error>()?.raw_os_error()
}

fn root_cause<'a>(error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn advice(number: i32, release: &str, capabilities: u64) -> String {
        let host = Host { release: release.into(), capabilities: Some(capabilities) };
        Purpose { name: "it", oldest_kernel: [6, 6] }.advice(Some(number), &host).unwrap_or_default()
    }

    #[test]
    fn only_what_is_really_missing_is_blamed() {
        for number in [libc::EACCES, libc::EINVAL] {
            let old = advice(number, "6.1.0-50-amd64", u64::MAX);
            assert_eq!(old, "it needs Linux 6.6 or later, and this is 6.1.0-50-amd64");
            assert_eq!(advice(number, "6.12.3", u64::MAX), "");
        }
        assert!(advice(libc::EPERM, "6.6.0", 1 << 39).ends_with("lacks CAP_NET_ADMIN, CAP_PERFMON"));
        assert!(advice(libc::EPERM, "6.6.0", 1 << CAP_SYS_ADMIN).ends_with("lacks CAP_NET_ADMIN"));
        assert!(advice(libc::EPERM, "7.0", u64::MAX).ends_with("may forbid"));
        assert!(advice(libc::ENOSYS, "6.1.0", 0).ends_with("CONFIG_BPF_SYSCALL"));
    }
}
