//! What the targets share. Nothing here maps memory or detects the CPU for each input.

#[allow(dead_code)]
#[path = "../../tests/support/guarded.rs"]
mod guarded;

use std::cell::RefCell;
use std::sync::LazyLock;

use deltarice::adaptive::{self, Layout};
use deltarice::{Engine, Kernel};
use guarded::Guarded;

/// One of this CPU's kernels, and the next.
pub fn engines(choice: u8) -> [Engine; 2] {
    static KERNELS: LazyLock<Vec<Kernel>> = LazyLock::new(Kernel::available);
    let engine = Engine::default().with_threads(1);
    [0, 1].map(|next| engine.with_kernel(KERNELS[(usize::from(choice) + next) % KERNELS.len()]))
}

/// Lends `body` a copy of `bytes` that ends at a page which cannot be touched.
pub fn guarded<R>(bytes: &[u8], body: impl FnOnce(&mut [u8]) -> R) -> R {
    const CAPACITY: usize = 1 << 20;
    thread_local!(static PAGES: RefCell<Guarded> = RefCell::new(Guarded::zeroed(CAPACITY)));
    PAGES.with_borrow_mut(|pages| {
        let end = &mut pages[CAPACITY - bytes.len()..];
        end.copy_from_slice(bytes);
        body(end)
    })
}

/// True for one input in `times`, however the fuzzer steers. It rations the slow checks.
pub fn now_and_then(input: &[u8], times: u32) -> bool {
    crc32fast::hash(input).is_multiple_of(times)
}

/// Checks that both engines write the same adaptive chunk, and that it reads back.
#[allow(dead_code)] // Not by the classic target.
pub fn round_trip(data: &[u8], layout: Layout, engines: [Engine; 2]) {
    let [chunk, again] = engines.map(|engine| {
        let mut chunk = vec![0; adaptive::encoded_bound(data.len()).unwrap()];
        let written = adaptive::encode_into(data, layout, &mut chunk, engine).unwrap();
        chunk.truncate(written);
        chunk
    });
    assert_eq!(chunk, again);
    assert_eq!(adaptive::decode(&chunk).unwrap(), data);
}
