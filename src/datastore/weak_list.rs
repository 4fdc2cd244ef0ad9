//! A list that its members leave by being dropped.

use std::sync::{Arc, Weak};

pub(super) struct WeakList<T>(Vec<Weak<T>>);

impl<T> WeakList<T> {
    pub fn add(&mut self, member: &Arc<T>) {
        self.prune();
        self.0.push(Arc::downgrade(member));
    }

    pub fn members(&mut self) -> impl Iterator<Item = Arc<T>> {
        self.prune();
        self.0.iter().filter_map(Weak::upgrade)
    }

    fn prune(&mut self) {
        self.0.retain(|member| member.strong_count() > 0);
    }
}

impl<T> Default for WeakList<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}
