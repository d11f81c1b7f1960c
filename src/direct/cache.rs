//! A bounded store for what is kept between calls. Anything in it can be found out again.

use std::any::Any;
use std::collections::{BTreeMap, VecDeque};
use std::marker::PhantomData;
use std::sync::{Arc, Mutex, MutexGuard};

/// What names an entry. Whoever makes a key sees to it that it can never mean anything else.
type Key = [u64; 4];

/// About what an entry costs beside its value.
const ENTRY_BYTES: usize = 256;

/// A value of any type, so that the map's code is compiled once.
type Value = Arc<dyn Any + Send + Sync>;

struct Entries {
    by_key: BTreeMap<Key, Value>,
    /// Each key with its entry's size.
    oldest_first: VecDeque<(Key, usize)>,
    bytes: usize,
    most_bytes: usize,
}

impl Entries {
    /// Waits only briefly: after `fork`, the lock may be held by a thread that no longer exists.
    fn lock(entries: &Mutex<Self>) -> Option<MutexGuard<'_, Self>> {
        (0..20).find_map(|_| entries.try_lock().map_err(|_| std::thread::yield_now()).ok())
    }

    fn insert(&mut self, key: Key, value: Value, bytes: usize) {
        if self.by_key.contains_key(&key) || self.oldest_first.try_reserve(1).is_err() {
            return;
        }
        self.by_key.insert(key, value);
        self.oldest_first.push_back((key, bytes));
        self.bytes += bytes;
        while self.bytes > self.most_bytes
            && let Some((oldest, bytes)) = self.oldest_first.pop_front()
        {
            self.by_key.remove(&oldest);
            self.bytes -= bytes;
        }
    }
}

/// When it is full, the oldest entries make room.
pub(crate) struct Cache<T>(Mutex<Entries>, PhantomData<T>);

impl<T: Send + Sync + 'static> Cache<T> {
    pub(crate) const fn new(most_bytes: usize) -> Self {
        let entries = Entries {
            by_key: BTreeMap::new(),
            oldest_first: VecDeque::new(),
            bytes: 0,
            most_bytes,
        };
        Self(Mutex::new(entries), PhantomData)
    }

    pub(crate) fn get(&self, key: Key) -> Option<Arc<T>> {
        Entries::lock(&self.0)?.by_key.get(&key)?.clone().downcast().ok()
    }

    /// Keeps `value`, which takes `bytes`, if it can. Either way it gives it back.
    pub(crate) fn insert(&self, key: Key, value: T, bytes: usize) -> Arc<T> {
        let value = Arc::new(value);
        if let Some(mut entries) = Entries::lock(&self.0) {
            entries.insert(key, value.clone(), bytes + ENTRY_BYTES);
        }
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_make_room() {
        let cached = Cache::new(10 * (1000 + ENTRY_BYTES));
        (0..100).for_each(|number| drop(cached.insert([number; 4], number, 1000)));
        let held: Vec<_> =
            (0..100).filter_map(|number| cached.get([number; 4])).map(|held| *held).collect();
        assert_eq!(held, (90..100).collect::<Vec<_>>());
    }

    #[test]
    fn a_lock_that_is_never_released_holds_nobody_up() {
        let cached = Cache::new(1000);
        std::mem::forget(Entries::lock(&cached.0));
        assert_eq!((*cached.insert([0; 4], 7, 0), cached.get([0; 4])), (7, None));
    }
}
