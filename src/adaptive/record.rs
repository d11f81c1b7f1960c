//! The fields of a record, packed small enough for a dataset's options.
//!
//! A byte has an element code in its low half. A high half of 1 to 14 is so many single fields,
//! and 15 is an array whose length follows in three bytes. A zero ends the list.

use super::element::Element;

const BYTES: usize = 36;
const ARRAY: u8 = 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Record([u8; BYTES]);

impl Default for Record {
    fn default() -> Self {
        Self([0; BYTES])
    }
}

fn packed(fields: &[(Element, usize)]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for alike in fields.chunk_by(|a, b| a == b && a.1 == 1).flat_map(|run| run.chunks(14)) {
        let code = alike[0].0.code();
        let [low, middle, high, _] = (alike[0].1 as u32).to_le_bytes();
        match alike[0].1 {
            0 => {}
            1 => bytes.push((alike.len() as u8) << 4 | code),
            _ => bytes.extend([ARRAY << 4 | code, low, middle, high]),
        }
    }
    bytes
}

impl Record {
    /// If there are too many fields, the smallest neighbours are merged into arrays of words.
    pub(super) fn new(fields: &[(Element, usize)]) -> Self {
        let size = |&(element, count): &(Element, usize)| element.bytes() * count;
        let mut fields = fields.to_vec();
        let mut bytes = packed(&fields);
        while bytes.len() > BYTES {
            let width = (fields.len() / 4).max(2);
            let sizes =
                fields.windows(width).map(|run| run.iter().map(size).sum::<usize>()).zip(0..);
            let (merged, at) = sizes.min().unwrap_or_default();
            let word = Element::word_for(merged);
            fields.splice(at..at + width, [(word, merged / word.bytes())]);
            bytes = packed(&fields);
        }
        Self(std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)))
    }

    /// The fields are only a hint, so they are ignored unless they add up to a record of `bytes`.
    pub(super) fn from_cd_values(values: &[u32], bytes: usize) -> Self {
        let byte = |at: usize| values.get(at / 4).map_or(0, |value| value.to_le_bytes()[at % 4]);
        let record = Self(std::array::from_fn(byte));
        let total: usize = record.fields().map(|(element, count)| element.bytes() * count).sum();
        if total == bytes && record.fields().all(|(_, count)| count > 0) {
            record
        } else {
            Self::default()
        }
    }

    pub(super) fn to_cd_values(self) -> impl Iterator<Item = u32> {
        let values: [[u8; 4]; BYTES / 4] = bytemuck::cast(self.0);
        let used = values.iter().rposition(|value| *value != [0; 4]).map_or(0, |last| last + 1);
        values.into_iter().take(used).map(u32::from_le_bytes)
    }

    pub(super) fn is_empty(self) -> bool {
        self.0[0] == 0
    }

    /// Each field's type and its number of elements.
    pub(super) fn fields(&self) -> impl Iterator<Item = (Element, usize)> {
        let mut rest = &self.0[..];
        let runs = std::iter::from_fn(move || {
            let byte = *rest.split_off_first().filter(|&&byte| byte >> 4 != 0)?;
            let element = Element::from_code((byte & 15).into())?;
            if byte >> 4 != ARRAY {
                return Some(std::iter::repeat_n((element, 1), (byte >> 4).into()));
            }
            let count = rest
                .split_off(..3)?
                .iter()
                .rev()
                .fold(0, |count, &byte| count << 8 | usize::from(byte));
            Some(std::iter::repeat_n((element, count), 1))
        });
        runs.flatten()
    }
}
