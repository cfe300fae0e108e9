/* The table that kernels.h describes. */
#include "border.c"
#include "downdate.c"
#include "kernels.h"
#include "update.c"

static const sf_update_kernels UPDATE = {
    .update = update,
    .downdate = downdate,
    .clear_dependents = clear_dependents,
    .border = border,
};
