//! The instruction sets, and the choice among them. [`Simd`] is all that one provides.

/// Defines shifts by each lane's own count that are one instruction, for lanes of 32 bits ("d") or
/// 64 ("q"). The intrinsics test their counts as well, and the compiler often fails to drop that test.
#[cfg(target_arch = "x86_64")]
macro_rules! bare_shifts {
    ($lanes:literal, $feature:literal, $vector:ty, $register:ident) => {
        bare_shifts!(shift_left, "vpsllv", $lanes, $feature, $vector, $register);
        bare_shifts!(shift_right, "vpsrlv", $lanes, $feature, $vector, $register);
    };
    ($name:ident, $instruction:literal, $lanes:literal, $feature:literal, $vector:ty, $register:ident) => {
        #[inline]
        #[allow(dead_code)] // Some files need only one direction.
        #[target_feature(enable = $feature)]
        fn $name(values: $vector, counts: $vector) -> $vector {
            let shifted;
            // SAFETY: the instruction belongs to the feature, and touches only these registers.
            unsafe {
                std::arch::asm!(
                    concat!($instruction, $lanes, " {}, {}, {}"),
                    lateout($register) shifted,
                    in($register) values,
                    in($register) counts,
                    options(pure, nomem, nostack, preserves_flags),
                );
            }
            shifted
        }
    };
}

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod entropy;
#[cfg(all(target_arch = "aarch64", target_endian = "little"))]
mod neon;
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
mod pairs;
mod portable;
mod simd;
#[cfg(target_feature = "simd128")]
mod simd128;
mod word_windows;

pub(super) use pairs::{PairJob, PairSimd};
pub(super) use simd::{
    BATCH, Job, MAX_LANE_K, MAX_LANES, PerLane, Simd, WIDE_LANES, Wide, each_code,
    finish_streaming, prefetch, prefetch_far, unroll,
};

/// An instruction set that this CPU has. Every kernel gives the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel(InstructionSet);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum InstructionSet {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
    #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
    Neon(neon::Neon),
    #[cfg(target_feature = "simd128")]
    Simd128,
}

impl Kernel {
    /// The kernels that this CPU can run, slowest first. The portable one is always there.
    pub fn available() -> Vec<Self> {
        let sets = [
            Some(InstructionSet::Portable),
            #[cfg(target_arch = "x86_64")]
            avx2::Avx2::detect().map(InstructionSet::Avx2),
            #[cfg(target_arch = "x86_64")]
            avx512::Avx512::detect().map(InstructionSet::Avx512),
            #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
            neon::Neon::detect().map(InstructionSet::Neon),
            #[cfg(target_feature = "simd128")]
            Some(InstructionSet::Simd128),
        ];
        sets.into_iter().flatten().map(Self).collect()
    }

    /// `portable`, `avx2`, `avx512`, `neon` or `simd128`, as in `DELTARICE_KERNEL`.
    pub fn name(self) -> &'static str {
        match self.0 {
            InstructionSet::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512(_) => "avx512",
            #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
            InstructionSet::Neon(_) => "neon",
            #[cfg(target_feature = "simd128")]
            InstructionSet::Simd128 => "simd128",
        }
    }

    pub(super) fn run<J: Job>(self, job: J) -> J::Output {
        match self.0 {
            // A browser always has SIMD128,
            // so the portable kernel is left out to keep the download small.
            #[cfg(target_feature = "simd128")]
            InstructionSet::Portable => simd128::Simd128.run(job),
            #[cfg(not(target_feature = "simd128"))]
            InstructionSet::Portable => portable::Portable.run(job),
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2(simd) => simd.run(job),
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512(simd) => simd.run(job),
            #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
            InstructionSet::Neon(simd) => simd.run(job),
            #[cfg(target_feature = "simd128")]
            InstructionSet::Simd128 => simd128::Simd128.run(job),
        }
    }

    /// Whether this kernel has the pipeline of `lanes/pipeline.rs`.
    pub(super) fn has_pipeline(self) -> bool {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2(_) | InstructionSet::Avx512(_) => true,
            _ => false,
        }
    }

    /// Runs a pipeline job. The kernel must have the pipeline.
    #[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
    pub(super) fn run_pipeline<J: PairJob>(self, job: J) -> J::Output {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2(simd) => simd.run(pairs::WithPairs(simd, job)),
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512(simd) => simd.run(pairs::WithPairs(simd, job)),
            _ => unreachable!("this kernel has no pipeline"),
        }
    }

    /// Runs scalar code compiled for this instruction set.
    /// Mark the closure, and what it calls, `#[inline(always)]`.
    pub(crate) fn vectorise<R>(self, body: impl FnOnce() -> R) -> R {
        self.run(Closure(body))
    }

    /// Like [`Kernel::vectorise`], for code that looks at a sample or works a value at a time.
    /// AVX-512 would gain it little, so that copy is not compiled.
    pub(crate) fn vectorise_lightly<R>(self, body: impl FnOnce() -> R) -> R {
        match self.narrower().0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2(simd) => simd.run(Closure(body)),
            _ => portable::Portable.run(Closure(body)),
        }
    }

    /// AVX2 in place of AVX-512, for work that would leave half of the lanes empty.
    pub(super) fn narrower(self) -> Self {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512(_) => {
                avx2::Avx2::detect().map_or(self, |simd| Self(InstructionSet::Avx2(simd)))
            }
            _ => self,
        }
    }

    /// How many streams this kernel decodes side by side.
    pub(crate) fn lanes(self) -> usize {
        struct Lanes;
        impl Job for Lanes {
            type Output = usize;
            fn run<S: Simd>(self, _: S) -> usize {
                S::LANES
            }
        }
        self.run(Lanes)
    }
}

struct Closure<F>(F);

impl<R, F: FnOnce() -> R> Job for Closure<F> {
    type Output = R;

    #[inline(always)]
    fn run<S: Simd>(self, _: S) -> R {
        self.0()
    }
}
