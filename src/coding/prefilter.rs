//! The convolution prefilter and its inverse, one sample at a time.

/// Taps `f[0] … f[n-1]`: at least one, and `f[0]` is not zero.
#[derive(Clone, Copy)]
pub(crate) struct Prefilter<'a>(pub(crate) &'a [i32]);

impl Prefilter<'_> {
    pub(crate) fn is_delta(self) -> bool {
        self.0 == [1, -1]
    }

    /// Whether the first tap is 1 or -1, in which case the filter is lossless for every input.
    pub(crate) fn always_inverts(self) -> bool {
        self.0[0].unsigned_abs() == 1
    }

    /// The index of the first sample that could not be restored, if there is one.
    pub(crate) fn first_loss(self, samples: &[i16]) -> Option<usize> {
        if self.always_inverts() {
            return None;
        }
        let lead = i64::from(self.0[0]);
        let overflows = |&sample: &i16| i16::try_from(lead * i64::from(sample)).is_err();
        samples.iter().position(overflows)
    }

    /// The residual of `segment[index]`.
    #[inline(always)]
    pub(crate) fn residual(self, segment: &[i16], index: usize) -> i16 {
        convolve(self.0, &segment[..=index])
    }

    /// Turns the residuals in `segment[from..]` into samples; those before are samples already.
    pub(crate) fn invert(self, segment: &mut [i16], from: usize) {
        match self.0.len() {
            2..=4 if self.always_inverts() => self.invert_short::<3>(segment, from),
            5..=7 if self.always_inverts() => self.invert_short::<6>(segment, from),
            _ => self.invert_any(segment, from),
        }
    }

    fn invert_any(self, segment: &mut [i16], from: usize) {
        for index in from..segment.len() {
            let scaled = segment[index].wrapping_sub(convolve(&self.0[1..], &segment[..index]));
            segment[index] = (i32::from(scaled) / self.0[0]) as i16;
        }
    }

    /// Like [`Prefilter::invert`], but keeps the last `N` samples in registers
    /// and needs no division.
    fn invert_short<const N: usize>(self, segment: &mut [i16], from: usize) {
        let (lead, weights) = self.feedback::<N>();
        let earlier = |age: usize| from.checked_sub(age + 1).map_or(0, |index| segment[index]);
        let mut history: [i16; N] = std::array::from_fn(earlier);
        for slot in &mut segment[from..] {
            let mut sample = slot.wrapping_mul(lead);
            for age in (0..N).rev() {
                sample = sample.wrapping_add(history[age].wrapping_mul(weights[age]));
                history[age] = if age == 0 { sample } else { history[age - 1] };
            }
            *slot = sample;
        }
    }

    /// For a lead of 1 or -1: `x[i] = lead·r[i] + Σ weights[j]·x[i-1-j]`, padded to `N` weights.
    pub(crate) fn feedback<const N: usize>(self) -> (i16, [i16; N]) {
        let lead = self.0[0] as i16;
        let tap = |age: usize| self.0.get(age + 1).map_or(0, |&tap| tap as i16);
        (lead, std::array::from_fn(|age| tap(age).wrapping_mul(-lead)))
    }
}

/// `Σ taps[j]·samples[last - j]`, wrapped to 16 bits.
#[inline(always)]
fn convolve(taps: &[i32], samples: &[i16]) -> i16 {
    let terms = taps.iter().zip(samples.iter().rev());
    terms.fold(0, |sum: i16, (&tap, &sample)| sum.wrapping_add(sample.wrapping_mul(tap as i16)))
}
