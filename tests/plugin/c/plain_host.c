/* A program that knows the filter only by its number. It closes HDF5 between two rounds, and leaves
 * its last chunk for HDF5 to flush at exit. Usage: plain_host FILE M */

#include <hdf5.h>
#include <stdlib.h>
#include <string.h>

#ifdef ORIGINAL_HEADER
#include "deltaRice.h"
#endif

static short written[128][8192], read_back[128][8192];

int main(int argc, char **argv)
{
    const hsize_t shape[] = {128, 8192};
    const unsigned m = (unsigned)atoi(argv[argc - 1]);
    for (int at = 0; at < 128 * 8192; at++)
        written[at / 8192][at % 8192] = (short)(at % 13);

    for (int round = 0; round < 2; round++) {
        H5close();
#ifdef ORIGINAL_HEADER
        if (deltarice_register_h5filter() < 0)
            return 1;
#elif defined(OLD_BINARY)
        extern int deltarice_register_h5filter(void);
        if (deltarice_register_h5filter() < 0)
            return 1;
#endif
        hid_t dcpl = H5Pcreate(H5P_DATASET_CREATE), dapl = H5Pcreate(H5P_DATASET_ACCESS);
        H5Pset_chunk(dcpl, 2, shape);
        H5Pset_filter(dcpl, 32025, H5Z_FLAG_MANDATORY, 1, &m);
        H5Pset_chunk_cache(dapl, 101, round * 2 * sizeof written, 1);
        hid_t file = H5Fcreate(argv[1], H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
        hid_t space = H5Screate_simple(2, shape, NULL);
        hid_t set = H5Dcreate2(file, "x", H5T_NATIVE_SHORT, space, H5P_DEFAULT, dcpl, dapl);
        if (set < 0)
            return 2;
        if (H5Dwrite(set, H5T_NATIVE_SHORT, H5S_ALL, H5S_ALL, H5P_DEFAULT, written) < 0 ||
            H5Dread(set, H5T_NATIVE_SHORT, H5S_ALL, H5S_ALL, H5P_DEFAULT, read_back) < 0 ||
            memcmp(written, read_back, sizeof written) != 0)
            return 3;
    }
    return 0;
}
