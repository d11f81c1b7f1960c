/* What the direct route does to a file, on seeded scripts that mix it with HDF5's own functions,
 * flushes, resizes, reopening and chunks stored raw. An array in memory is the model.
 *
 * Each script runs in child processes: undisturbed, with each write to the file failing in turn, and
 * killed at seeded points. Last, a reader refreshes while another process changes the file.
 * Usage: route_effects FILE ROUNDS */

#define _GNU_SOURCE
#include <deltarice.h>
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(holds) ((holds) ? (void)0 : fail(__LINE__))
enum { ROWS = 48, LENGTH = 300, STEPS = 24, REPORTED = 7 };
enum { DIRECT_READS = 1, DIRECT_WRITES = 2, BOTH = 3 };
typedef short row_t[LENGTH];

/* What a child leaves for its parent. */
static struct {
    row_t model[ROWS], flushed[ROWS];
    char has_changed[ROWS]; /* whether the row's chunk was written since the last flush */
    hsize_t rows, flushed_rows;
    long writes, stores, handled_reads, recoveries;
} *shared;

static const char *path;
static int round_, routes, is_flushing, has_store_failed, is_left_to_hdf5;
static long fail_at, kill_at;
static hsize_t chunk[2];
static hid_t file, set, fapl;

static void fail(int line)
{
    printf("round %d, line %d, write %ld fails, killed at %ld\n", round_, line, fail_at, kill_at);
    fflush(stdout);
    _exit(1);
}

static hsize_t below(hsize_t limit) { return (hsize_t)rand() % limit; }

/* HDF5's default driver writes through one of the three functions below. */
static int is_refused(int descriptor)
{
    if (descriptor <= 2)
        return 0;
    shared->writes++;
    /* No file survives a kill in the middle of a flush. */
    if (kill_at && shared->writes >= kill_at && !is_flushing)
        raise(SIGKILL);
    errno = ENOSPC;
    return shared->writes == fail_at;
}

ssize_t write(int descriptor, const void *data, size_t bytes)
{
    return is_refused(descriptor) ? -1 : syscall(SYS_write, descriptor, data, bytes);
}

ssize_t pwrite(int descriptor, const void *data, size_t bytes, off_t at)
{
    return is_refused(descriptor) ? -1 : syscall(SYS_pwrite64, descriptor, data, bytes, at);
}

ssize_t pwrite64(int descriptor, const void *data, size_t bytes, off64_t at)
{
    return pwrite(descriptor, data, bytes, at);
}

static herr_t watched_store(hid_t id, hid_t dxpl, uint32_t mask, const hsize_t *chunk_offset, size_t bytes,
                            const void *data)
{
    hsize_t size = 0;
    CHECK(H5Dget_chunk_storage_size(id, chunk_offset, &size) < 0 || size == 0); /* only new chunks */
    shared->stores++;
    const herr_t status = H5Dwrite_chunk(id, dxpl, mask, chunk_offset, bytes, data);
    has_store_failed = status < 0;
    return status;
}

static herr_t watched_read(hid_t id, hid_t type, hid_t memory, hid_t space, hid_t dxpl, void *data)
{
    is_left_to_hdf5 = 1;
    return H5Dread(id, type, memory, space, dxpl, data);
}

