/* Writes to 1000 open datasets in turn, and prints how often the route asked HDF5 to describe one.
 * Usage: route_many FILE */

#include <deltarice.h>
#include <stdio.h>
#include <string.h>

enum { CHANNELS = 1000 };
static int descriptions;

static hid_t counted_creation_list(hid_t set)
{
    descriptions++;
    return H5Dget_create_plist(set);
}

int main(int argc, char **argv)
{
    static hid_t channels[CHANNELS];
    static short waveform[200];
    deltarice_symbol table[DELTARICE_MAX_SYMBOLS_];
    const size_t count = deltarice_list_symbols_(table);
    for (size_t at = 0; at < count; at++)
        if (strcmp(table[at].name, "H5Dget_create_plist") == 0)
            table[at].address = (const void *)(uintptr_t)counted_creation_list;

    const hsize_t shape[] = {4, 200}, row[] = {1, 200};
    const hid_t file = H5Fcreate(argv[argc - 1], H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
    const hid_t space = H5Screate_simple(2, shape, NULL), memory = H5Screate_simple(2, row, NULL);
    const hid_t dcpl = H5Pcreate(H5P_DATASET_CREATE), type = H5T_NATIVE_SHORT;
    if (H5Pset_chunk(dcpl, 2, row) < 0 || deltarice_set_filter(dcpl, NULL, 0) != DELTARICE_OK)
        return 1;
    for (hsize_t start[] = {0, 0}; start[0] < shape[0]; start[0]++) {
        H5Sselect_hyperslab(space, H5S_SELECT_SET, start, NULL, row, NULL);
        for (int at = 0; at < CHANNELS; at++) {
            if (!start[0])
                channels[at] = H5Dcreate_anon(file, type, space, dcpl, H5P_DEFAULT);
            if (deltarice_H5Dwrite_in(table, count, channels[at], type, memory, space, 0, waveform) < 0)
                return 2;
        }
    }
    printf("%d\n", descriptions);
    return 0;
}
