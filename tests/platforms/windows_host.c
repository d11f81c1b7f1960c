/* Writes and reads through the plugin path, and closes HDF5, three times over. HDF5 then unloads its
 * plugins, under the filter's threads. h5py's wheel has no headers, so this declares what it uses. */

#include <stdint.h>
#include <string.h>
#include <windows.h>

typedef int64_t hid_t;
__declspec(dllimport) extern hid_t H5P_CLS_DATASET_CREATE_ID_g, H5T_NATIVE_SHORT_g;
int H5open(void), H5close(void), H5Dclose(hid_t);
hid_t H5Pcreate(hid_t), H5Screate_simple(int, const uint64_t *, const uint64_t *);
int H5Pset_chunk(hid_t, int, const uint64_t *);
int H5Pset_filter(hid_t, int, unsigned, size_t, const unsigned *);
hid_t H5Fcreate(const char *, unsigned, hid_t, hid_t);
hid_t H5Dcreate2(hid_t, const char *, hid_t, hid_t, hid_t, hid_t, hid_t);
int H5Dwrite(hid_t, hid_t, hid_t, hid_t, hid_t, const void *);
int H5Dread(hid_t, hid_t, hid_t, hid_t, hid_t, void *);

static short written[128 * 8192], read_back[128 * 8192];

int main(void)
{
    const uint64_t shape[] = {128, 8192};
    const unsigned m = 4, truncate = 2;
    for (int at = 0; at < 128 * 8192; at++)
        written[at] = (short)(at % 13);
    for (int round = 0; round < 3; round++) {
        H5open();
        hid_t dcpl = H5Pcreate(H5P_CLS_DATASET_CREATE_ID_g), type = H5T_NATIVE_SHORT_g;
        H5Pset_chunk(dcpl, 2, shape);
        H5Pset_filter(dcpl, 32025, 0, 1, &m);
        hid_t file = H5Fcreate("x.h5", truncate, 0, 0);
        hid_t set = H5Dcreate2(file, "x", type, H5Screate_simple(2, shape, NULL), 0, dcpl, 0);
        if (H5Dwrite(set, type, 0, 0, 0, written) < 0 || H5Dread(set, type, 0, 0, 0, read_back) < 0 ||
            memcmp(written, read_back, sizeof written) || H5Dclose(set) < 0)
            return 1;
        H5close();
        if (!GetModuleHandleA("deltarice.dll"))
            return 2;
    }
    return 0;
}
