//! Start and stop, edits, reads and calls.

use std::ffi::c_int;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{self, Runtime};

use super::boundary::{HostText, Out, Outcome, Text, choose, free, give, guard, required};
use super::module::{Definition, HostModule};
use crate::embed::{self, Content, DefaultOperation, Encoding, PreparedEdit, RpcError, Session};
use crate::yang::Tag;

/// As many as `ippmd serve` has.
const ASYNC_THREADS: usize = 2;
/// How long a stop waits for a name lookup, which cannot be interrupted.
const LOOKUP_PATIENCE: Duration = Duration::from_secs(5);

/// `ippmd_agent`.
pub(super) struct Agent {
    session: Session,
    /// A stop takes them out, while callbacks may still use the session.
    running: Mutex<Option<(embed::Agent, Runtime)>>,
}

pub(super) fn session(agent: Option<&Agent>) -> Result<&Session, RpcError> {
    Ok(&required(agent, "the agent")?.session)
}

fn cannot_start(cause: impl ToString) -> RpcError {
    RpcError::new(Tag::OperationFailed, cause.to_string())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ippmd_start(
    settings: HostText,
    encoding: c_int,
    modules: *const Definition,
    module_count: usize,
    agent: Out<'_, Box<Agent>>,
) -> Outcome {
    give(agent, || {
        let encoding = choose(encoding, &[Encoding::Xml, Encoding::Json], "encoding")?;
        let mut builder =
            embed::Agent::builder(settings.required("the settings text")?).map_err(cannot_start)?;
        for index in 0..module_count {
            // SAFETY: unless it is null, it points to that many.
            let definition = (!modules.is_null()).then(|| unsafe { &*modules.add(index) });
            builder = builder.module(HostModule::new(required(definition, "the list of modules")?)?);
        }
        let runtime = runtime::Builder::new_multi_thread().worker_threads(ASYNC_THREADS).enable_all().build();
        let runtime = runtime.map_err(cannot_start)?;
        let agent = runtime.block_on(builder.start()).map_err(cannot_start)?;
        let session = agent.session(encoding);
        Ok(Some(Box::new(Agent { session, running: Mutex::new(Some((agent, runtime))) })))
    })
}

/// Not a `Box`, which would claim that no callback refers to the agent.
#[unsafe(no_mangle)]
unsafe extern "C" fn ippmd_stop(agent: *mut Agent) {
    // SAFETY: it is null, or what `ippmd_start` gave.
    let Some(shared) = (unsafe { agent.as_ref() }) else { return };
    let running = shared.running.lock().take();
    let failure = guard(|| {
        if let Some((agent, runtime)) = running {
            runtime.block_on(agent.stop());
            runtime.shutdown_timeout(LOOKUP_PATIENCE);
        }
        Ok(())
    });
    // After a panic a callback may still run, so the few bytes are left to it.
    if failure.is_none() {
        // SAFETY: the callbacks have ended, and the host makes no more calls.
        free(unsafe { Box::from_raw(agent) });
    }
}

#[unsafe(no_mangle)]
extern "C" fn ippmd_check(agent: Option<&Agent>) -> Outcome {
    guard(|| session(agent)?.check())
}

#[unsafe(no_mangle)]
extern "C" fn ippmd_prepare(
    agent: Option<&Agent>,
    config: HostText,
    default_operation: c_int,
    edit: Out<'_, Box<PreparedEdit>>,
) -> Outcome {
    give(edit, || {
        let operations = [DefaultOperation::Merge, DefaultOperation::Replace];
        let default = choose(default_operation, &operations, "default operation")?;
        Ok(Some(Box::new(session(agent)?.prepare(config.required("the configuration")?, default)?)))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ippmd_apply(edit: Option<Box<PreparedEdit>>) -> Outcome {
    guard(|| required(edit, "the edit")?.apply())
}

#[unsafe(no_mangle)]
extern "C" fn ippmd_abort(edit: Option<Box<PreparedEdit>>) {
    free(edit);
}

#[unsafe(no_mangle)]
extern "C" fn ippmd_get(
    agent: Option<&Agent>,
    content: c_int,
    xpath: HostText,
    data: Out<'_, Text>,
) -> Outcome {
    give(data, || {
        let content = choose(content, &[Content::Config, Content::State, Content::All], "content")?;
        Ok(Some(Text::new(&session(agent)?.get(content, xpath.optional("the XPath")?)?)))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ippmd_value(agent: Option<&Agent>, xpath: HostText, value: Out<'_, Text>) -> Outcome {
    give(value, || Ok(session(agent)?.value(xpath.required("the XPath")?)?.as_deref().map(Text::new)))
}

#[unsafe(no_mangle)]
extern "C" fn ippmd_call(agent: Option<&Agent>, operation: HostText, reply: Out<'_, Text>) -> Outcome {
    give(reply, || Ok(Some(Text::new(&session(agent)?.call(operation.required("the operation")?)?))))
}

#[unsafe(no_mangle)]
extern "C" fn ippmd_notify(agent: Option<&Agent>, notification: HostText) -> Outcome {
    guard(|| session(agent)?.notify(notification.required("the notification")?))
}