/* Reads or writes `count` rows, by the direct route or by HDF5's own functions. */
static herr_t transfer(int is_write, int is_direct, hsize_t first, hsize_t count, row_t *rows)
{
    deltarice_symbol table[DELTARICE_MAX_SYMBOLS_];
    const size_t symbols = deltarice_list_symbols_(table);
    for (size_t at = 0; at < symbols; at++) {
        if (strcmp(table[at].name, "H5Dwrite_chunk") == 0)
            table[at].address = (const void *)(uintptr_t)watched_store;
        if (strcmp(table[at].name, "H5Dread") == 0)
            table[at].address = (const void *)(uintptr_t)watched_read;
    }
    const hsize_t start[] = {first, 0}, lengths[] = {count, LENGTH};
    const hid_t type = H5T_NATIVE_SHORT, memory = H5Screate_simple(2, lengths, NULL);
    const hid_t space = H5Dget_space(set);
    H5Sselect_hyperslab(space, H5S_SELECT_SET, start, NULL, lengths, NULL);
    if (!is_direct)
        return is_write ? H5Dwrite(set, type, memory, space, H5P_DEFAULT, rows)
                        : H5Dread(set, type, memory, space, H5P_DEFAULT, rows);
    if (is_write)
        return deltarice_H5Dwrite_in(table, symbols, set, type, memory, space, H5P_DEFAULT, rows);
    is_left_to_hdf5 = 0;
    const herr_t status = deltarice_H5Dread_in(table, symbols, set, type, memory, space, H5P_DEFAULT, rows);
    shared->handled_reads += !is_left_to_hdf5;
    return status;
}

/* An error that reaches the caller ends the script. */
static void must(hid_t status)
{
    if (status < 0)
        _exit(REPORTED);
}

static void start_hdf5(void)
{
    H5Eset_auto2(H5E_DEFAULT, NULL, NULL);
    CHECK(deltarice_register_h5filter() == DELTARICE_OK);
    fapl = H5Pcreate(H5P_FILE_ACCESS);
    const size_t caches[] = {0, 12000, 1 << 20};
    H5Pset_cache(fapl, 0, 521, caches[round_ % 3], 0.75);
    H5Pset_libver_bounds(fapl, round_ % 2 ? H5F_LIBVER_EARLIEST : H5F_LIBVER_V110, H5F_LIBVER_LATEST);
}

static void open_file(unsigned mode)
{
    must(file = H5Fopen(path, mode, fapl));
    must(set = H5Dopen2(file, "x", H5P_DEFAULT));
}

static void flush_file(int closes)
{
    is_flushing = 1;
    if (closes)
        must(H5Dclose(set));
    must(closes ? H5Fclose(file) : H5Fflush(file, H5F_SCOPE_LOCAL));
    memcpy(shared->flushed, shared->model, sizeof shared->model);
    memset(shared->has_changed, 0, ROWS);
    shared->flushed_rows = shared->rows;
    if (closes == 2)
        open_file(H5F_ACC_RDWR);
    is_flushing = 0;
}

static void change_model(hsize_t first, hsize_t count)
{
    const int noise = 1 << below(9);
    for (hsize_t row = first; row < first + count; row++) {
        memset(shared->has_changed + row / chunk[0] * chunk[0], 1, chunk[0]);
        for (int at = 0; at < LENGTH; at++)
            shared->model[row][at] = (short)(2000 + rand() % noise);
    }
}

static herr_t find_no_space(unsigned depth, const H5E_error2_t *error, void *is_found)
{
    *(int *)is_found |= depth == 0 && strstr(error->desc, strerror(ENOSPC));
    return 0;
}

static void write_rows(int is_direct, hsize_t first, hsize_t count)
{
    change_model(first, count);
    herr_t status = transfer(1, is_direct, first, count, shared->model + first);
    if (status < 0 && has_store_failed) {
        /* The caller was told why, and can write again by either route. */
        int has_cause = 0;
        H5Ewalk2(H5E_DEFAULT, H5E_WALK_UPWARD, find_no_space, &has_cause);
        CHECK(has_cause);
        shared->recoveries++;
        CHECK((status = transfer(1, fail_at % 2, first, count, shared->model + first)) >= 0);
    }
    must(status);
}

static void resize(hsize_t rows)
{
    const hsize_t shape[] = {rows, LENGTH};
    const int shrinks = rows < shared->rows;
    is_flushing = shrinks; /* HDF5 frees the chunks at once, so only a flush makes the file whole */
    must(H5Dset_extent(set, shape));
    memset(shared->model + rows, 0, (ROWS - rows) * sizeof(row_t));
    shared->rows = rows;
    if (shrinks)
        flush_file(0);
}

