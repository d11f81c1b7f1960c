/* Prints how many chunks of an appender went through HDF5's pipeline. Usage: appender_route FILE */

#include <deltarice.h>
#include <stdio.h>
#include <stdlib.h>

#define CHECK(holds) ((holds) ? (void)0 : (printf("line %d: %s\n", __LINE__, deltarice_last_error()), exit(1)))

const void *H5PLget_plugin_info(void);
static int filtered;

static size_t counting(unsigned flags, size_t count, const unsigned options[], size_t bytes,
                       size_t *capacity, void **buffer)
{
    const H5Z_class2_t *ours = H5PLget_plugin_info();
    filtered++;
    return ours->filter(flags, count, options, bytes, capacity, buffer);
}

int main(int argc, char **argv)
{
    static short row[1000];
    CHECK(argc == 2);
    hid_t file = H5Fcreate(argv[1], H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
    hid_t space = H5Screate_simple(2, (hsize_t[]){0, 1000}, (hsize_t[]){H5S_UNLIMITED, 1000});
    for (unsigned m = 0; m <= 8; m += 8) {
        hid_t dcpl = H5Pcreate(H5P_DATASET_CREATE);
        CHECK(H5Pset_chunk(dcpl, 2, (hsize_t[]){3, 1000}) >= 0 && deltarice_set_filter(dcpl, &m, 1) == 0);
        hid_t set = H5Dcreate2(file, m ? "a" : "b", H5T_NATIVE_SHORT, space, H5P_DEFAULT, dcpl, H5P_DEFAULT);
        deltarice_appender *appender;
        CHECK(deltarice_appender_open(set, H5T_NATIVE_SHORT, &appender) == 0);

        /* Only now, since opening may register the filter itself. */
        H5Z_class2_t watched = *(const H5Z_class2_t *)H5PLget_plugin_info();
        watched.filter = counting;
        CHECK(H5Zregister(&watched) >= 0);
        for (int event = 0; event < 100; event++)
            CHECK(deltarice_appender_append(appender, row, sizeof row) == 0);
        CHECK(deltarice_appender_close(appender) == 0 && H5Dclose(set) >= 0);
    }
    printf("%d\n", filtered);
    return H5Fclose(file) < 0;
}
