/* HDF5 calls these. Their return address tells which HDF5 library instance it was. */

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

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

/* A destructor runs after the program's own exit handlers, which may still close appenders. */
#ifdef __GNUC__
static void (*exit_handler)(void);

HIDDEN void deltarice_shim_at_exit(void (*handler)(void)) { exit_handler = handler; }

__attribute__((destructor)) static void run_exit_handler(void)
{
    if (exit_handler)
        exit_handler();
}
#else
void deltarice_shim_at_exit(void (*handler)(void)) { atexit(handler); }
#endif
