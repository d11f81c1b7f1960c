/* Writes a row to each of 1000 open datasets, four times over. Prints how often the route asked HDF5
 * to describe a dataset, and how often to describe a selection.
 * Usage: route_many FILE ROWS_PER_CHUNK */

#include <deltarice.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { CHANNELS = 1000 };
static int descriptions, selections;

static hid_t counted_creation_list(hid_t set)
{
    descriptions++;
    return H5Dget_create_plist(set);
}

static H5S_sel_type counted_selection_type(hid_t space)
{
    selections++;
    return H5Sget_select_type(space);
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
        else if (strcmp(table[at].name, "H5Sget_select_type") == 0)
            table[at].address = (const void *)(uintptr_t)counted_selection_type;

    const hsize_t shape[] = {4, 200}, row[] = {1, 200}, chunk[] = {atoi(argv[argc - 1]), 200};
    const hid_t file = H5Fcreate(argv[1], H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
    const hid_t space = H5Screate_simple(2, shape, NULL), memory = H5Screate_simple(2, row, NULL);
    const hid_t dcpl = H5Pcreate(H5P_DATASET_CREATE), type = H5T_NATIVE_SHORT;
    if (H5Pset_chunk(dcpl, 2, chunk) < 0 || deltarice_set_filter(dcpl, NULL, 0) != DELTARICE_OK)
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
    printf("%d %d\n", descriptions, selections);
    return 0;
}