/* Adds a row of chunks that skipped the filters, as a program without the plugin writes them. */
static void append_raw_chunks(void)
{
    static short raw[ROWS * LENGTH];
    const hsize_t first = (shared->rows + chunk[0] - 1) / chunk[0] * chunk[0];
    if (first == ROWS)
        return;
    resize(first + chunk[0]);
    change_model(first, chunk[0]);
    for (hsize_t chunk_offset[] = {first, 0}; chunk_offset[1] < LENGTH; chunk_offset[1] += chunk[1]) {
        for (hsize_t row = 0; row < chunk[0]; row++)
            memcpy(raw + row * chunk[1], shared->model[first + row] + chunk_offset[1], 2 * chunk[1]);
        must(H5Dwrite_chunk(set, H5P_DEFAULT, 3, chunk_offset, 2 * chunk[0] * chunk[1], raw));
    }
    flush_file(2); /* HDF5 itself misreads such a chunk until the dataset is opened again */
}

static void one_step(int can_grow)
{
    static row_t found[ROWS];
    const hsize_t rows = shared->rows, first = below(rows), count = 1 + below(rows - first);
    const int kind = (int)below(12), is_direct = rand() % 4;
    if (kind < 3 && can_grow && rows < ROWS) {
        resize(rows + 1 + below(ROWS - rows < 16 ? ROWS - rows : 16));
        write_rows(is_direct && (routes & DIRECT_WRITES), rows, shared->rows - rows);
    } else if (kind < 5) {
        write_rows(is_direct && (routes & DIRECT_WRITES), first, kind == 4 ? count : count % 9 + (count % 9 == 0));
    } else if (kind < 8) {
        must(transfer(0, is_direct && (routes & DIRECT_READS), first, count, found));
        CHECK(memcmp(found, shared->model + first, count * sizeof(row_t)) == 0);
    } else if (kind < 10) {
        flush_file(kind == 9 ? 2 : 0);
    } else if (can_grow) {
        kind == 10 ? resize(first + 1) : append_raw_chunks();
    }
}

static void script(void)
{
    const hsize_t heights[] = {1, 2, 4, 8};
    const int can_grow = round_ % 5 != 0;
    const unsigned m = rand() % 3 ? 8 : DELTARICE_ADAPTIVE;
    chunk[0] = heights[below(4)], chunk[1] = rand() % 3 ? LENGTH : LENGTH / 2;
    shared->rows = can_grow ? 1 + below(9) : ROWS;
    const hsize_t shape[] = {shared->rows, LENGTH}, limits[] = {can_grow ? H5S_UNLIMITED : ROWS, LENGTH};
    const hid_t dcpl = H5Pcreate(H5P_DATASET_CREATE), fcpl = H5Pcreate(H5P_FILE_CREATE);
    H5Pset_chunk(dcpl, 2, chunk);
    /* Two runs must give the same bytes. */
    H5Pset_obj_track_times(dcpl, 0);
    H5Pset_obj_track_times(fcpl, 0);
    CHECK(deltarice_set_filter(dcpl, &m, 1) == DELTARICE_OK);
    if (rand() % 2)
        H5Pset_fletcher32(dcpl);
    is_flushing = 1;
    unlink(path); /* ext4 would write a truncated file to the disk when it is closed, which is slow */
    must(file = H5Fcreate(path, H5F_ACC_TRUNC, fcpl, fapl));
    must(set = H5Dcreate2(file, "x", H5T_NATIVE_SHORT, H5Screate_simple(2, shape, limits), 0, dcpl, 0));
    flush_file(0);
    for (int step = 0; step < STEPS; step++)
        one_step(can_grow);
    flush_file(1);
}

/* Runs `body` in a child with a fresh HDF5, and returns its exit status, or minus its signal. */
static int in_child(void (*body)(void))
{
    int status;
    const pid_t child = fork();
    if (!child) {
        H5close();
        srand(round_);
        start_hdf5();
        body();
        _exit(0);
    }
    waitpid(child, &status, 0);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
}

static int run_script(int its_routes, long its_fail_at, long its_kill_at)
{
    memset(shared->model, 0, sizeof shared->model);
    shared->writes = 0;
    routes = its_routes, fail_at = its_fail_at, kill_at = its_kill_at;
    return in_child(script);
}

