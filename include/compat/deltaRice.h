/* The original's header name. It has a folder of its own because a case-insensitive disk cannot
 * keep it beside deltarice.h. */
#include <hdf5.h>

#include "../deltarice.h"
