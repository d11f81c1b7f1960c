//! Which kernel runs, and on how many threads.

use std::sync::OnceLock;

use crate::base::environment::variable;
use crate::base::error::warn;
use crate::kernels::Kernel;

const MAX_THREADS: usize = 256;

/// Waking a thread costs about as much as coding this many bytes.
const BYTES_PER_THREAD: usize = 512 << 10;

/// The size of two huge pages. Threads that write smaller pieces of a new array wait for each other
/// while the system clears a page that they share.
/// A larger chunk for each thread would take much memory.
pub(crate) const LARGE_CHUNK_BYTES: usize = 4 << 20;

/// How many threads work on some chunks, and how they divide them.
#[derive(Clone, Copy)]
pub(crate) enum ThreadPlan {
    AcrossChunks(usize),
    WithinChunks(usize),
}

/// A kernel and a thread count. They affect the speed, but never the bytes.
///
/// The default is read once from the environment: `DELTARICE_KERNEL`, else the fastest kernel;
/// `DELTARICE_THREADS`, else `OMP_NUM_THREADS`, else `RAYON_NUM_THREADS`, else the available CPUs.
#[derive(Clone, Copy, Debug)]
pub struct Engine {
    kernel: Kernel,
    threads: usize,
}

impl Engine {
    /// This engine with another kernel.
    #[must_use]
    pub fn with_kernel(self, kernel: Kernel) -> Self {
        Self { kernel, ..self }
    }

    /// This engine with at most `threads` threads (1 to 256), the calling one included.
    #[must_use]
    pub fn with_threads(self, threads: usize) -> Self {
        let threads = threads.clamp(1, MAX_THREADS);
        Self { threads, ..self }
    }

    /// The kernel in use.
    pub fn kernel(self) -> Kernel {
        self.kernel
    }

    /// The most threads that one call uses.
    pub fn threads(self) -> usize {
        self.threads
    }

    /// The threads worth using on a chunk of `bytes`.
    pub(crate) fn threads_for(self, bytes: usize) -> usize {
        (bytes / BYTES_PER_THREAD).clamp(1, self.threads)
    }

    /// Whether threads take a chunk each, or all work on one chunk at a time.
    ///
    /// `work_bytes` is how much must be coded in all. `overlaps_io` says that the calling thread
    /// stores chunks while the others code, which it can do only if they take a chunk each.
    pub(crate) fn plan_threads(
        self,
        chunks: usize,
        chunk_bytes: usize,
        work_bytes: usize,
        overlaps_io: bool,
    ) -> ThreadPlan {
        let threads = self.threads_for(work_bytes);
        let feeds_threads = self.threads_for(chunk_bytes) > 1;
        // With a chunk each, the load is balanced only if each thread gets several chunks.
        let are_few = chunks <= if overlaps_io { 2 * threads.min(8) } else { threads - 1 };
        // Overlapping with I/O is worth the memory of two large chunks, but not of one for each of
        // many threads.
        let are_large = chunk_bytes > LARGE_CHUNK_BYTES && (threads > 2 || !overlaps_io);
        if feeds_threads && (are_few || are_large) {
            ThreadPlan::WithinChunks(threads)
        } else {
            ThreadPlan::AcrossChunks(threads)
        }
    }

    /// For a plan: how many chunks to work on at once, and the engine for each.
    pub(crate) fn divided(self, plan: ThreadPlan) -> (usize, Self) {
        match plan {
            ThreadPlan::AcrossChunks(threads) => (threads, self.with_threads(1)),
            ThreadPlan::WithinChunks(_) => (1, self),
        }
    }
}

impl Default for Engine {
    fn default() -> Self {
        static FROM_ENVIRONMENT: OnceLock<Engine> = OnceLock::new();
        *FROM_ENVIRONMENT.get_or_init(|| Engine {
            kernel: kernel_from_environment(),
            threads: threads_from_environment().min(MAX_THREADS),
        })
    }
}

fn kernel_from_environment() -> Kernel {
    let available = Kernel::available();
    let fastest = available[available.len() - 1];
    let Some(wanted) = variable("DELTARICE_KERNEL") else {
        return fastest;
    };
    let named = |kernel: &&Kernel| kernel.name().eq_ignore_ascii_case(&wanted);
    available.iter().find(named).copied().unwrap_or_else(|| {
        let names: Vec<_> = available.iter().map(|kernel| kernel.name()).collect();
        warn(format_args!(
            "deltarice: DELTARICE_KERNEL={wanted:?} is not one of this CPU's kernels ({}); using {}",
            names.join(", "),
            fastest.name()
        ));
        fastest
    })
}

fn threads_from_environment() -> usize {
    for name in ["DELTARICE_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS"] {
        let Some(value) = variable(name) else {
            continue;
        };
        // OpenMP allows a list, with one count for each level of nesting.
        match value.split(',').next().map(|first| first.trim().parse()) {
            Some(Ok(threads @ 1..)) => return threads,
            _ if name == "DELTARICE_THREADS" => warn(format_args!(
                "deltarice: {name}={value:?} is not a whole number from 1 up; ignoring it"
            )),
            _ => {}
        }
    }
    std::thread::available_parallelism().map_or(1, usize::from)
}
