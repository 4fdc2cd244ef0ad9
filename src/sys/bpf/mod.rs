//! What the users of eBPF programs at tc share. `linux.h` is for the programs themselves.

use std::error::Error;
use std::io;

use aya::maps::{Map, MapError};
use aya::programs::tc::{SchedClassifierLink, TcAttachOptions};
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType};
use aya::{Ebpf, EbpfLoader};

/// The programs and maps of one object file. Its errors are for the operator.
pub(crate) struct Object {
    inner: Ebpf,
    /// What it is for, as the subject of a sentence.
    purpose: &'static str,
}

impl Object {
    pub fn load(loader: &mut EbpfLoader<'_>, bytes: &[u8], purpose: &'static str) -> Result<Self, String> {
        let inner = loader
            .btf(None)
            .load(bytes)
            .map_err(|error| explain(purpose, "load the eBPF program", &error))?;
        Ok(Self { inner, purpose })
    }

    pub fn take_map<T: TryFrom<Map, Error = MapError>>(&mut self, name: &str) -> Result<T, String> {
        let map = self.take_untyped_map(name)?;
        map.try_into().map_err(|error| explain(self.purpose, &format!("use the map {name}"), &error))
    }

    pub fn take_untyped_map(&mut self, name: &str) -> Result<Map, String> {
        self.inner.take_map(name).ok_or_else(|| format!("the program has no map {name}"))
    }

    /// The kernel verifies it when it is first asked for.
    pub fn program(&mut self, name: &str) -> Result<&mut SchedClassifier, String> {
        let program = self.inner.program_mut(name).and_then(|it| <&mut SchedClassifier>::try_from(it).ok());
        let program = program.ok_or_else(|| format!("there is no program {name}"))?;
        if program.fd().is_err() {
            program.load().map_err(|error| explain(self.purpose, "load the eBPF program", &error))?;
        }
        Ok(program)
    }

    /// Makes a tcx link, which the kernel removes when its descriptor is closed. So the program stops however the agent
    /// ends, which it would not as a tc filter.
    pub fn attach(
        &mut self,
        name: &str,
        interface: &str,
        side: TcAttachType,
        order: LinkOrder,
    ) -> Result<SchedClassifierLink, String> {
        let purpose = self.purpose;
        let program = self.program(name)?;
        let id = program.attach_with_options(interface, side, TcAttachOptions::TcxOrder(order));
        id.and_then(|id| program.take_link(id))
            .map_err(|error| explain(purpose, &format!("attach to {interface}"), &error))
    }
}

pub(crate) fn explain(purpose: &str, action: &str, error: &(dyn Error + 'static)) -> String {
    tracing::debug!("cannot {action}: {error}");
    let cause = std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
    let advice = match cause.downcast_ref::<io::Error>().and_then(io::Error::raw_os_error) {
        Some(libc::EPERM | libc::EACCES) => {
            format!("; {purpose} needs CAP_BPF, CAP_NET_ADMIN and CAP_PERFMON")
        }
        Some(libc::EINVAL | libc::ENOSYS | libc::EOPNOTSUPP) => {
            format!("; {purpose} needs Linux 6.6 or later, with BPF and tcx")
        }
        _ => String::new(),
    };
    // The verifier's log ends with its objection, and then its statistics.
    let log = error.to_string();
    let objection = log.lines().take_while(|line| !line.starts_with("verification time")).skip(1).last();
    match objection {
        Some(objection) => format!("cannot {action}: this kernel's verifier says {objection:?}{advice}"),
        None => format!("cannot {action}: {cause}{advice}"),
    }
}
