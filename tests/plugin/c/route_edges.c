/* The direct route's errors, what it leaves to HDF5, and its atomicity. Usage: route_edges FILE */

#include <deltarice.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(holds) ((holds) ? (void)0 : (printf("line %d\n", __LINE__), exit(1)))
#define WHOLE(function, dxpl, buf) function(set, H5T_NATIVE_SHORT, H5S_ALL, H5S_ALL, dxpl, buf)
enum { ROWS = 400, LENGTH = 2000 };
static short values[3][ROWS][LENGTH];
static hid_t set, contiguous;
static int reports;

static herr_t count_report(hid_t stack, void *count)
{
    *(int *)count += H5Eget_num(stack) > 0;
    return 0;
}

static herr_t print_error(unsigned depth, const H5E_error2_t *error, void *unused)
{
    (void)depth, (void)unused;
    return puts(error->desc) < 0;
}

/* One thread uses HDF5's own functions, and the others ours. Each read must see one whole write. */
static void *write_and_read(void *number)
{
    short(*own)[LENGTH] = values[(size_t)number];
    for (int turn = 0; turn < 30; turn++) {
        for (int row = 0; row < ROWS; row++)
            own[row][0] = (short)(3 * turn + (size_t)number);
        CHECK(WHOLE((number ? deltarice_H5Dwrite : H5Dwrite), H5P_DEFAULT, own) >= 0);
        CHECK(WHOLE((number ? deltarice_H5Dread : H5Dread), H5P_DEFAULT, own) >= 0);
        for (int row = 0; row < ROWS; row++)
            CHECK(own[row][0] == own[0][0]);
    }
    return NULL;
}

int main(int argc, char **argv)
{
    const hsize_t shape[] = {ROWS, LENGTH}, chunk[] = {20, LENGTH}, chunk_offset[] = {40, 0}, points[] = {9, 1, 2, 0};
    const hid_t file = H5Fcreate(argv[argc - 1], H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
    const hid_t space = H5Screate_simple(2, shape, NULL), dcpl = H5Pcreate(H5P_DATASET_CREATE);
    const hid_t two = H5Screate_simple(1, points + 2, NULL), transform = H5Pcreate(H5P_DATASET_XFER);
    H5Eset_auto2(H5E_DEFAULT, count_report, &reports);

    /* Any dataset: contiguous, and then ours with no chunk written. */
    for (int is_ours = 0; is_ours < 2; is_ours++) {
        contiguous = set;
        set = H5Dcreate_anon(file, H5T_NATIVE_SHORT, space, dcpl, H5P_DEFAULT);
        values[0][9][1] = 5;
        CHECK(WHOLE(deltarice_H5Dread, H5P_DEFAULT, values[0]) >= 0 && values[0][9][1] == 0);
        values[0][9][1] = 5;
        CHECK(WHOLE(deltarice_H5Dwrite, H5P_DEFAULT, values[0]) >= 0);
        if (!is_ours)
            CHECK(H5Pset_chunk(dcpl, 2, chunk) >= 0 && deltarice_set_filter(dcpl, NULL, 0) == DELTARICE_OK);
    }
    H5Pset_data_transform(transform, "x+2");
    CHECK(WHOLE(deltarice_H5Dread, transform, values[1]) >= 0 && values[1][9][1] == 7);
    H5Sselect_elements(space, H5S_SELECT_SET, 2, points);
    CHECK(deltarice_H5Dread(set, H5T_NATIVE_SHORT, two, space, H5P_DEFAULT, values[1]) >= 0 && values[1][0][0] == 5);
    CHECK(reports == 0 && H5Eget_num(H5E_DEFAULT) == 0);

    /* Each mistake is reported once, by HDF5. */
    CHECK(deltarice_H5Dread(file, H5T_NATIVE_SHORT, H5S_ALL, H5S_ALL, H5P_DEFAULT, values[1]) < 0);
    CHECK(deltarice_H5Dread(set, -1, H5S_ALL, H5S_ALL, H5P_DEFAULT, values[1]) < 0);
    CHECK(deltarice_H5Dwrite(set, H5T_NATIVE_SHORT, two, H5S_ALL, H5P_DEFAULT, values[1]) < 0);
    CHECK(WHOLE(deltarice_H5Dread, H5P_DEFAULT, NULL) < 0 && WHOLE(deltarice_H5Dwrite, dcpl, values[1]) < 0);
    CHECK(reports == 5);

#ifdef H5_HAVE_THREADSAFE
    pthread_t threads[3];
    for (size_t at = 0; at < 3; at++)
        pthread_create(&threads[at], NULL, write_and_read, (void *)at);
    for (size_t at = 0; at < 3; at++)
        pthread_join(threads[at], NULL);
    puts("atomic");
#else
    write_and_read((void *)1);
#endif

    CHECK(H5Dwrite_chunk(set, H5P_DEFAULT, 0, chunk_offset, 5, "12345") >= 0);
    CHECK(WHOLE(deltarice_H5Dread, H5P_DEFAULT, values[1]) < 0 && reports == 6);
    H5Ewalk2(H5E_DEFAULT, H5E_WALK_UPWARD, print_error, NULL);

    /* That read was HDF5's, since the file is writable. This one is the route's. */
    CHECK(H5Olink(set, file, "x", H5P_DEFAULT, H5P_DEFAULT) >= 0);
    CHECK(H5Dclose(set) >= 0 && H5Dclose(contiguous) >= 0 && H5Fclose(file) >= 0);
    set = H5Dopen2(H5Fopen(argv[argc - 1], H5F_ACC_RDONLY, H5P_DEFAULT), "x", H5P_DEFAULT);
    CHECK(WHOLE(deltarice_H5Dread, H5P_DEFAULT, values[1]) < 0 && reports == 7);
    return H5Ewalk2(H5E_DEFAULT, H5E_WALK_UPWARD, print_error, NULL);
}
