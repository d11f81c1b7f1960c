/* HDF5 calls these. Their return address tells which HDF5 library instance it was. */

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#ifndef _WIN32
#include <pthread.h>
#endif

#ifdef _MSC_VER
#include <intrin.h>
#define CALLER _ReturnAddress()
#else
#define CALLER __builtin_return_address(0)
#endif

#ifdef _WIN32
#define HIDDEN
#else
#define HIDDEN __attribute__((visibility("hidden")))
#endif

/* In callbacks.rs. They are passed in, because Rust would export any that C could name. */
typedef int (*set_local_t)(const void *caller, int64_t dcpl, int64_t type);
typedef size_t (*filter_t)(const void *caller, unsigned flags, size_t n_options,
                           const unsigned *options, size_t nbytes, size_t *capacity, void **buffer);
static set_local_t set_local;
static filter_t filter;

HIDDEN void deltarice_shim_connect(set_local_t its_set_local, filter_t its_filter)
{
    set_local = its_set_local;
    filter = its_filter;
}

HIDDEN int deltarice_shim_set_local(int64_t dcpl, int64_t type, int64_t space)
{
    (void)space;
    return set_local(CALLER, dcpl, type);
}

HIDDEN size_t deltarice_shim_filter(unsigned flags, size_t n_options, const unsigned *options,
                                    size_t nbytes, size_t *capacity, void **buffer)
{
    return filter(CALLER, flags, n_options, options, nbytes, capacity, buffer);
}

/* Returns 0, or an error number. */
HIDDEN int deltarice_shim_in_forked_child(void (*handler)(void))
{
#ifdef _WIN32
    (void)handler;
    return 0;
#else
    return pthread_atfork(NULL, NULL, handler);
#endif
}

HIDDEN void deltarice_shim_at_exit(void (*handler)(void)) { atexit(handler); }

static void (*last_handler)(void);

/* A destructor runs after the program's own exit handlers, which may still use appenders. */
#ifdef __GNUC__
__attribute__((destructor))
#endif
static void run_last_handler(void)
{
    if (last_handler)
        last_handler();
}

HIDDEN void deltarice_shim_after_exit_handlers(void (*handler)(void))
{
    last_handler = handler;
#ifndef __GNUC__
    atexit(run_last_handler); /* A DLL's handlers run after the program's in any case. */
#endif
}
