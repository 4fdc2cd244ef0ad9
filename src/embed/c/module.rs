//! A host's YANG module with C behind it.

use std::ffi::{c_char, c_int};
use std::ptr;

use super::boundary::{Context, HostText, Outcome, Text, guard, required};
use crate::embed::{Commit, Module, Rpc, RpcError};

type Finish = unsafe extern "C" fn(Context, Context);

/// `ippmd_module`.
#[repr(C)]
pub(super) struct Definition {
    yang: HostText,
    callbacks: Callbacks,
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Callbacks {
    context: Context,
    prepare: Option<unsafe extern "C" fn(Context, *const c_char, &mut Context, &mut Reply) -> c_int>,
    apply: Option<Finish>,
    abort: Option<Finish>,
    state: Option<unsafe extern "C" fn(Context, &mut Reply)>,
    invoke: Option<
        unsafe extern "C" fn(Context, *const c_char, *const c_char, *const c_char, &mut Reply) -> c_int,
    >,
}

pub(super) struct HostModule {
    yang: String,
    callbacks: Callbacks,
}

/// `ippmd_reply`.
#[derive(Default)]
struct Reply(Option<String>);

/// What the host has prepared. Dropping it calls `finish`.
struct Plan {
    context: Context,
    plan: Context,
    finish: Option<Finish>,
}

impl HostModule {
    pub fn new(definition: &Definition) -> Result<Self, RpcError> {
        Ok(Self {
            yang: definition.yang.required("a module's text")?.to_owned(),
            callbacks: definition.callbacks,
        })
    }
}

impl Module for HostModule {
    fn yang(&self) -> &str {
        &self.yang
    }

    fn prepare(&self, configuration: &str) -> Result<Commit<'_>, String> {
        let Callbacks { context, prepare, apply, abort, .. } = self.callbacks;
        let mut plan = Context(ptr::null_mut());
        if let Some(prepare) = prepare {
            let mut reply = Reply::default();
            // SAFETY: the host keeps its callbacks usable until the agent has stopped.
            let status =
                unsafe { prepare(context, Text::new(configuration).as_ptr(), &mut plan, &mut reply) };
            reply.into_result(status)?;
        }
        let plan = Plan { context, plan, finish: abort };
        Ok(Box::new(move || plan.finish_with(apply)))
    }

    fn state(&self) -> String {
        let mut reply = Reply::default();
        if let Some(state) = self.callbacks.state {
            // SAFETY: as in `prepare`.
            unsafe { state(self.callbacks.context, &mut reply) };
        }
        reply.into_data()
    }

    fn invoke(&self, rpc: &Rpc<'_>) -> Option<Result<String, String>> {
        let invoke = self.callbacks.invoke?;
        let [path, input, user] = [rpc.path, rpc.input, rpc.user].map(Text::new);
        let mut reply = Reply::default();
        // SAFETY: as in `prepare`.
        let status = unsafe {
            invoke(self.callbacks.context, path.as_ptr(), input.as_ptr(), user.as_ptr(), &mut reply)
        };
        Some(reply.into_result(status))
    }
}

impl Reply {
    fn into_data(self) -> String {
        self.0.unwrap_or_else(|| "{}".to_owned())
    }

    fn into_result(self, status: c_int) -> Result<String, String> {
        match status {
            0 => Ok(self.into_data()),
            _ => Err(self
                .0
                .unwrap_or_else(|| format!("the host's module failed with {status}, and gave no message"))),
        }
    }
}

impl Plan {
    fn finish_with(mut self, finish: Option<Finish>) {
        self.finish = finish;
    }
}

impl Drop for Plan {
    fn drop(&mut self) {
        if let Some(finish) = self.finish {
            // SAFETY: as in `prepare`. This is the one call that gets the plan.
            unsafe { finish(self.context, self.plan) };
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn ippmd_reply_set(reply: Option<&mut Reply>, text: HostText) -> Outcome {
    guard(|| {
        required(reply, "the reply")?.0 = Some(text.required("the text")?.to_owned());
        Ok(())
    })
}
