//! The adaptive format's `cd_values`, by name.

/// `0, row, 1, element, least_bytes, most_bytes, outer, record…`, of which any tail may be missing.
///
/// The first four have the shape of the classic format's `m, l, n, tap`, on which the original
/// filter fails cleanly.
#[derive(Default)]
pub(crate) struct StoredOptions {
    pub(super) row: Option<u32>,
    /// This position holds the classic format's number of taps. It must be 1.
    pub(super) tap_count: Option<u32>,
    pub(super) element: Option<u32>,
    /// The sizes that a chunk of the dataset may decode to. Zeros if there is no dataset.
    pub(crate) least_bytes: u32,
    pub(crate) most_bytes: u32,
    /// The elements in a frame, or the records in a row of records.
    pub(super) outer: u32,
    pub(super) record: Vec<u32>,
}

impl StoredOptions {
    /// The value of `m` that selects this format.
    pub(crate) const M: u32 = 0;

    /// `None` for the classic format's options.
    pub(crate) fn parse(values: &[u32]) -> Option<Self> {
        let mut values = values.iter().copied();
        (values.next()? == Self::M).then(|| Self {
            row: values.next(),
            tap_count: values.next(),
            element: values.next(),
            least_bytes: values.next().unwrap_or(0),
            most_bytes: values.next().unwrap_or(0),
            outer: values.next().unwrap_or(0),
            record: values.collect(),
        })
    }

    /// The `cd_values`, without trailing values that equal their defaults.
    pub(crate) fn to_cd_values(&self) -> Vec<u32> {
        let mut values = vec![Self::M];
        values.extend([self.row, self.tap_count, self.element].into_iter().flatten());
        let has_hints = self.outer != 0 || !self.record.is_empty();
        if has_hints || self.most_bytes != 0 {
            values.extend([self.least_bytes, self.most_bytes]);
        }
        if has_hints {
            values.push(self.outer);
            values.extend(&self.record);
        }
        values
    }

    /// The sizes that a chunk may decode to, if the options say.
    pub(crate) fn allowed_sizes(&self) -> Option<std::ops::RangeInclusive<usize>> {
        let sizes = self.least_bytes as usize..=self.most_bytes as usize;
        (self.tap_count == Some(1) && self.least_bytes > 0 && !sizes.is_empty()).then_some(sizes)
    }
}
