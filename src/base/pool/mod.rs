//! The library's own thread pool, and the ways that work is shared on it.

mod balance;
#[allow(unsafe_code)]
mod helpers;
mod ordered;
mod pipeline;

use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};
use std::time::Duration;

use super::error::{Error, Result};
use balance::waiting;
use helpers::with_helpers;
pub(crate) use ordered::{Ticket, for_each_in_order};
pub(crate) use pipeline::pipeline;

/// Locks a mutex. Poisoning is ignored,
/// because the panic that caused it is already reported as an error.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    match mutex.try_lock() {
        Ok(guard) => guard,
        Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
        Err(TryLockError::WouldBlock) => {
            waiting(|| mutex.lock().unwrap_or_else(PoisonError::into_inner))
        }
    }
}

/// Waits for an event that is normally microseconds away, which is less than the cost of sleeping
/// and waking. It spins first, and then sleeps for growing intervals,
/// so a long wait uses almost no CPU.
fn wait_until(ready: &dyn Fn() -> bool) {
    if ready() {
        return;
    }
    let mut attempts = 0_u64;
    waiting(|| {
        while !ready() {
            attempts += 1;
            match attempts {
                ..200 => std::hint::spin_loop(),
                200..1000 => std::thread::yield_now(),
                _ => std::thread::sleep(Duration::from_micros(
                    (50 + 4 * (attempts - 1000)).min(2000),
                )),
            }
        }
    });
}

/// Runs `work` on each item, on up to `threads` threads of which the caller's is one.
///
/// Items start in order, and the error returned is that of the first item to have one.
pub(crate) fn for_each<T>(
    threads: usize,
    mut items: impl Iterator<Item = T> + Send,
    work: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    let threads = threads.min(items.size_hint().1.unwrap_or(threads));
    if threads <= 1 {
        return items.try_for_each(work);
    }

    let queue = Mutex::new((items.enumerate(), None::<(usize, Error)>));
    let next = || match &mut *lock(&queue) {
        (items, None) => items.next(),
        (_, Some(_)) => None,
    };
    let run = |(index, item)| {
        if let Err(error) = work(item) {
            let failure = &mut lock(&queue).1;
            if failure.as_ref().is_none_or(|(first, _)| index < *first) {
                *failure = Some((index, error));
            }
        }
    };
    with_helpers(threads, &|| next().map(run).is_some(), &mut |crew| {
        while let Some(item) = next() {
            let unstarted = lock(&queue).0.size_hint().1;
            crew.recruit(unstarted.unwrap_or(threads));
            crew.work_alongside(|| run(item));
        }
    });
    let failure = lock(&queue).1.take();
    failure.map_or(Ok(()), |(_, error)| Err(error))
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

    use super::*;
    use crate::base::error::{ErrorKind, without_panic};

    #[test]
    fn tickets_come_in_order() {
        let push = |item, ticket: Ticket<'_, Vec<i32>>| {
            ticket.take(|seen| {
                seen.push(item);
                Ok(())
            })
        };
        let seen = for_each_in_order(4, 0..500, Vec::new(), push).unwrap();
        assert_eq!(seen, (0..500).collect::<Vec<_>>());
    }

    #[test]
    fn no_call_waits_for_another_callers_work() {
        let busy = AtomicUsize::new(0);
        let released = AtomicBool::new(false);
        std::thread::scope(|scope| {
            // This call occupies every helper until the other calls have returned.
            scope.spawn(|| {
                for_each(16, 0..16, |_| {
                    busy.fetch_add(1, Ordering::Relaxed);
                    wait_until(&|| released.load(Ordering::Relaxed));
                    Ok(())
                })
            });
            wait_until(&|| busy.load(Ordering::Relaxed) > 0);
            let (done, waiting) = std::sync::mpsc::channel();
            scope
                .spawn(move || done.send((0..100).try_for_each(|_| for_each(4, 0..8, |_| Ok(())))));
            let outcome = waiting.recv_timeout(Duration::from_secs(120));
            released.store(true, Ordering::Relaxed);
            assert_eq!(outcome, Ok(Ok(())));
        });
    }

    #[test]
    fn deliveries_come_in_order_and_stop_at_an_error() {
        let mut seen = Vec::new();
        let mut numbers = 0..500;
        let caller = std::thread::current().id();
        let outcome = pipeline(
            4,
            &mut [0; 5],
            &mut |slot| Ok(numbers.next().map(|number| *slot = number).is_some()),
            &|slot| if *slot < 400 { Ok(()) } else { Err(Error::input("no more")) },
            &mut |slot| {
                assert_eq!(std::thread::current().id(), caller);
                seen.push(*slot);
                Ok(())
            },
        );
        assert_eq!((outcome, seen), (Err(Error::input("no more")), (0..400).collect()));
    }

    #[test]
    fn the_first_error_wins() {
        let result = for_each_in_order(4, 0..500, (), |item, ticket| match item {
            ..77 => ticket.take(|()| Ok(())),
            _ => Err(Error::input(format!("item {item}"))),
        });
        assert_eq!(result.unwrap_err().to_string(), "deltarice: item 77");
    }

    #[test]
    fn a_panic_does_not_leave_others_waiting() {
        let result = without_panic(|| {
            for_each_in_order(4, 0..500, (), |item, ticket| {
                assert_ne!(item, 77);
                ticket.take(|()| Ok(()))
            })
        });
        assert_eq!(result.unwrap_err().kind(), ErrorKind::Internal);
    }
}
