//! A bounded cache that lasts between calls. It may miss at any time, so it holds only what can be
//! worked out again.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

/// The approximate overhead of an entry, in addition to its value.
const ENTRY_BYTES: usize = 256;

struct Entries<K, V> {
    by_key: BTreeMap<K, Arc<V>>,
    /// Each key with its entry's size, in no order.
    sizes: Vec<(K, usize)>,
    bytes: usize,
    /// The state of the generator that chooses what to evict.
    random: u64,
}

/// A cache with random eviction. A loop over slightly more than fits still hits most of the time,
/// whereas evicting the least recently used entry would make it miss every time.
pub(crate) struct Cache<K, V> {
    entries: Mutex<Entries<K, V>>,
    most_bytes: usize,
}

impl<K: Copy + Ord, V> Cache<K, V> {
    pub(crate) const fn new(most_bytes: usize) -> Self {
        let entries = Entries { by_key: BTreeMap::new(), sizes: Vec::new(), bytes: 0, random: 0 };
        Self { entries: Mutex::new(entries), most_bytes }
    }

    /// Waits only briefly: after `fork`, the lock may be held by a thread that no longer exists.
    fn lock(&self) -> Option<MutexGuard<'_, Entries<K, V>>> {
        (0..20).find_map(|_| self.entries.try_lock().map_err(|_| std::thread::yield_now()).ok())
    }

    pub(crate) fn get(&self, key: K) -> Option<Arc<V>> {
        self.lock()?.by_key.get(&key).cloned()
    }

    /// Caches `value`, which takes `bytes`, if it can. Returns the value in either case.
    pub(crate) fn insert(&self, key: K, value: V, bytes: usize) -> Arc<V> {
        let value = Arc::new(value);
        let bytes = bytes + ENTRY_BYTES;
        if bytes <= self.most_bytes
            && let Some(mut entries) = self.lock()
            && !entries.by_key.contains_key(&key)
            && entries.sizes.try_reserve(1).is_ok()
        {
            while entries.bytes + bytes > self.most_bytes {
                entries.evict_one();
            }
            entries.by_key.insert(key, value.clone());
            entries.sizes.push((key, bytes));
            entries.bytes += bytes;
        }
        value
    }
}

impl<K: Ord, V> Entries<K, V> {
    fn evict_one(&mut self) {
        // Knuth's linear congruential generator, whose high bits are the random ones.
        self.random = self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let (key, bytes) = self.sizes.swap_remove((self.random >> 33) as usize % self.sizes.len());
        self.by_key.remove(&key);
        self.bytes -= bytes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loop_over_slightly_too_much_mostly_hits() {
        let cache = Cache::new(100 * (1000 + ENTRY_BYTES));
        let mut misses = 0;
        for key in (0..110).cycle().take(11_000) {
            let value = cache.get(key).unwrap_or_else(|| {
                misses += 1;
                cache.insert(key, key, 1000)
            });
            assert_eq!(*value, key);
        }
        assert_eq!((0..110).filter_map(|key| cache.get(key)).count(), 100);
        assert!(misses < 3000, "{misses}");
    }

    #[test]
    fn a_lock_that_is_never_released_holds_nobody_up() {
        let cache = Cache::new(1000);
        std::mem::forget(cache.lock());
        assert_eq!(*cache.insert(0, 7, 0), 7);
        assert_eq!(cache.get(0), None);
    }
}
