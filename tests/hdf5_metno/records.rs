//! Appending records whose layout in memory is not the dataset's.

use deltarice::{Appender, DatasetBuilderExt};
use hdf5_metno::{Dataset, File, H5Type, Result};
use ndarray::{Array1, s};

use super::{Padded, path};

#[derive(H5Type, Clone, Copy)]
#[repr(C, packed)]
struct Packed {
    channel: u8,
    time: f64,
}

#[derive(H5Type, Clone, Copy)]
#[repr(C)]
struct Reordered {
    time: f64,
    channel: u8,
}

#[derive(H5Type, Clone, Copy, PartialEq, Debug)]
#[repr(C)]
struct Event {
    is_good: bool,
    hits: [Padded; 2],
    samples: [i16; 3],
}

fn table<T: H5Type>(file: &File, is_packed: bool) -> Result<Dataset> {
    let builder = file.new_dataset::<T>().packed(is_packed).shape(0..).chunk(2);
    builder.deltarice_adaptive().create(None)
}

fn append<T: H5Type + Copy>(dataset: &Dataset, record: T) -> deltarice::Result<()> {
    let mut appender = Appender::<T>::new(dataset)?;
    appender.append(&[record])?;
    appender.close()
}

#[test]
fn fields_are_matched_by_name() -> Result<()> {
    let file = File::create(path("layouts"))?;
    for is_packed in [false, true] {
        let hits = table::<Packed>(&file, is_packed)?;
        append(&hits, Packed { channel: 1, time: 0.5 })?;
        append(&hits, Padded { channel: 2, time: 1.0 })?;
        append(&hits, Reordered { channel: 3, time: 1.5 })?;
        let hit = |channel| Padded { channel, time: f64::from(channel) / 2.0 };
        assert_eq!(hits.read_raw::<Padded>()?, [1, 2, 3].map(hit));

        let events = Array1::from_shape_fn(9, |at| Event {
            is_good: at % 4 == 0,
            hits: [hit(at as u8), hit(100 + at as u8)],
            samples: [1, -2, at as i16],
        });
        let dataset = table::<Event>(&file, is_packed)?;
        let mut appender = Appender::<Event>::new(&dataset)?;
        appender.append(events.slice(s![..;2]))?;
        appender.close()?;
        assert_eq!(dataset.read_1d::<Event>()?, events.slice(s![..;2]));
        assert!(format!("{appender:?}").contains("is_open: false"));
    }
    Ok(())
}

#[test]
fn other_fields_are_refused() -> Result<()> {
    #[derive(H5Type, Clone, Copy)]
    #[repr(C)]
    struct Hit<C: H5Type, T: H5Type> {
        channel: C,
        time: T,
    }

    #[derive(H5Type, Clone, Copy)]
    #[repr(C)]
    struct Fewer {
        time: f64,
    }

    #[derive(H5Type, Clone, Copy)]
    #[repr(C)]
    struct Renamed {
        detector: u8,
        time: f64,
    }

    let hits = table::<Padded>(&File::create(path("refused"))?, true)?;
    for outcome in [
        append(&hits, Hit { channel: 1_u8, time: 2_i64 }),
        append(&hits, Hit { channel: 1_u16, time: 2.0 }),
        append(&hits, Fewer { time: 2.0 }),
        append(&hits, Renamed { detector: 1, time: 2.0 }),
    ] {
        assert!(outcome.unwrap_err().to_string().contains("must have the dataset's type"));
    }
    Ok(())
}

#[test]
fn padding_is_stored_as_zeros() -> Result<()> {
    let hits = table::<Padded>(&File::create(path("padding"))?, false)?;
    let mut memory = [u64::from_ne_bytes([7; 8]), 0];
    // SAFETY: the array has the struct's size and alignment, and any bits are its fields' values.
    let record = unsafe { std::slice::from_raw_parts(memory.as_ptr().cast::<Padded>(), 1) };
    Appender::<Padded>::new(&hits)?.append(record)?;
    let (datatype, out) = (hits.dtype()?, memory.as_mut_ptr().cast());
    let _lock = hdf5_sys::LOCK.lock();
    // SAFETY: the dataset is one record, which has the size of the array.
    assert!(unsafe { hdf5_sys::h5d::H5Dread(hits.id(), datatype.id(), 0, 0, 0, out) } >= 0);
    assert_eq!(memory[0].to_ne_bytes(), [7, 0, 0, 0, 0, 0, 0, 0]);
    Ok(())
}
