//! A Rust program that links HDF5 and uses the filter and the direct route.

use std::ptr::{null, null_mut};

use bytemuck::{cast_slice, cast_slice_mut};
use deltarice::{ErrorKind, read_hdf5, register_hdf5, write_hdf5};
use hdf5_sys::h5p::H5P_DEFAULT as DEFAULT;
use hdf5_sys::h5s::H5S_ALL as ALL;
use hdf5_sys::{h5, h5d, h5f, h5p, h5s, h5t};

#[test]
fn the_direct_route_writes_and_reads_through_a_linked_hdf5() {
    let path = format!("{}/hdf5_sys.h5", env!("CARGO_TARGET_TMPDIR"));
    let c_path = std::ffi::CString::new(path.clone()).unwrap();
    let written: Vec<i16> = (0..64 * 4000).map(|index| (index % 13) as i16).collect();
    let (shape, chunk) = ([64, 4000], [32, 4000]);
    let id = deltarice::FILTER_ID.into();

    register_hdf5().unwrap();
    // SAFETY: plain HDF5 calls from one thread, with buffers of the sizes that they are told.
    unsafe {
        let (int16, float) = (*h5t::H5T_NATIVE_INT16, *h5t::H5T_NATIVE_FLOAT);
        let dcpl = h5p::H5Pcreate(*h5p::H5P_CLS_DATASET_CREATE);
        h5p::H5Pset_chunk(dcpl, 2, chunk.as_ptr());
        h5p::H5Pset_filter(dcpl, id, 0, 0, null());
        let file = h5f::H5Fcreate(c_path.as_ptr(), h5f::H5F_ACC_TRUNC, DEFAULT, DEFAULT);
        let space = h5s::H5Screate_simple(2, shape.as_ptr(), null());
        let set = h5d::H5Dcreate2(file, c"x".as_ptr(), int16, space, DEFAULT, dcpl, DEFAULT);
        write_hdf5(set, int16, ALL, ALL, DEFAULT, cast_slice(&written)).unwrap();
        // HDF5's own write would still have both chunks in its cache.
        let bytes = std::fs::metadata(&path).unwrap().len();
        assert!((100_000..written.len() as u64).contains(&bytes), "{bytes}");

        let (mut stored, mut count) = ([0; 16], 16);
        let (dcpl, values) = (h5d::H5Dget_create_plist(set), stored.as_mut_ptr());
        let none = null_mut();
        h5p::H5Pget_filter_by_id2(dcpl, id, none, &mut count, values, 0, null_mut(), none);
        assert_eq!(stored[..count], [8, 4000]);
        let mut read = vec![0; written.len()];
        assert!(h5d::H5Dread(set, int16, ALL, ALL, DEFAULT, read.as_mut_ptr().cast()) >= 0);
        assert!(read == written);

        // A list that is not the default may let HDF5 change its input, as this transform could.
        let list = h5p::H5Pcreate(*h5p::H5P_CLS_DATASET_XFER);
        h5p::H5Pset_data_transform(list, c"x+1".as_ptr());
        let lower: Vec<i16> = written.iter().map(|value| value - 1).collect();
        write_hdf5(set, int16, ALL, ALL, list, cast_slice(&lower)).unwrap();
        assert!(lower.iter().zip(&written).all(|(&lower, &value)| lower == value - 1));
        assert!(h5d::H5Dclose(set) >= 0 && h5f::H5Fclose(file) >= 0);

        // Only the direct route gets past damage in a waveform that is not selected.
        let mut content = std::fs::read(&path).unwrap();
        let end = content.len();
        content[end - 200..].fill(0);
        std::fs::write(&path, content).unwrap();
        let file = h5f::H5Fopen(c_path.as_ptr(), h5f::H5F_ACC_RDONLY, DEFAULT);
        let set = h5d::H5Dopen2(file, c"x".as_ptr(), DEFAULT);
        let mut floats = vec![0_f32; written.len()];
        let (start, count) = ([0, 0], [60, 4000]);
        let replace = h5s::H5S_seloper_t::H5S_SELECT_SET;
        h5s::H5Sselect_hyperslab(space, replace, start.as_ptr(), null(), count.as_ptr(), null());
        read_hdf5(set, float, space, space, DEFAULT, cast_slice_mut(&mut floats)).unwrap();
        assert!(floats[..60 * 4000].iter().zip(&written).all(|(&a, &b)| a == f32::from(b)));

        let read_all = |array| read_hdf5(set, float, ALL, ALL, DEFAULT, array).unwrap_err();
        let mut short = vec![0; 4 * written.len() - 1];
        assert_eq!(read_all(&mut short).kind(), ErrorKind::Capacity);
        let damage = read_all(cast_slice_mut(&mut floats));
        assert!(damage.to_string().contains("/x: chunk at (32, 0): damaged"), "{damage}");
        h5::H5close();
    }
}
