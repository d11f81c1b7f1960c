/* What an appender leaves in a file, on seeded runs of appends, flushes and reopening, over several
 * shapes and filters, with and without SWMR. A row's values follow from its number.
 *
 * Each run is made in child processes: undisturbed, with the disk full from seeded points on until an
 * error has come, and killed at seeded points.
 * Usage: appender_effects FILE ROUNDS. It prints the errors that were survived, and the kills. */

#define _GNU_SOURCE
#include <deltarice.h>
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(holds) ((holds) ? (void)0 : fail(__LINE__))
/* Repeats a call that met the full disk, which then has free space again. */
#define INSIST(call) do { if ((call) != 0) { recover(__LINE__); CHECK((call) == 0); } } while (0)
enum { LENGTH = 300, STEPS = 40, MOST_AT_ONCE = 90, TRIES = 10 };
enum { CLASSIC, CHECKSUM, ADAPTIVE, NO_FILTER, SHUFFLE, KINDS };

/* What a child leaves for its parent. */
static struct {
    uint64_t rows, safe_rows;
    long writes, errors;
    int has_started;
} *shared;

static const char *path;
static int round_, is_swmr, is_kill_held;
static long full_at, kill_at;
static short block[STEPS * MOST_AT_ONCE][LENGTH];

static void fail(int line)
{
    printf("round %d, line %d, full at %ld, killed at %ld: %s\n", round_, line, full_at, kill_at,
           deltarice_last_error());
    fflush(stdout);
    _exit(1);
}

static short value(uint64_t row, int at) { return (short)(row * 7 + (row + 1) * at % 13 + 1); }

/* A full disk refuses what would lengthen the file. */
static int is_refused(int descriptor, off_t end)
{
    struct stat file;
    if (descriptor <= 2 || !shared->has_started)
        return 0;
    shared->writes++;
    if (kill_at && shared->writes >= kill_at && !is_kill_held)
        raise(SIGKILL);
    fstat(descriptor, &file);
    errno = ENOSPC;
    return full_at && shared->writes >= full_at && end > file.st_size;
}

/* HDF5's default driver writes through one of these. */
ssize_t write(int descriptor, const void *data, size_t bytes)
{
    off_t end = lseek(descriptor, 0, SEEK_CUR) + bytes;
    return is_refused(descriptor, end) ? -1 : syscall(SYS_write, descriptor, data, bytes);
}

ssize_t pwrite(int descriptor, const void *data, size_t bytes, off_t at)
{
    return is_refused(descriptor, at + bytes) ? -1 : syscall(SYS_pwrite64, descriptor, data, bytes, at);
}

ssize_t pwrite64(int descriptor, const void *data, size_t bytes, off64_t at)
{
    return pwrite(descriptor, data, bytes, at);
}

static void recover(int line)
{
    if (!full_at)
        fail(line);
    full_at = 0;
    shared->errors++;
}

static hid_t create(hid_t file, const hsize_t *chunk)
{
    const unsigned m = 8;
    const int kind = round_ / 2 % KINDS;
    hid_t dcpl = H5Pcreate(H5P_DATASET_CREATE);
    hid_t space = H5Screate_simple(2, (hsize_t[]){0, LENGTH}, (hsize_t[]){H5S_UNLIMITED, LENGTH});
    H5Pset_chunk(dcpl, 2, chunk);
    if (kind == CLASSIC || kind == CHECKSUM)
        CHECK(deltarice_set_filter(dcpl, &m, 1) == 0);
    if (kind == CHECKSUM)
        H5Pset_fletcher32(dcpl);
    if (kind == ADAPTIVE)
        CHECK(deltarice_set_adaptive(dcpl) == 0);
    if (kind == SHUFFLE)
        H5Pset_shuffle(dcpl);
    return H5Dcreate2(file, "x", H5T_STD_I16LE, space, H5P_DEFAULT, dcpl, H5P_DEFAULT);
}

