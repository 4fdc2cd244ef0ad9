//! What the users of eBPF programs at tc share. `linux.h` is for the programs themselves.

#[cfg(feature = "marking")]
mod attachment;
mod purpose;

#[cfg(feature = "marking")]
pub(crate) use attachment::Attachment;
use aya::maps::{Map, MapError};
use aya::programs::tc::{SchedClassifierLink, TcAttachOptions};
use aya::programs::{LinkOrder, ProgramError, SchedClassifier, TcAttachType};
use aya::{Ebpf, EbpfLoader};
pub(crate) use purpose::Purpose;

/// The programs and maps of one object file. Its errors are for the operator.
pub(crate) struct Object {
    inner: Ebpf,
    purpose: Purpose,
}

impl Object {
    pub fn load(loader: &mut EbpfLoader<'_>, bytes: &[u8], purpose: Purpose) -> Result<Self, String> {
        let inner =
            loader.btf(None).load(bytes).map_err(|error| purpose.explain("load the eBPF program", &error))?;
        Ok(Self { inner, purpose })
    }

    pub fn take_map<T: TryFrom<Map, Error = MapError>>(&mut self, name: &str) -> Result<T, String> {
        let map = self.take_untyped_map(name)?;
        map.try_into().map_err(|error| self.purpose.explain(&format!("use the map {name}"), &error))
    }

    pub fn take_untyped_map(&mut self, name: &str) -> Result<Map, String> {
        self.inner.take_map(name).ok_or_else(|| format!("the program has no map {name}"))
    }

    /// The kernel verifies it when it is first asked for.
    pub fn program(&mut self, name: &str) -> Result<&mut SchedClassifier, String> {
        let program = self.inner.program_mut(name).and_then(|it| <&mut SchedClassifier>::try_from(it).ok());
        let program = program.ok_or_else(|| format!("there is no program {name}"))?;
        if program.fd().is_err() {
            program.load().map_err(|error| self.purpose.explain("load the eBPF program", &error))?;
        }
        Ok(program)
    }

    #[cfg(feature = "marking")]
    pub fn descriptor(&mut self, name: &str) -> Result<&aya::programs::ProgramFd, String> {
        self.program(name)?.fd().map_err(|error| error.to_string())
    }
}

/// Makes a tcx link (Linux 6.6), which the kernel removes when its descriptor is closed, however the agent ends.
pub(crate) fn link(
    program: &mut SchedClassifier,
    interface: &str,
    side: TcAttachType,
    order: LinkOrder,
) -> Result<SchedClassifierLink, ProgramError> {
    let id = program.attach_with_options(interface, side, TcAttachOptions::TcxOrder(order))?;
    program.take_link(id)
}
