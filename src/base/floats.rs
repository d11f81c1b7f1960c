//! Runs code in the default floating-point state, whatever the host has set on this thread.
//!
//! A host may round downwards, trap exceptions or flush subnormals to zero. Any of these would
//! change the bytes that we write, or end the process.

/// Runs `body` with rounding to nearest, no traps, and subnormals kept.
///
/// The thread's own state comes back afterwards, with its exception flags as they were.
pub(crate) fn with_default_floats<R>(body: impl FnOnce() -> R) -> R {
    /// The compiler assumes that arithmetic has no side effects, so it could move the arithmetic of
    /// an inlined body across the change of state. A call that is never inlined prevents that.
    #[inline(never)]
    fn apart<R>(body: impl FnOnce() -> R) -> R {
        std::hint::black_box(std::hint::black_box(body)())
    }
    let _restored_on_drop = state::Saved::replace();
    apart(body)
}

#[cfg(target_arch = "x86_64")]
mod state {
    use std::arch::asm;

    /// The saved MXCSR register. Rust does not use the x87 unit on x86-64.
    pub(super) struct Saved(u32);

    fn set(register: u32) {
        // SAFETY: it reads four bytes, and the value has no reserved bit set.
        unsafe { asm!("ldmxcsr [{}]", in(reg) &register, options(nostack)) };
    }

    impl Saved {
        pub(super) fn replace() -> Self {
            const ALL_TRAPS_MASKED: u32 = 0x1F80;
            let mut register = 0;
            // SAFETY: it writes the four bytes of `register`.
            unsafe { asm!("stmxcsr [{}]", in(reg) &mut register, options(nostack)) };
            set(ALL_TRAPS_MASKED);
            Self(register)
        }
    }

    impl Drop for Saved {
        fn drop(&mut self) {
            set(self.0);
        }
    }
}

#[cfg(target_arch = "aarch64")]
mod state {
    use std::arch::asm;

    /// The control register and the status register.
    pub(super) struct Saved(u64, u64);

    fn set(control: u64, status: u64) {
        // SAFETY: any program may write these registers, and no reserved bit is set.
        unsafe {
            asm!("msr fpcr, {}", "msr fpsr, {}", in(reg) control, in(reg) status, options(nostack))
        };
    }

    impl Saved {
        pub(super) fn replace() -> Self {
            let (control, status);
            // SAFETY: any program may read these registers.
            unsafe {
                asm!("mrs {}, fpcr", "mrs {}, fpsr", out(reg) control, out(reg) status, options(nostack))
            };
            set(0, 0);
            Self(control, status)
        }
    }

    impl Drop for Saved {
        fn drop(&mut self) {
            set(self.0, self.1);
        }
    }
}

/// WebAssembly has no such state: it always rounds to nearest, and never traps.
#[cfg(target_family = "wasm")]
mod state {
    pub(super) struct Saved;

    impl Saved {
        pub(super) fn replace() -> Self {
            Self
        }
    }
}

/// Other CPUs go through the C library, in which 0 is rounding to nearest.
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64", target_family = "wasm")))]
mod state {
    use std::ffi::c_int;

    /// Space for any `fenv_t`.
    pub(super) struct Saved([u64; 16]);

    unsafe extern "C" {
        fn feholdexcept(saved: &mut [u64; 16]) -> c_int;
        fn fesetenv(saved: &[u64; 16]) -> c_int;
        safe fn fesetround(mode: c_int) -> c_int;
    }

    impl Saved {
        pub(super) fn replace() -> Self {
            let mut saved = [0; 16];
            // SAFETY: an `fenv_t` fits the array.
            unsafe { feholdexcept(&mut saved) };
            fesetround(0);
            Self(saved)
        }
    }

    impl Drop for Saved {
        fn drop(&mut self) {
            // SAFETY: `feholdexcept` filled the array.
            unsafe { fesetenv(&self.0) };
        }
    }
}
