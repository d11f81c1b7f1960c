/* Makes a process's first calls with ever more free memory, from none at all. Each try is a child
 * process, and every other one calls from a new thread. Usage: no_memory LIBRARY */

#include <deltarice.h>
#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

static int16_t samples[1 << 19], back[1 << 19];
static char chunk[1 << 21];
static __typeof__(deltarice_encode) *encode, *decode;
static __typeof__(deltarice_tune) *tune;
static __typeof__(deltarice_last_error) *last_error;

static void leave_free(size_t free_bytes)
{
    long pages;
    void *volatile spared = free_bytes ? malloc(free_bytes) : NULL;
    FILE *status = fopen("/proc/self/statm", "r");
    if (fscanf(status, "%ld", &pages) != 1)
        _exit(9);
    const struct rlimit limit = {pages * getpagesize(), pages * getpagesize()};
    setrlimit(RLIMIT_AS, &limit);
    for (size_t size = 1 << 20; size > 0; size -= size > 1024 ? size / 2 : 8)
        for (void *volatile block = chunk; block;)
            block = malloc(size);
    free(spared);
}

static void check(int status)
{
    if (status)
        _exit(strcmp(last_error(), "deltarice: cannot allocate memory") ? 9 : -status);
}

static void *calls(void *free_bytes)
{
    deltarice_candidate best;
    size_t size, count;
    leave_free((size_t)free_bytes);
    for (unsigned m = 0; m <= 8; m += 8) {
        check(encode(&m, 1, samples, sizeof samples, chunk, sizeof chunk, &size));
        check(decode(&m, 1, chunk, size, back, sizeof back, &count));
    }
    check(tune(samples, 2000, -1, &best, 1, &count));
    _exit(memcmp(samples, back, sizeof back) != 0);
}

int main(int argc, char **argv)
{
    /* Loaded at run time, as HDF5 loads it, so that its thread-local storage is allocated late. */
    void *library = dlopen(argv[argc - 1], RTLD_NOW);
    int seen = 0, status;
    *(void **)&encode = dlsym(library, "deltarice_encode");
    *(void **)&decode = dlsym(library, "deltarice_decode");
    *(void **)&tune = dlsym(library, "deltarice_tune");
    *(void **)&last_error = dlsym(library, "deltarice_last_error");
    for (int at = 0; at < 1 << 19; at++)
        samples[at] = (int16_t)(rand() % 30);
    for (size_t free_bytes = 0, turn = 0; free_bytes < 32 << 20;
         free_bytes += free_bytes / 4 + 500, turn++) {
        if (fork() == 0) {
            pthread_t thread;
            if (turn % 2 && pthread_create(&thread, NULL, calls, (void *)free_bytes) == 0)
                pthread_join(thread, NULL);
            calls((void *)free_bytes);
        }
        wait(&status);
        if (!WIFEXITED(status) || (WEXITSTATUS(status) && WEXITSTATUS(status) != -DELTARICE_ERROR_MEMORY))
            return printf("status %#x with %zu bytes free\n", status, free_bytes);
        seen |= WEXITSTATUS(status) ? 1 : 2;
    }
    if (seen == 3)
        puts("some calls succeeded, and the others lacked memory");
    return 0;
}
