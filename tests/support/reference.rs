//! The classic format written plainly, a bit at a time. The kernels are tested against it.

/// `m = 1 << k`; a `length` of `None` is `l = -1`.
#[derive(Clone, Debug)]
pub struct Settings {
    pub k: u32,
    pub length: Option<usize>,
    pub taps: Vec<i32>,
}

impl Settings {
    pub fn options(&self) -> deltarice::classic::Options {
        let length = self.length.map_or(u32::MAX, |length| length as u32);
        let mut values = vec![1 << self.k, length, self.taps.len() as u32];
        values.extend(self.taps.iter().map(|&tap| tap as u32));
        deltarice::classic::Options::from_cd_values(&values).unwrap()
    }

    /// `Σ f[j]·x[i-j]` over `j ≥ from`, for `i = samples.len() - 1 + from`.
    fn convolve(&self, from: usize, samples: &[i16]) -> i64 {
        let terms = self.taps[from..].iter().zip(samples.iter().rev());
        terms.map(|(&f, &x)| i64::from(f) * i64::from(x)).sum()
    }
}

/// `None` if some sample would not come back.
pub fn encode(samples: &[i16], settings: &Settings) -> Option<Vec<u8>> {
    let lead = i64::from(settings.taps[0]);
    if lead.abs() != 1 && samples.iter().any(|&x| i16::try_from(lead * i64::from(x)).is_err()) {
        return None;
    }
    let mut words = vec![samples.len() as u32];
    for segment in samples.chunks(settings.length.unwrap_or(usize::MAX)) {
        let mut bits = Vec::new();
        for index in 0..segment.len() {
            let r = i32::from(settings.convolve(0, &segment[..=index]) as i16);
            let z = if r >= 0 { 2 * r } else { -2 * r - 1 };
            let (zeros, width) = match z >> settings.k {
                q @ ..8 => (q, settings.k),
                _ => (8, 16),
            };
            bits.extend((0..zeros).map(|_| 0));
            bits.push(1);
            bits.extend((0..width).rev().map(|bit| (z >> bit) as u32 & 1));
        }
        bits.resize(bits.len().next_multiple_of(32), 0);
        words.push(bits.len() as u32 / 32);
        words.extend(bits.chunks(32).map(|bits| bits.iter().fold(0, |word, bit| 2 * word + bit)));
    }
    Some(words.into_iter().flat_map(u32::to_le_bytes).collect())
}

/// `None` if the chunk is invalid.
pub fn decode(chunk: &[u8], settings: &Settings) -> Option<Vec<i16>> {
    let (words, []) = chunk.as_chunks() else {
        return None;
    };
    let words: Vec<u32> = words.iter().map(|word| u32::from_le_bytes(*word)).collect();
    let (&total, mut rest) = words.split_first()?;
    let mut samples = Vec::new();
    while samples.len() < total as usize {
        let count = *rest.split_off_first()? as usize;
        let wanted = (total as usize - samples.len()).min(settings.length.unwrap_or(usize::MAX));
        samples.extend(decode_segment(rest.split_off(..count)?, wanted, settings)?);
    }
    rest.is_empty().then_some(samples)
}

fn decode_segment(words: &[u32], count: usize, settings: &Settings) -> Option<Vec<i16>> {
    let mut bits = words.iter().flat_map(|word| (0..32).rev().map(move |bit| (word >> bit) & 1));
    let mut samples = Vec::new();
    for _ in 0..count {
        let (mut z, width) = match bits.position(|bit| bit == 1)? {
            q @ ..8 => (q as u32, settings.k),
            8 => (0, 16),
            _ => return None,
        };
        for _ in 0..width {
            z = 2 * z + bits.next()?;
        }
        let z = i64::from(u16::try_from(z).ok()?);
        let r = if z % 2 == 0 { z / 2 } else { -(z + 1) / 2 };
        let scaled = (r - settings.convolve(1, &samples)) as i16;
        samples.push((i32::from(scaled) / settings.taps[0]) as i16);
    }
    let padding: Vec<u32> = bits.collect();
    (padding.len() < 32 && !padding.contains(&1)).then_some(samples)
}
