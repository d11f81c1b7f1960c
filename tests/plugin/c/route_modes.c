/* The direct route for a SWMR reader, and for a writer that has no chunk cache. It prints which
 * reads were handled. Usage: route_modes FILE */

#define _DEFAULT_SOURCE
#include <deltarice.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(holds) ((holds) ? (void)0 : (printf("line %d\n", __LINE__), exit(1)))
enum { ROWS = 3000, LENGTH = 2000, CHANGED = 2000 };
static short model[ROWS][LENGTH], found[ROWS][LENGTH];
static const hsize_t shape[] = {ROWS, LENGTH};
static const char *path;
static int is_handled;
static hid_t file, set;

static herr_t watched_read(hid_t id, hid_t type, hid_t memory, hid_t space, hid_t dxpl, void *data)
{
    is_handled = 0;
    return H5Dread(id, type, memory, space, dxpl, data);
}

static hid_t rows(hsize_t first, hsize_t count)
{
    const hid_t space = H5Screate_simple(2, shape, NULL);
    H5Sselect_hyperslab(space, H5S_SELECT_SET, (hsize_t[]){first, 0}, NULL, (hsize_t[]){count, LENGTH}, NULL);
    return space;
}

/* Checks a read against the model, and returns whether the route handled it. */
static int read_rows(hsize_t first, hsize_t count)
{
    deltarice_symbol table[DELTARICE_MAX_SYMBOLS_];
    const size_t symbols = deltarice_list_symbols_(table);
    for (size_t at = 0; at < symbols; at++)
        if (strcmp(table[at].name, "H5Dread") == 0)
            table[at].address = (const void *)(uintptr_t)watched_read;
    const hid_t space = rows(first, count);
    is_handled = 1;
    memset(found[first], 7, count * sizeof *found);
    CHECK(deltarice_H5Dread_in(table, symbols, set, H5T_NATIVE_SHORT, space, space, H5P_DEFAULT, found) >= 0);
    CHECK(memcmp(found[first], model[first], count * sizeof *found) == 0);
    return is_handled;
}

/* Noise makes the row's chunk many times larger. */
static void change_model(hsize_t row)
{
    for (unsigned at = 0; at < LENGTH; at++)
        model[row][at] = (short)(at * at * 2654435761u >> 17);
}

static void change_row(hsize_t row)
{
    change_model(row);
    CHECK(H5Dwrite(set, H5T_NATIVE_SHORT, rows(row, 1), rows(row, 1), H5P_DEFAULT, model) >= 0);
}

static off_t file_size(void)
{
    struct stat status;
    CHECK(stat(path, &status) == 0);
    return status.st_size;
}

/* Each side passes the turn to the other, and waits to get it back. */
static void take_turns(const int *to, const int *from)
{
    char byte = 0;
    CHECK((!to || write(to[1], &byte, 1) == 1) && (!from || read(from[0], &byte, 1) == 1));
}

static void writer(const int *to, const int *from)
{
    const hid_t fapl = H5Pcreate(H5P_FILE_ACCESS), dcpl = H5Pcreate(H5P_DATASET_CREATE);
    const hid_t dapl = H5Pcreate(H5P_DATASET_ACCESS);
    const hid_t space = H5Screate_simple(2, shape, (hsize_t[]){H5S_UNLIMITED, LENGTH});
    H5Pset_libver_bounds(fapl, H5F_LIBVER_V110, H5F_LIBVER_LATEST);
    H5Pset_chunk(dcpl, 2, (hsize_t[]){1, LENGTH});
    CHECK(deltarice_set_filter(dcpl, (unsigned[]){8}, 1) == DELTARICE_OK);
    H5Pset_chunk_cache(dapl, 0, 0, H5D_CHUNK_CACHE_W0_DEFAULT);
    file = H5Fcreate(path, H5F_ACC_TRUNC, H5P_DEFAULT, fapl);
    set = H5Dcreate2(file, "x", H5T_NATIVE_SHORT, space, H5P_DEFAULT, dcpl, dapl);
    CHECK(H5Dwrite(set, H5T_NATIVE_SHORT, H5S_ALL, H5S_ALL, H5P_DEFAULT, model) >= 0);
    change_row(1);
    printf("no cache %d, ", read_rows(0, ROWS));

    /* Some versions of HDF5 now give the dataset a cache, where the changed row stays dirty. */
    CHECK(H5Fstart_swmr_write(file) >= 0);
    change_row(2);
    const off_t size = file_size();
    read_rows(0, 10);
    CHECK(file_size() == size && H5Dflush(set) >= 0 && fflush(stdout) == 0);

    take_turns(to, from);
    change_row(CHANGED);
    CHECK(H5Dflush(set) >= 0);
    take_turns(to, from);
    CHECK(H5Dclose(set) >= 0 && H5Fclose(file) >= 0);
}

static void reader(const int *to, const int *from)
{
    H5AC_cache_config_t tiny = {.version = H5AC__CURR_CACHE_CONFIG_VERSION};
    take_turns(NULL, from);
    change_model(1), change_model(2);
    file = H5Fopen(path, H5F_ACC_RDONLY | H5F_ACC_SWMR_READ, H5P_DEFAULT);
    CHECK(H5Fget_mdc_config(file, &tiny) >= 0);
    tiny.set_initial_size = 1, tiny.initial_size = tiny.min_size = tiny.max_size = 1024;
    CHECK(H5Fset_mdc_config(file, &tiny) >= 0);
    set = H5Dopen2(file, "x", H5P_DEFAULT);
    printf("live %d, ", read_rows(0, ROWS));

    /* HDF5 has the old, small chunk in its cache, but reads the index again and finds the large one. */
    CHECK(H5Dread(set, H5T_NATIVE_SHORT, rows(CHANGED, 1), rows(CHANGED, 1), H5P_DEFAULT, found) >= 0);
    take_turns(to, from);
    change_model(CHANGED);
    for (hsize_t row = 0; row < CHANGED; row += 100)
        read_rows(row, 1);
    printf("replaced %d, ", read_rows(CHANGED, 1));
    CHECK(H5Drefresh(set) >= 0);
    printf("refreshed %d\n", read_rows(0, ROWS));
    take_turns(to, NULL);
}

int main(int argc, char **argv)
{
    int to_reader[2], to_writer[2], status;
    path = argv[argc - 1];
    CHECK(pipe(to_reader) == 0 && pipe(to_writer) == 0);
    const pid_t child = fork();
    CHECK(deltarice_register_h5filter() == DELTARICE_OK);
    /* If one side fails, the other's wait then ends. */
    close(child ? to_reader[1] : to_writer[1]);
    if (!child) {
        writer(to_reader, to_writer);
        return 0;
    }
    reader(to_writer, to_reader);
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    return 0;
}
