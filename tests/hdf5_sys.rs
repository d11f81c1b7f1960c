//! A Rust program that links HDF5 and uses the filter and the direct route.

use std::ptr::{null, null_mut};

use hdf5_sys::{h5, h5d, h5f, h5p, h5s, h5t};

#[test]
fn a_registered_filter_chooses_its_length_and_reads_back() {
    let path = format!("{}/hdf5_sys.h5\0", env!("CARGO_TARGET_TMPDIR"));
    let written: Vec<i16> = (0..64 * 4000).map(|index| (index % 13) as i16).collect();
    let mut read = vec![0; written.len()];
    let shape = [64, 4000];
    let default = h5p::H5P_DEFAULT;
    let all = h5s::H5S_ALL;
    let id = deltarice::FILTER_ID.into();
    let mut stored = [0; 16];
    let mut count = 16;

    deltarice::register_hdf5().unwrap();
    // SAFETY: plain HDF5 calls from one thread, with buffers of the sizes that they are told.
    let size = unsafe {
        let dcpl = h5p::H5Pcreate(*h5p::H5P_CLS_DATASET_CREATE);
        h5p::H5Pset_chunk(dcpl, 2, shape.as_ptr());
        h5p::H5Pset_filter(dcpl, id, 0, 0, null());
        let file = h5f::H5Fcreate(path.as_ptr().cast(), h5f::H5F_ACC_TRUNC, default, default);
        let space = h5s::H5Screate_simple(2, shape.as_ptr(), null());
        let int16 = *h5t::H5T_NATIVE_INT16;
        let set = h5d::H5Dcreate2(file, c"x".as_ptr(), int16, space, default, dcpl, default);
        assert!(h5d::H5Dwrite(set, int16, all, all, default, written.as_ptr().cast()) >= 0);
        assert!(h5d::H5Dclose(set) >= 0);

        let set = h5d::H5Dopen2(file, c"x".as_ptr(), default);
        assert!(h5d::H5Dread(set, int16, all, all, default, read.as_mut_ptr().cast()) >= 0);
        let dcpl = h5d::H5Dget_create_plist(set);
        let values = stored.as_mut_ptr();
        h5p::H5Pget_filter_by_id2(
            dcpl,
            id,
            null_mut(),
            &mut count,
            values,
            0,
            null_mut(),
            null_mut(),
        );
        let size = h5d::H5Dget_storage_size(set);

        let reversed: Vec<i16> = written.iter().rev().copied().collect();
        deltarice::write_hdf5(set, int16, all, all, default, bytemuck::cast_slice(&reversed))
            .unwrap();
        let mut floats = vec![0_f32; written.len()];
        let read_floats =
            |room| deltarice::read_hdf5(set, *h5t::H5T_NATIVE_FLOAT, all, all, default, room);
        let mut short = vec![0; 4 * written.len() - 1];
        assert_eq!(read_floats(&mut short).unwrap_err().kind(), deltarice::ErrorKind::Capacity);
        read_floats(bytemuck::cast_slice_mut(&mut floats)).unwrap();
        assert!(floats.iter().zip(&reversed).all(|(&float, &sample)| float == f32::from(sample)));
        h5::H5close();
        size
    };
    assert!(read == written);
    assert_eq!(stored[..count], [8, 4000]);
    assert!(size < written.len() as u64);
}
