//! Arithmetic on doubles in any rounding mode, done in software: Rust code may run only while the
//! CPU rounds to nearest.
//!
//! Each operation rounds to nearest, works out exactly which way that erred, and moves the result
//! to its neighbour if the mode asks. Operands and results must be zero, or between 2⁻⁹⁶⁰ and 2⁹⁶⁰
//! in size.

/// The four rounding modes of IEEE 754.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rounding {
    Nearest,
    Down,
    Up,
    TowardsZero,
}

impl Rounding {
    pub(crate) const ALL: [Self; 4] = [Self::Nearest, Self::Down, Self::Up, Self::TowardsZero];

    pub(crate) fn add(self, a: f64, b: f64) -> f64 {
        let sum = a + b;
        if sum == 0.0 && self == Self::Down {
            // A sum that cancels is -0 in this mode, and +0 in the others.
            return -(-a - b);
        }
        // Knuth's two-sum.
        let b_in_sum = sum - a;
        let error = (a - (sum - b_in_sum)) + (b - b_in_sum);
        self.choose(error, sum > 0.0, [sum.next_down(), sum, sum.next_up()])
    }

    pub(crate) fn multiply(self, a: f64, b: f64) -> f64 {
        let product = a * b;
        let neighbours = [product.next_down(), product, product.next_up()];
        self.choose(product_error(a, b), product > 0.0, neighbours)
    }

    pub(crate) fn divide(self, a: f64, b: f64) -> f64 {
        let quotient = a / b;
        let remainder = (a - quotient * b) - product_error(quotient, b);
        let neighbours = [quotient.next_down(), quotient, quotient.next_up()];
        self.choose(remainder * b.signum(), quotient > 0.0, neighbours)
    }

    pub(crate) fn to_single(self, double: f64) -> f32 {
        let single = double as f32;
        let neighbours = [single.next_down(), single, single.next_up()];
        self.choose(double - f64::from(single), single > 0.0, neighbours)
    }

    /// `error` has the sign of the exact result minus the nearest one.
    fn choose<F>(self, error: f64, is_positive: bool, [below, nearest, above]: [F; 3]) -> F {
        match (self, is_positive) {
            (Self::Down, _) | (Self::TowardsZero, true) if error < 0.0 => below,
            (Self::Up, _) | (Self::TowardsZero, false) if error > 0.0 => above,
            _ => nearest,
        }
    }
}

/// The exact product minus the rounded one, by Dekker's method: products of halves are exact.
fn product_error(a: f64, b: f64) -> f64 {
    let halves = |value: f64| {
        let scaled = value * f64::from((1 << 27) + 1);
        let high = scaled - (scaled - value);
        (high, value - high)
    };
    let (a_high, a_low) = halves(a);
    let (b_high, b_low) = halves(b);
    (a_high * b_high - a * b) + a_high * b_low + a_low * b_high + a_low * b_low
}

#[cfg(all(test, target_arch = "x86_64"))]
#[allow(unsafe_code)]
mod tests {
    use super::*;

    /// Runs one instruction in a rounding mode, and restores the mode before any Rust code runs.
    macro_rules! on_the_cpu {
        ($instruction:literal, $rounding:expr, $a:expr, $b:expr) => {{
            let mut result: f64 = $a;
            let control = [0x1F80 | ($rounding as u32) << 13, 0x1F80];
            // SAFETY: it reads `control`, and leaves the default floating-point state.
            unsafe {
                std::arch::asm!(
                    "ldmxcsr [{0}]", concat!($instruction, " {1}, {2}"), "ldmxcsr [{0} + 4]",
                    in(reg) &control, inout(xmm_reg) result, in(xmm_reg) $b,
                );
            }
            result.to_bits()
        }};
    }

    #[test]
    fn every_operation_gives_the_cpus_bits() {
        let mut rng = fastrand::Rng::with_seed(0);
        let mut number = |widest: i32| {
            let sign = [1.0, -1.0][rng.usize(..2)];
            match rng.u8(..4) {
                0 => sign * f64::from(rng.u8(..3)),
                1 => f64::from(rng.i32(..)),
                _ => sign * (1.0 + rng.f64()) * 2_f64.powi(rng.i32(-widest..=widest)),
            }
        };
        for rounding in Rounding::ALL.into_iter().cycle().take(400_000) {
            let a = number(30);
            let b = number(if a > 0.0 { 70 } else { 880 });
            let case = (rounding, a, b);
            assert_eq!(
                rounding.add(a, b).to_bits(),
                on_the_cpu!("addsd", rounding, a, b),
                "{case:?}"
            );
            assert_eq!(rounding.multiply(a, b).to_bits(), on_the_cpu!("mulsd", rounding, a, b));
            if b != 0.0 {
                assert_eq!(rounding.divide(a, b).to_bits(), on_the_cpu!("divsd", rounding, a, b));
            }
            assert_eq!(
                rounding.to_single(a).to_bits(),
                on_the_cpu!("cvtsd2ss", rounding, a, a) as u32
            );
        }
    }
}
