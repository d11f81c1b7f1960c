/* Passes a table that is one entry short, as the header of another release would. */
#include <stdio.h>

#include "deltarice.h"

int main(void)
{
    deltarice_symbol table[DELTARICE_MAX_SYMBOLS_];
    size_t count = deltarice_list_symbols_(table);
    if (deltarice_register_symbols(table, count - 1) >= 0)
        return 1;
    puts(deltarice_last_error());
    return deltarice_register_symbols(table, count) < 0;
}
