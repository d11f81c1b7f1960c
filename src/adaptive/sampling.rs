//! Where the encoder looks, when it judges a series by a sample.

/// One start in each of `count` equal parts. The offsets within the parts vary, so that the sample
/// cannot fall on the same column of every row.
pub(super) fn starts(
    total: usize,
    len: usize,
    count: usize,
) -> impl Iterator<Item = usize> + Clone {
    let count = count.min(total / len.max(1)).max(1);
    let part = total / count;
    let scatter = move |index: usize| {
        (u64::from((index as u32 + 1).wrapping_mul(0x9E37_79B9))
            * (part.saturating_sub(len) + 1) as u64)
            >> 32
    };
    (0..count).map(move |index| index * part + scatter(index) as usize)
}
