//! Which conversions are accepted, and that safe code gets only valid values.

use std::alloc::{GlobalAlloc, Layout, System};
use std::fmt::Debug;

use deltarice::{DatasetBuilderExt, DatasetExt};
use hdf5_metno::dataset::FillTime;
use hdf5_metno::types::{FixedAscii, FixedUnicode};
use hdf5_metno::{Dataset, File, H5Type, Result};
use ndarray::{Array1, Ix0, Ix1, s};

use super::path;

/// Fills new memory, so that a byte that a read leaves unwritten always shows.
struct Dirty;

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Dirty {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is the system's, and only the new block is written.
        unsafe {
            let block = System.alloc(layout);
            if !block.is_null() {
                block.write_bytes(0xAB, layout.size());
            }
            block
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block is the system's.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Dirty = Dirty;

#[derive(H5Type, Clone, Copy, PartialEq, Debug)]
#[repr(u8)]
enum Old {
    Physics = 0,
    Pulser = 1,
}

#[derive(H5Type, Clone, Copy, PartialEq, Debug)]
#[repr(i16)]
enum New {
    Physics = 5,
    Pulser = -2,
    Veto = 1,
}

#[derive(H5Type, Clone, Copy, PartialEq, Debug)]
#[repr(C)]
struct Tagged<T: H5Type> {
    time: u32,
    tag: T,
}

#[derive(H5Type, Clone, Copy, PartialEq, Debug)]
#[repr(C)]
struct Untagged {
    time: u32,
}

fn tagged<T: H5Type>(tag: T) -> Tagged<T> {
    Tagged { time: 9, tag }
}

fn filled<T: H5Type + Copy>(file: &File, name: Option<&str>, value: T) -> Result<Dataset> {
    let values = [value; 8];
    file.new_dataset_builder().with_data(&values).chunk(4).deltarice_adaptive().create(name)
}

/// The last element, by each reading method. `fast_read_into` is last, and starts from `before`.
fn last<T: H5Type + Copy + PartialEq>(dataset: &Dataset, before: T) -> [Result<T, String>; 4] {
    let mut array = Array1::from_elem(8, before);
    let into = dataset.fast_read_into(array.view_mut(), ..);
    assert!(into.is_ok() || array.iter().all(|&value| value == before));
    [
        dataset.fast_read::<T, Ix1>().map(|values| values[7]),
        dataset.fast_read_slice::<T, _, Ix0>(s![7]).map(|value| value[()]),
        dataset.fast_read_rows::<T, Ix1>(&[1, 5, 7]).map(|values| values[2]),
        into.map(|()| array[7]),
    ]
    .map(|outcome| outcome.map_err(|error| error.to_string()))
}

fn compare<S, T>(file: &File, stored: S, given: T) -> Result<()>
where
    S: H5Type + Copy + PartialEq + Debug,
    T: H5Type + Copy + PartialEq + Debug,
{
    let [ours, theirs] = [filled(file, None, stored)?, filled(file, None, stored)?];
    let mut expected = [given; 8];
    let expected = theirs.as_reader().read_into_raw(&mut expected).ok().map(|_| expected[7]);
    for outcome in last(&ours, given) {
        assert_eq!(outcome.ok(), expected, "{stored:?} read as {given:?}");
    }
    let outcomes = [ours.fast_write(&[given; 8]).is_ok(), theirs.write(&[given; 8]).is_ok()];
    assert_eq!(outcomes[0], outcomes[1], "{given:?} written over {stored:?}");
    assert_eq!(ours.read_raw::<S>()?, theirs.read_raw::<S>()?);
    Ok(())
}

#[test]
fn conversions_are_those_of_hdf5_metno() -> Result<()> {
    let file = File::create(path("conversions"))?;
    macro_rules! every_pair {
        ($($value:expr),*) => { every_pair!(@each [$($value),*] $($value),*) };
        (@each $all:tt $($stored:expr),*) => { $(every_pair!(@one $stored, $all);)* };
        (@one $stored:expr, [$($given:expr),*]) => { $(compare(&file, $stored, $given)?;)* };
    }
    every_pair!(-300_i16, 2.5_f32, true, Old::Pulser, New::Pulser);
    every_pair!(tagged(Old::Pulser), tagged(New::Pulser));
    every_pair!([Old::Pulser; 2], [New::Pulser; 2]);
    compare(&file, Old::Physics, New::Physics)?;

    let scalar = file.new_dataset::<New>().create(None)?;
    scalar.write_scalar(&New::Veto)?;
    assert!(scalar.fast_read::<Old, Ix0>().unwrap_err().to_string().contains("member: Veto"));
    assert_eq!(scalar.fast_read::<i32, Ix0>()?[()], 1);
    Ok(())
}

#[test]
fn what_the_file_does_not_define_is_zero_or_unchanged() -> Result<()> {
    let name = path("undefined");
    let file = File::create(&name)?;
    let never = || file.new_dataset::<i16>().shape(8).fill_time(FillTime::Never);
    never().create("contiguous")?;
    never().chunk(4).deltarice_adaptive().create("unwritten")?;
    never().chunk(4).deltarice_adaptive().create("half")?.write_slice(&[1_i16; 4], ..4)?;
    let mapped = file.new_dataset::<i16>().shape(8);
    mapped.virtual_map(".", "half", 8, .., 8, ..).create("virtual")?;
    filled(&file, Some("untagged"), Untagged { time: 9 })?;

    let check = |file: File| -> Result<()> {
        for name in ["contiguous", "unwritten", "half"] {
            assert_eq!(last(&file.dataset(name)?, 3_i16), [0, 0, 0, 3].map(Ok), "{name}");
        }
        assert_eq!(last(&file.dataset("virtual")?, 0_i16), [0; 4].map(Ok));
        let untagged = file.dataset("untagged")?;
        assert_eq!(last(&untagged, tagged(true)), [false, false, false, true].map(tagged).map(Ok));
        // This enum has no zero.
        let [new @ .., into] = last(&untagged, tagged(New::Veto));
        assert!(new.iter().all(Result::is_err), "{new:?}");
        assert_eq!(into, Ok(tagged(New::Veto)));
        Ok(())
    };
    check(file)?;
    check(File::open(&name)?)
}

/// Stores `valid`, except that the last element has the bytes of `invalid`.
fn refuses<T, B>(valid: T, invalid: B, cause: &str) -> Result<()>
where
    T: H5Type + Copy + PartialEq + Debug,
{
    assert_eq!(size_of::<T>(), size_of::<B>());
    let name = path("invalid");
    let dataset = filled(&File::create(&name)?, Some("x"), valid)?;
    let (datatype, in_array) = (dataset.dtype()?, hdf5_metno::Dataspace::try_new(1)?);
    let in_file = dataset.space()?.select(7..8)?;
    let [set, kind, from, to] = [dataset.id(), datatype.id(), in_array.id(), in_file.id()];
    let lock = hdf5_sys::LOCK.lock();
    // SAFETY: `invalid` has the size of one element.
    let status =
        unsafe { hdf5_sys::h5d::H5Dwrite(set, kind, from, to, 0, (&raw const invalid).cast()) };
    assert!(status >= 0);
    drop(lock);

    let check = |dataset: Dataset| -> Result<()> {
        for outcome in last(&dataset, valid) {
            let error = outcome.expect_err("an invalid value was read");
            assert!(error.contains(cause), "{error}");
        }
        assert_eq!(dataset.fast_read_rows::<T, Ix1>(&[4, 6])?.to_vec(), [valid; 2]);
        Ok(())
    };
    // HDF5 reads a writable file, and the direct route a read-only one.
    check(dataset)?;
    check(File::open(&name)?.dataset("x")?)
}

#[test]
fn invalid_values_are_refused() -> Result<()> {
    let ascii = FixedAscii::<2>::from_ascii("ok").unwrap();
    let unicode: FixedUnicode<2> = "µ".parse().unwrap();
    refuses(true, 2_u8, "/x: 0x2 is not a value")?;
    refuses(Old::Pulser, 2_u8, "0x2 is not a value")?;
    refuses(New::Pulser, 0_i16, "0x0 is not a value")?;
    refuses([true; 3], [1_u8, 0, 255], "0xff is not a value")?;
    refuses(tagged([New::Pulser; 2]), tagged([1_i16, 2]), "/x: field tag: 0x2")?;
    refuses([tagged(true); 2], [tagged(1_u8), tagged(3)], "field tag: 0x3")?;
    refuses(ascii, [b'a', 0xFF], "not valid UTF-8")?;
    refuses([unicode; 2], [b'a', 0xC2, 0xB5, b'a'], "not valid UTF-8")?;

    let long = filled(&File::create(path("cut"))?, None, "aµ".parse::<FixedUnicode<3>>().unwrap())?;
    assert!(last(&long, unicode).iter().all(Result::is_err));
    Ok(())
}
