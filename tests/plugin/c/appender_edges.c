/* An appender's refusals and conversions, and what it does when it outlives something.
 * Usage: appender_edges FILE. */

#include <deltarice.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(holds) ((holds) ? (void)0 : (printf("line %d: %s\n", __LINE__, deltarice_last_error()), exit(1)))
#define REFUSED(call, cause) CHECK((call) < 0 && strstr(deltarice_last_error(), cause))
enum { THREADS = 4, EVENTS = 500 };

static const short rows[3][2] = {{1, -2}, {3, -4}, {5, -6}};
static deltarice_appender *closed_at_exit;

static hid_t create(hid_t file, const char *name, hsize_t limit)
{
    hid_t dcpl = H5Pcreate(H5P_DATASET_CREATE);
    hid_t space = H5Screate_simple(2, (hsize_t[]){0, 2}, (hsize_t[]){limit, 2});
    CHECK(H5Pset_chunk(dcpl, 2, (hsize_t[]){4, 2}) >= 0 && deltarice_set_adaptive(dcpl) == 0);
    return H5Dcreate2(file, name, H5T_STD_I32BE, space, H5P_DEFAULT, dcpl, H5P_DEFAULT);
}

static deltarice_appender *with_three_rows(hid_t set)
{
    deltarice_appender *appender;
    CHECK(deltarice_appender_open(set, H5T_NATIVE_SHORT, &appender) == 0);
    CHECK(deltarice_appender_append(appender, rows, sizeof rows) == 0);
    return appender;
}

static void expect_repeats(hid_t set, int repeats)
{
    static short found[EVENTS + 1][3][2];
    CHECK(H5Sget_simple_extent_npoints(H5Dget_space(set)) == 6 * repeats);
    CHECK(H5Dread(set, H5T_NATIVE_SHORT, H5S_ALL, H5S_ALL, H5P_DEFAULT, found) >= 0);
    for (int at = 0; at < repeats; at++)
        CHECK(memcmp(found[at], rows, sizeof rows) == 0);
}

static void *acquire(void *appender)
{
    for (int event = 0; event < EVENTS; event++) {
        CHECK(deltarice_appender_append(appender, rows, sizeof rows) == 0);
        CHECK(event % 50 || deltarice_appender_flush(appender, NULL) == 0);
    }
    CHECK(deltarice_appender_close(appender) == 0);
    return NULL;
}

static void on_threads(hid_t file)
{
    hbool_t is_safe = 0;
    pthread_t threads[THREADS];
    hid_t sets[THREADS];
    H5is_library_threadsafe(&is_safe);
    for (int at = 0; at < THREADS; at++) {
        sets[at] = create(file, (char[]){'a' + at, 0}, H5S_UNLIMITED);
        CHECK(pthread_create(&threads[at], NULL, acquire, with_three_rows(sets[at])) == 0);
        if (!is_safe)
            pthread_join(threads[at], NULL);
    }
    for (int at = 0; at < THREADS; at++) {
        if (is_safe)
            pthread_join(threads[at], NULL);
        expect_repeats(sets[at], EVENTS + 1);
    }
}

static void close_at_exit(void) { CHECK(deltarice_appender_close(closed_at_exit) == 0); }

int main(int argc, char **argv)
{
    CHECK(argc == 2);
    hid_t file = H5Fcreate(argv[1], H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT), set = create(file, "x", 8);
    deltarice_appender *appender;
    REFUSED(deltarice_appender_open(file, H5T_NATIVE_SHORT, &appender), "an open dataset");
    REFUSED(deltarice_appender_open(set, H5T_NATIVE_UINT, &appender), "/x: the rows must have");
    REFUSED(deltarice_appender_open(set, H5T_NATIVE_FLOAT, &appender), "the rows must have");
    REFUSED(deltarice_appender_open(set, -1, &appender), "the rows must have");
    REFUSED(deltarice_appender_append(appender, rows, 4), "NULL");
    CHECK(deltarice_appender_close(NULL) == 0);

    /* It keeps the dataset and its file open. A forked child stores nothing, and says nothing. */
    appender = with_three_rows(set);
    REFUSED(deltarice_appender_append(appender, rows, 6), "6 bytes are not whole rows of 4");
    CHECK(deltarice_appender_append(appender, rows, sizeof rows) == 0);
    REFUSED(deltarice_appender_append(appender, rows, sizeof rows), "cannot grow past 8 rows");
    if (fork() == 0) {
        REFUSED(deltarice_appender_append(appender, rows, 0), "the process that opened it");
        REFUSED(deltarice_appender_flush(appender, NULL), "the process that opened it");
        CHECK(deltarice_appender_close(appender) == 0);
        _exit(0);
    }
    int status;
    CHECK(wait(&status) > 0 && status == 0);
    CHECK(H5Dclose(set) >= 0 && H5Fclose(file) >= 0 && deltarice_appender_close(appender) == 0);
    CHECK(H5Fget_obj_count(H5F_OBJ_ALL, H5F_OBJ_FILE | H5F_OBJ_DATASET) == 0);
    file = H5Fopen(argv[1], H5F_ACC_RDWR, H5P_DEFAULT);
    expect_repeats(H5Dopen2(file, "x", H5P_DEFAULT), 2);
    on_threads(file);

    /* After H5close, its identifiers come to mean other things. */
    CHECK(H5close() >= 0);
    file = H5Fcreate(argv[1], H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
    appender = with_three_rows(create(file, "old", H5S_UNLIMITED));
    CHECK(H5close() >= 0 && H5open() >= 0 && atexit(close_at_exit) == 0);
    file = H5Fcreate(argv[1], H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
    closed_at_exit = with_three_rows(create(file, "new", H5S_UNLIMITED));
#if H5_VERSION_GE(1, 14, 0)
    REFUSED(deltarice_appender_append(appender, rows, sizeof rows), "HDF5 has shut down");
#else
    REFUSED(deltarice_appender_close(appender), "/old: the file was closed before its appender, and 3 rows");
#endif
    CHECK(deltarice_appender_close(appender) == 0);
    return 0;
}
