//! The adaptive format's loops. Narrow values have 8 or 16 bits, and wide ones 32 or 64.

mod correlate;
mod decode_narrow;
mod decode_pipeline;
mod decode_wide;
mod encode;
mod lane_models;
mod predict_wide;
mod read_wide;
mod symbols;
mod transpose;

use super::isa::WIDE_LANES;
use super::{Group, Kernel};
use crate::coding::integer::Integer;
use crate::coding::model::{Model, read_stream};
use crate::coding::rice::Fault;

impl Kernel {
    /// How many of `streams` streams of this type [`Kernel::decode_streams`] takes at a time.
    pub(crate) fn group_size_for<T: Integer>(self, streams: usize) -> usize {
        if T::BITS == 16 { self.streams_together(streams) } else { self.lanes_for::<T>() }
    }

    fn lanes_for<T: Integer>(self) -> usize {
        if T::BITS <= 16 { self.lanes() } else { WIDE_LANES }
    }

    /// Decodes a group's streams, each coded for `length` values.
    pub(crate) fn decode_streams<T: Integer>(
        self,
        group: &Group<'_>,
        length: usize,
        streams: &mut [(Model, &mut [T])],
    ) -> Result<(), Fault> {
        if const { T::BITS == 16 }
            && decode_pipeline::suits(self, group, streams.len(), length)
            && decode_pipeline::decode(self, group, length, streams)?
        {
            return Ok(());
        }
        let lanes = self.lanes_for::<T>();
        for (index, streams) in streams.chunks_mut(lanes).enumerate() {
            let rest = if index == 0 { group } else { &group.starting_at(index * lanes) };
            self.decode_one_group(rest, length, streams)?;
        }
        Ok(())
    }

    /// Decodes a group that has no more streams than there are lanes.
    fn decode_one_group<T: Integer>(
        self,
        group: &Group<'_>,
        length: usize,
        streams: &mut [(Model, &mut [T])],
    ) -> Result<(), Fault> {
        if streams.len() <= self.lanes_for::<T>() / 16 {
            return self.vectorise_lightly(
                #[inline(always)]
                || one_by_one(group, length, streams),
            );
        }
        let kernel = if 2 * streams.len() <= self.lanes() { self.narrower() } else { self };
        // `const`, so that each type compiles only its own loop.
        if const { T::BITS == 8 } {
            decode_narrow::decode::<T, 8>(kernel, group, length, streams)
        } else if const { T::BITS == 16 } {
            decode_narrow::decode::<T, 16>(kernel, group, length, streams)
        } else {
            decode_wide::decode(self, group, length, streams)
        }
    }
}

/// Decodes with the scalar reader, for streams that are too few to fill the lanes.
#[inline(always)]
fn one_by_one<T: Integer>(
    group: &Group<'_>,
    length: usize,
    streams: &mut [(Model, &mut [T])],
) -> Result<(), Fault> {
    for (lane, (model, out)) in streams.iter_mut().enumerate() {
        read_stream(group.stream(lane), model, length, out)?;
    }
    Ok(())
}
