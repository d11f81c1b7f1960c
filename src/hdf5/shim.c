/* HDF5 calls these. Their return address tells which copy of HDF5 it was. */

#include <stddef.h>
#include <stdint.h>

#define HIDDEN __attribute__((visibility("hidden")))

/* Defined in callbacks.rs. Declaring them hidden keeps them out of the library's exports. */
HIDDEN int deltarice_set_local_from(const void *caller, int64_t dcpl, int64_t type);
HIDDEN size_t deltarice_filter_from(const void *caller, unsigned flags, size_t n_options,
                                    const unsigned *options, size_t nbytes, size_t *capacity,
                                    void **buffer);

HIDDEN int deltarice_shim_set_local(int64_t dcpl, int64_t type, int64_t space)
{
    (void)space;
    return deltarice_set_local_from(__builtin_return_address(0), dcpl, type);
}

HIDDEN size_t deltarice_shim_filter(unsigned flags, size_t n_options, const unsigned *options,
                                    size_t nbytes, size_t *capacity, void **buffer)
{
    return deltarice_filter_from(__builtin_return_address(0), flags, n_options, options, nbytes,
                                 capacity, buffer);
}
