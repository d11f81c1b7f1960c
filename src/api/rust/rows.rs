//! Reads scattered rows through HDF5, when the direct route falls back.
//!
//! HDF5 maps an irregular selection to memory one element at a time. So neighbouring rows are read
//! as one box, with the rows between them, and are picked from that. Each chunk that holds selected
//! rows is in one box, and the other chunks are in none.

use crate::base::error::Result;
use crate::base::scratch::Scratch;
use crate::base::write_only::WriteOnly;
use crate::hdf5::{AxisSelection, Hdf5, Hid, SpaceSelection};

/// A box takes no further chunks once it has this size, so that it stays in cache.
const BOX_BYTES: usize = 1 << 20;

/// Without a filter, HDF5 can read any rows. Reading this much costs about as much as another call.
const GAP_BYTES: usize = 16 << 10;

/// The most rows in an irregular selection, which HDF5 takes quadratic time to build.
const BATCH_ROWS: usize = 256;

/// Reads `rows`, which are the first axis of `selection`, into `out`. The other axes must be
/// selected whole. `out` must hold zeros, which stay wherever HDF5 writes nothing.
pub(super) fn read_rows(
    hdf5: Hdf5<'_>,
    [dataset, datatype]: [Hid; 2],
    selection: &SpaceSelection,
    mut rows: &[usize],
    mut out: WriteOnly<'_, u8>,
) -> Result<()> {
    let dcpl = hdf5.own((hdf5.H5Dget_create_plist)(dataset));
    let dcpl = dcpl.ok_or_else(|| hdf5.failure("cannot describe the dataset"))?;
    let row_bytes = out.len() / rows.len();
    let mut region = selection.clone();
    // The chunks of a virtual dataset's sources are not known here, so it gets no boxes.
    if hdf5.is_virtual(dcpl.id) {
        for (rows, out) in rows.chunks(BATCH_ROWS).zip(out.chunks(BATCH_ROWS * row_bytes)) {
            region.per_axis[0] = AxisSelection::union(rows.iter().map(|&row| row..row + 1))?;
            hdf5.read_selection(dataset, datatype, &region, out)?;
        }
        return Ok(());
    }
    let columns = selection.shape.get(1).copied().unwrap_or(1);
    let column_bytes = row_bytes / columns;
    let has_filters = (hdf5.H5Pget_nfilters)(dcpl.id) > 0;
    let (chunk_rows, chunk_columns) = match hdf5.chunk_shape(dcpl.id).filter(|_| has_filters) {
        Some(chunk) => (chunk[0], chunk.get(1).copied().unwrap_or(1)),
        None => (GAP_BYTES.div_ceil(row_bytes), columns),
    };

    while let Some(&first) = rows.first() {
        let joins = |pair: &&[usize]| match pair[1] / chunk_rows - pair[0] / chunk_rows {
            0 => true,
            1 => pair[1] - first < BOX_BYTES / row_bytes,
            _ => false,
        };
        let picked;
        (picked, rows) = rows.split_at(1 + rows.windows(2).take_while(joins).count());
        let height = picked[picked.len() - 1] + 1 - first;
        region.per_axis[0] = AxisSelection::run(first, height);
        let mut out = out.split_off(picked.len() * row_bytes).expect("`out` holds every row");

        // Tall, narrow chunks are read a few at a time, which bounds the memory.
        let has_gaps = height > picked.len();
        let fitting = if has_gaps { 2 * BOX_BYTES / height / column_bytes } else { columns };
        let step = fitting.max(1).next_multiple_of(chunk_columns);
        for start in (0..columns).step_by(step) {
            let width = step.min(columns - start);
            if let Some(axis) = region.per_axis.get_mut(1) {
                *axis = AxisSelection::run(start, width);
            }
            if !has_gaps {
                hdf5.read_selection(dataset, datatype, &region, out.part(0..out.len()))?;
                continue;
            }
            let bytes = width * column_bytes;
            let mut all = Scratch::new(height.saturating_mul(bytes))?;
            all.fill(0);
            hdf5.read_selection(dataset, datatype, &region, (&mut all[..]).into())?;
            for (at, row) in picked.iter().enumerate() {
                let values = &all[(row - first) * bytes..][..bytes];
                out.write(at * row_bytes + start * column_bytes, values);
            }
        }
    }
    Ok(())
}