static void acquire(void)
{
    const hsize_t chunk[] = {rand() % 2 ? 1 : 2 + rand() % 8, rand() % 3 ? LENGTH : 128};
    hid_t fapl = H5Pcreate(H5P_FILE_ACCESS);
    if (is_swmr)
        H5Pset_libver_bounds(fapl, H5F_LIBVER_LATEST, H5F_LIBVER_LATEST);
    unlink(path); /* ext4 would write a truncated file to the disk when it is closed, which is slow */
    hid_t file = H5Fcreate(path, H5F_ACC_TRUNC, H5P_DEFAULT, fapl), set = create(file, chunk);
    deltarice_appender *appender;
    CHECK(deltarice_appender_open(set, H5T_NATIVE_SHORT, &appender) == 0);
    CHECK((is_swmr ? H5Fstart_swmr_write(file) : H5Fflush(file, H5F_SCOPE_LOCAL)) >= 0);
    shared->has_started = 1;

    /* Without SWMR, no file survives a kill within a flush. Replacing a chunk ends in one. */
    int must_replace = 0;
    for (int step = 0; step < STEPS; step++) {
        const int count = rand() % 4 ? 1 : rand() % MOST_AT_ONCE, action = rand() % 12;
        for (int row = 0; row < count; row++)
            for (int at = 0; at < LENGTH; at++)
                block[row][at] = value(shared->rows + row, at);
        is_kill_held = !is_swmr && must_replace;
        INSIST(deltarice_appender_append(appender, block, count * sizeof *block));
        shared->rows += count;
        is_kill_held = !is_swmr;
        if (action < 4) {
            const uint64_t before = shared->safe_rows;
            INSIST(deltarice_appender_flush(appender, &shared->safe_rows));
            CHECK(shared->safe_rows <= shared->rows && shared->safe_rows >= before);
            CHECK(shared->rows - shared->safe_rows < (round_ / 2 % KINDS == NO_FILTER ? 1 : chunk[0]));
            must_replace &= shared->safe_rows == before;
        } else if (action == 4) {
            INSIST(deltarice_appender_close(appender));
            shared->safe_rows = shared->rows;
            must_replace = shared->rows % chunk[0] != 0;
            CHECK(deltarice_appender_open(set, H5T_NATIVE_SHORT, &appender) == 0);
        }
    }
    INSIST(deltarice_appender_close(appender));
    shared->safe_rows = shared->rows;
    shared->has_started = 0;
    CHECK(H5Dclose(set) >= 0 && H5Fclose(file) >= 0);
}

static void check(void)
{
    CHECK(deltarice_register_h5filter() == 0);
    hid_t file = H5Fopen(path, is_swmr ? H5F_ACC_SWMR_READ : H5F_ACC_RDONLY, H5P_DEFAULT);
    hid_t set = H5Dopen2(file, "x", H5P_DEFAULT);
    hsize_t shape[2];
    CHECK(H5Sget_simple_extent_dims(H5Dget_space(set), shape, NULL) == 2);
    CHECK(kill_at ? shape[0] >= shared->safe_rows : shape[0] == shared->rows);
    CHECK(H5Dread(set, H5T_NATIVE_SHORT, H5S_ALL, H5S_ALL, H5P_DEFAULT, block) >= 0);
    for (hsize_t row = 0; row < shape[0]; row++)
        for (int at = 0; at < LENGTH; at++)
            CHECK(block[row][at] == value(row, at));
}

/* Returns whether the child was killed. */
static int in_child(void (*body)(void))
{
    int status;
    if (fork() == 0) {
        srand(round_);
        body();
        _exit(0);
    }
    wait(&status);
    if (status != 0 && !(kill_at && status == SIGKILL))
        fail(__LINE__);
    return status != 0;
}

static int run(long full, long kill)
{
    shared->rows = shared->safe_rows = shared->writes = 0;
    full_at = full, kill_at = kill;
    const int was_killed = in_child(acquire);
    shared->has_started = 0;
    in_child(check);
    return was_killed;
}

int main(int argc, char **argv)
{
    if (argc != 3)
        return 2;
    path = argv[1];
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    int kills = 0;
    for (round_ = 0; round_ < atoi(argv[2]); round_++) {
        is_swmr = round_ % 2;
        run(0, 0);
        const long writes = shared->writes;
        for (int attempt = 0; attempt < TRIES; attempt++) {
            run(1 + rand() % writes, 0);
            kills += run(0, 1 + rand() % writes);
        }
    }
    printf("%ld %d\n", shared->errors, kills);
    return 0;
}
