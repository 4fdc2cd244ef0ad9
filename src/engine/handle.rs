//! The management side's hold on running tasks. Dropping one ends them.

use std::marker::PhantomData;
use std::net::SocketAddr;

use super::relay::Relay;
use super::sockets::Binding;
use super::task::{Io, Task};
use super::worker::Mailbox;
use crate::sys::udp::Peer;

/// A session.
pub(crate) struct Handle<T> {
    // The task ends before its socket closes.
    task: Attached<T>,
    binding: Binding,
    extras: Option<Box<Extras>>,
}

/// What few sessions have.
#[derive(Default)]
pub(super) struct Extras {
    pub relay: Option<Handle<Relay>>,
    pub further: Box<[Binding]>,
}

/// A listener, which has a task on each thread of its port. All datagrams from one peer go to the same task.
pub(crate) struct Replicas<T> {
    tasks: Vec<Attached<T>>,
    bindings: Vec<Binding>,
}

pub(super) struct Attached<T> {
    id: u64,
    mailbox: Mailbox,
    task: PhantomData<fn(T)>,
}

impl<T: Task> Handle<T> {
    pub(super) fn new(task: Attached<T>, binding: Binding, further: Box<[Binding]>) -> Self {
        let extras = (!further.is_empty()).then(|| Box::new(Extras { relay: None, further }));
        Self { task, binding, extras }
    }

    pub(super) fn extras(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    /// The task's thread, and its number there.
    pub(super) fn whereabouts(&self) -> (Mailbox, u64) {
        (self.task.mailbox.clone(), self.task.id)
    }

    pub fn binding(&self) -> &Binding {
        &self.binding
    }

    /// Runs `action` on the task's thread and waits for it, so it must be brief. Returns nothing if the
    /// engine has stopped.
    pub fn call<R: Send + 'static>(
        &self,
        action: impl FnOnce(&mut T, &mut Io<'_>) -> R + Send + 'static,
    ) -> Option<R> {
        self.task.call(action)
    }

    /// Runs `action` on the task's thread, in turn with calls, and does not wait for it.
    pub fn post(&self, action: impl FnOnce(&mut T, &mut Io<'_>) + Send + 'static) {
        self.task.post(action);
    }
}

impl<T> AsRef<[Binding]> for Handle<T> {
    fn as_ref(&self) -> &[Binding] {
        std::slice::from_ref(&self.binding)
    }
}

impl<T> Drop for Handle<T> {
    fn drop(&mut self) {
        self.binding.count_detached();
    }
}

impl<T: Task> Replicas<T> {
    pub(super) fn new(tasks: Vec<Attached<T>>, bindings: Vec<Binding>) -> Self {
        Self { tasks, bindings }
    }

    pub fn bindings(&self) -> &[Binding] {
        &self.bindings
    }

    /// As [`Handle::call`], for each in turn.
    pub fn call<R: Send + 'static>(
        &self,
        action: impl FnOnce(&mut T, &mut Io<'_>) -> R + Clone + Send + 'static,
    ) -> Option<Vec<R>> {
        self.tasks.iter().map(|task| task.call(action.clone())).collect()
    }

    /// As [`Handle::post`], for each.
    pub fn post(&self, action: impl FnOnce(&mut T, &mut Io<'_>) + Clone + Send + 'static) {
        self.tasks.iter().for_each(|task| task.post(action.clone()));
    }

    /// Posts each item to the task that gets the datagrams from its `source`.
    pub fn distribute<I: Send + 'static>(
        &self,
        items: Vec<I>,
        source: fn(&I) -> SocketAddr,
        action: fn(&mut T, Vec<I>, &mut Io<'_>),
    ) {
        let steering = self.bindings.first().and_then(Binding::steering);
        let mut shares: Vec<_> = self.tasks.iter().map(|_| Vec::new()).collect();
        for item in items {
            let peer = Peer { address: source(&item).ip(), port: Some(source(&item).port()) };
            let socket = steering.as_ref().and_then(|steering| steering.socket_of(peer)).unwrap_or(0);
            shares[socket % self.tasks.len()].push(item);
        }
        for (task, share) in self.tasks.iter().zip(shares) {
            task.post(move |task, io| action(task, share, io));
        }
    }
}

impl<T> AsRef<[Binding]> for Replicas<T> {
    fn as_ref(&self) -> &[Binding] {
        &self.bindings
    }
}

impl<T> Drop for Replicas<T> {
    fn drop(&mut self) {
        self.bindings.iter().for_each(Binding::count_detached);
    }
}

impl<T: Task> Attached<T> {
    pub fn new(id: u64, mailbox: Mailbox) -> Self {
        Self { id, mailbox, task: PhantomData }
    }

    fn call<R: Send + 'static>(
        &self,
        action: impl FnOnce(&mut T, &mut Io<'_>) -> R + Send + 'static,
    ) -> Option<R> {
        let id = self.id;
        self.mailbox.ask(move |worker| worker.call(id, action)).flatten()
    }

    fn post(&self, action: impl FnOnce(&mut T, &mut Io<'_>) + Send + 'static) {
        let id = self.id;
        self.mailbox.post(move |worker| worker.call(id, action).unwrap_or_default());
    }
}

impl<T> Drop for Attached<T> {
    fn drop(&mut self) {
        let id = self.id;
        self.mailbox.post(move |worker| worker.detach(id));
    }
}
