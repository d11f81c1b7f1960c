/* Ends with two appenders open. Usage: appender_exit FILE ENDING
 * A parent process then checks that the file has each row whose append succeeded. */

#define _GNU_SOURCE
#include <deltarice.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(holds) ((holds) ? (void)0 : (printf("line %d: %s\n", __LINE__, deltarice_last_error()), fflush(stdout), _exit(1)))
#define IS(name) (strcmp(ending, name) == 0)

static const char *ending;
static deltarice_appender *appenders[2];
static _Atomic long *counts; /* shared with the parent */
static int is_armed;

static int append(int which)
{
    const long row = counts[which];
    const int is_taken = deltarice_appender_append(appenders[which], &row, sizeof row) == 0;
    counts[which] += is_taken;
    return is_taken;
}

static void *append_for_ever(void *unused)
{
    while (append(1)) {}
    return unused;
}

static void append_late(void) { CHECK(append(0) && append(0)); }

static void interrupt(int number)
{
    CHECK(deltarice_appender_close(appenders[0]) < 0 && strstr(deltarice_last_error(), "interrupted"));
    exit(number - SIGUSR1);
}

ssize_t pwrite(int descriptor, const void *data, size_t bytes, off_t at)
{
    if (is_armed && is_armed--)
        raise(SIGUSR1);
    return syscall(SYS_pwrite64, descriptor, data, bytes, at);
}

ssize_t pwrite64(int descriptor, const void *data, size_t bytes, off64_t at) { return pwrite(descriptor, data, bytes, at); }

static void acquire(const char *path)
{
    alarm(60);
    if (IS("no_shutdown") || IS("signal"))
        H5dont_atexit();
    hid_t fapl = H5Pcreate(H5P_FILE_ACCESS), dcpl = H5Pcreate(H5P_DATASET_CREATE);
    H5Pset_fclose_degree(fapl, H5F_CLOSE_STRONG);
    CHECK(H5Pset_chunk(dcpl, 1, (hsize_t[]){1000}) >= 0 && deltarice_set_adaptive(dcpl) == 0);
    hid_t file = H5Fcreate(path, H5F_ACC_TRUNC, H5P_DEFAULT, fapl);
    hid_t space = H5Screate_simple(1, (hsize_t[]){0}, (hsize_t[]){H5S_UNLIMITED});
    if (IS("handler"))
        atexit(append_late);
    for (int at = 0; at < 2; at++) {
        hid_t set = H5Dcreate2(file, at ? "b" : "a", H5T_NATIVE_LONG, space, H5P_DEFAULT, dcpl, H5P_DEFAULT);
        CHECK(deltarice_appender_open(set, H5T_NATIVE_LONG, &appenders[at]) == 0 && H5Dclose(set) >= 0);
        while (counts[at] < 1500)
            CHECK(append(at));
    }
    if (IS("thread") || IS("no_shutdown")) {
        pthread_t thread;
        CHECK(pthread_create(&thread, NULL, append_for_ever, NULL) == 0);
        while (counts[1] < 50000) {}
    } else if (IS("close_file")) {
        CHECK(H5Fclose(file) >= 0);
    } else if (IS("close_library")) {
        CHECK(H5close() >= 0);
    } else if (IS("signal")) {
        signal(SIGUSR1, interrupt);
        is_armed = 1;
        deltarice_appender_flush(appenders[0], NULL);
    }
    exit(0);
}

int main(int argc, char **argv)
{
    int status;
    CHECK(argc == 3);
    ending = argv[2];
    counts = mmap(NULL, 2 * sizeof *counts, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (fork() == 0)
        acquire(argv[1]);
    CHECK(wait(&status) > 0 && status == 0);
    if (IS("signal"))
        return 0;
    CHECK(deltarice_register_h5filter() == 0);
    hid_t file = H5Fopen(argv[1], H5F_ACC_RDONLY, H5P_DEFAULT);
    for (int at = 0; at < 2; at++) {
        hid_t set = H5Dopen2(file, at ? "b" : "a", H5P_DEFAULT);
        const long count = H5Sget_simple_extent_npoints(H5Dget_space(set));
        /* The thread may have ended between an append and its count. */
        CHECK(count >= counts[at] && count <= counts[at] + at);
        long *rows = malloc(count * sizeof *rows);
        CHECK(H5Dread(set, H5T_NATIVE_LONG, H5S_ALL, H5S_ALL, H5P_DEFAULT, rows) >= 0);
        for (long row = 0; row < count; row++)
            CHECK(rows[row] == row);
    }
    return 0;
}
