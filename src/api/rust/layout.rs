//! Copies records into another layout of the same fields, and leaves their padding behind.
//!
//! A struct's padding is not initialised, so it must not be encoded. And its layout often differs
//! from the dataset's: hdf5-metno pads a packed struct's type in the file, and h5py pads nothing.

use hdf5_metno::types::{CompoundField, CompoundType, TypeDescriptor};

use crate::base::error::Result;
use crate::base::memory::zeroed;

/// Whether a value has bytes that are not initialised.
pub(super) fn has_padding(datatype: &TypeDescriptor) -> bool {
    datatype.to_packed_repr().size() != datatype.size()
}

/// Bytes of a record that are adjacent in both layouts.
struct Run {
    from: usize,
    to: usize,
    len: usize,
}

pub(super) struct Relayout {
    /// The given type's fields, at their new offsets.
    pub(super) datatype: TypeDescriptor,
    runs: Vec<Run>,
}

impl Relayout {
    /// Moves the fields of `given` to where `stored` has the fields of those names and sizes. If
    /// it has others, they stay where they are. `None` if values need no copy.
    pub(super) fn new(given: &TypeDescriptor, stored: Option<&TypeDescriptor>) -> Option<Self> {
        let like = |stored| {
            let mut runs = Vec::new();
            Some(Self { datatype: place(given, stored, [0, 0], &mut runs)?, runs })
        };
        let relayout = stored.and_then(like).or_else(|| like(given))?;
        let is_unchanged = relayout.datatype.size() == given.size()
            && relayout.runs.iter().all(|run| run.from == run.to);
        (!is_unchanged || has_padding(given)).then_some(relayout)
    }

    /// The records in the new layout, with zeros as padding.
    ///
    /// # Safety
    /// `T` must be the given type.
    pub(super) unsafe fn apply<'a, T: 'a>(
        &self,
        records: impl ExactSizeIterator<Item = &'a T>,
    ) -> Result<Vec<u8>> {
        let size = self.datatype.size();
        let mut bytes = zeroed::<u8>(records.len().saturating_mul(size))?;
        for (record, out) in records.zip(bytes.chunks_exact_mut(size)) {
            let start = std::ptr::from_ref(record).cast::<u8>();
            for &Run { from, to, len } in &self.runs {
                // SAFETY: a run covers only fields of the record, which are initialised.
                let fields = unsafe { std::slice::from_raw_parts(start.add(from), len) };
                out[to..][..len].copy_from_slice(fields);
            }
        }
        Ok(bytes)
    }
}

/// Returns `given` in the layout of `stored`, and adds the runs of a value at these two offsets.
/// The fields keep their own types, so that HDF5 can still compare those with the dataset's.
fn place(
    given: &TypeDescriptor,
    stored: &TypeDescriptor,
    [from, to]: [usize; 2],
    runs: &mut Vec<Run>,
) -> Option<TypeDescriptor> {
    use TypeDescriptor::{Compound, FixedArray};
    match (given, stored) {
        (Compound(given), Compound(stored)) if given.fields.len() == stored.fields.len() => {
            let placed = given.fields.iter().map(|field| {
                let slot = stored.fields.iter().find(|slot| slot.name == field.name)?;
                let ty = place(&field.ty, &slot.ty, [from + field.offset, to + slot.offset], runs)?;
                Some(CompoundField { ty, ..slot.clone() })
            });
            let mut fields: Vec<_> = placed.collect::<Option<_>>()?;
            // hdf5-metno can build a type only from fields in this order.
            fields.sort_by_key(|field| field.offset);
            Some(Compound(CompoundType { fields, size: stored.size }))
        }
        (FixedArray(given, len), FixedArray(stored, stored_len)) if len == stored_len => {
            let mut item = None;
            for at in 0..*len {
                let offsets = [from + at * given.size(), to + at * stored.size()];
                item = Some(place(given, stored, offsets, runs)?);
            }
            Some(FixedArray(item?.into(), *len))
        }
        (Compound(_) | FixedArray(..), _) => None,
        _ => {
            let len = Some(given.size()).filter(|&len| len == stored.size())?;
            match runs.last_mut() {
                Some(last) if [last.from + last.len, last.to + last.len] == [from, to] => {
                    last.len += len;
                }
                _ => runs.push(Run { from, to, len }),
            }
            Some(given.clone())
        }
    }
}
