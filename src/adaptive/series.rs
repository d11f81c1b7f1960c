//! A series is a run of elements that is coded as a unit: a whole block,
//! or one output of a transform.

use super::element::Element;

#[derive(Clone, Copy)]
pub(super) struct Series {
    pub(super) element: Element,
    pub(super) stream_length: usize,
    pub(super) row: usize,
}

/// The first byte of a series' body.
pub(super) mod mode {
    pub(in crate::adaptive) const FLAT: u8 = 0;
    pub(in crate::adaptive) const VERTICAL: u8 = 1;
    pub(in crate::adaptive) const CONSTANT: u8 = 2;
    // From version 2 on.
    pub(in crate::adaptive) const FIELDS: u8 = 3;
    pub(in crate::adaptive) const COLUMNS: u8 = 4;
    pub(in crate::adaptive) const GAPS: u8 = 5;
    pub(in crate::adaptive) const DICTIONARY: u8 = 6;
    pub(in crate::adaptive) const SCALE: u8 = 7;
    pub(in crate::adaptive) const MULTIPLES: u8 = 8;
    pub(in crate::adaptive) const MIX: u8 = 9;
    pub(in crate::adaptive) const ENTROPY: u8 = 10;
    // From version 3 on.
    pub(in crate::adaptive) const BINS: u8 = 11;

    pub(in crate::adaptive) fn last_in(version: u8) -> u8 {
        match version {
            1 => CONSTANT,
            2 => ENTROPY,
            _ => BINS,
        }
    }
}
