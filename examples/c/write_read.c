/* Writes waveforms through the filter and reads them back.
 *
 *     h5cc -Iinclude examples/c/write_read.c -Ltarget/release -ldeltarice -o write_read
 *     LD_LIBRARY_PATH=target/release ./write_read waveforms.h5 */

#include <deltarice.h>
#include <stdio.h>
#include <string.h>

enum { WAVEFORMS = 100, SAMPLES = 7000 };
static int16_t written[WAVEFORMS][SAMPLES], read_back[WAVEFORMS][SAMPLES];

int main(int argc, char **argv)
{
    const char *path = argc > 1 ? argv[1] : "waveforms.h5";
    for (int row = 0; row < WAVEFORMS; row++)
        for (int at = 0; at < SAMPLES; at++)
            written[row][at] = (int16_t)(100 * row + at * at % 11 + (at > 3000 ? 900 : 0));

    const hsize_t shape[] = {WAVEFORMS, SAMPLES}, chunk[] = {80, SAMPLES};
    const unsigned options[] = {8}; /* m; the filter chooses l */
    hid_t dcpl = H5Pcreate(H5P_DATASET_CREATE);
    H5Pset_chunk(dcpl, 2, chunk);
    if (deltarice_set_filter(dcpl, options, 1) != DELTARICE_OK) {
        fprintf(stderr, "%s\n", deltarice_last_error());
        return 1;
    }
    H5Pset_fletcher32(dcpl); /* the classic format has no checksum of its own */

    hid_t file = H5Fcreate(path, H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
    hid_t space = H5Screate_simple(2, shape, NULL);
    hid_t set = H5Dcreate2(file, "waveforms", H5T_STD_I16LE, space, H5P_DEFAULT, dcpl, H5P_DEFAULT);
    /* Chunks may be encoded as late as the close, so check that too. */
    if (H5Dwrite(set, H5T_NATIVE_INT16, H5S_ALL, H5S_ALL, H5P_DEFAULT, written) < 0 ||
        H5Dclose(set) < 0)
        return 1;

    set = H5Dopen2(file, "waveforms", H5P_DEFAULT);
    if (H5Dread(set, H5T_NATIVE_INT16, H5S_ALL, H5S_ALL, H5P_DEFAULT, read_back) < 0 ||
        memcmp(written, read_back, sizeof written) != 0)
        return 1;
    printf("identical, at %.1f%% of the size\n", 100.0 * H5Dget_storage_size(set) / sizeof written);

    H5Dclose(set);
    H5Sclose(space);
    H5Pclose(dcpl);
    return H5Fclose(file) < 0;
}
