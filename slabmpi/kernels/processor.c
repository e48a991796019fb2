/* Telling which of the libraries suit this processor. See build.py. */

#include "kernels.h"

/* In bytes. */
EXPORT integer widest_vector(void)
{
#ifdef __x86_64__
#define HAS __builtin_cpu_supports
    if (HAS("avx2") && HAS("fma"))
        return HAS("avx512f") && HAS("avx512vl") && HAS("avx512dq") ? 64 : 32;
#endif
    return 16;
}