/* HDF5 alone must read every row that was flushed, and whose chunk has not been written since. */
static void check_flushed_rows(void)
{
    static row_t found;
    hbool_t clears = 1; /* what h5clear does for a file whose writer was killed */
    fail_at = kill_at = 0;
    H5Pset(fapl, "clear_status_flags", &clears);
    open_file(H5F_ACC_RDWR);
    for (hsize_t row = 0; row < shared->flushed_rows; row++)
        if (!shared->has_changed[row])
            CHECK(transfer(0, 0, row, 1, &found) >= 0 && !memcmp(found, shared->flushed[row], sizeof found));
    CHECK(H5Dclose(set) >= 0 && H5Fclose(file) >= 0);
}

static unsigned long file_digest(void)
{
    unsigned long digest = 0;
    FILE *stream = fopen(path, "rb");
    for (int byte; (byte = getc(stream)) != EOF;)
        digest = digest * 1000003 + (unsigned long)byte;
    fclose(stream);
    return digest;
}

static void change_the_file(void)
{
    srand((unsigned)shared->writes);
    open_file(H5F_ACC_RDWR);
    H5Pget_chunk(H5Dget_create_plist(set), 2, chunk);
    if (rand() % 4 == 0 && round_ % 5 != 0)
        resize(1 + below(shared->rows));
    write_rows(0, below(shared->rows), 1);
    flush_file(1);
}

static void write_every_row(void)
{
    open_file(H5F_ACC_RDWR);
    H5Pget_chunk(H5Dget_create_plist(set), 2, chunk);
    write_rows(0, 0, shared->rows);
    flush_file(1);
}

/* After H5Drefresh, the route reads what HDF5 reads, or fails where that fails. */
static void follow_changes(void)
{
    static row_t ours[ROWS], theirs[ROWS];
    open_file(H5F_ACC_RDONLY);
    for (int turn = 0; turn < 4; turn++) {
        for (int read = 0; read < 3; read++) {
            const hsize_t first = read ? below(shared->rows) : 0, count = read ? 1 : shared->rows;
            const herr_t status = transfer(0, 1, first, count, ours);
            CHECK((status < 0) == (transfer(0, 0, first, count, theirs) < 0));
            CHECK(status < 0 || memcmp(ours, theirs, count * sizeof(row_t)) == 0);
        }
        CHECK(in_child(change_the_file) == 0 && H5Drefresh(set) >= 0);
    }
}

static void one_round(void)
{
    CHECK(run_script(0, 0, 0) == 0 && in_child(check_flushed_rows) == 0);

    /* A read changes nothing: not the bytes of the file, nor the number of writes to it. */
    CHECK(run_script(DIRECT_WRITES, 0, 0) == 0);
    const long writes = shared->writes;
    const unsigned long digest = file_digest();
    CHECK(run_script(BOTH, 0, 0) == 0 && shared->writes == writes && file_digest() == digest);
    CHECK(writes > 0 && in_child(check_flushed_rows) == 0);
    CHECK(in_child(write_every_row) == 0 && in_child(follow_changes) == 0);

    for (long write = 1; write <= writes; write++) {
        const int status = run_script(BOTH, write, 0);
        CHECK(status == REPORTED || (status == 0 && in_child(check_flushed_rows) == 0));
    }
    for (long write = 1 + round_ % 4; write <= writes; write += 4) {
        const int status = run_script(BOTH, 0, write);
        CHECK((status == -SIGKILL || status == 0) && in_child(check_flushed_rows) == 0);
    }
}

int main(int argc, char **argv)
{
    path = argv[1];
    setenv("HDF5_USE_FILE_LOCKING", "FALSE", 1);
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    for (round_ = 0; round_ < atoi(argv[argc - 1]); round_++)
        one_round();
    printf("%ld stores, %ld recoveries, %ld reads\n", shared->stores, shared->recoveries, shared->handled_reads);
    return 0;
}
