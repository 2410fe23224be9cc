/* Preloaded, it turns libzstd into a version that compresses differently. With $OTHER_ZSTD_SIZE it does so only for
 * input of that size, which no sample foresees. */
#include <dlfcn.h>
#include <stdlib.h>
#include <zstd.h>

const char *ZSTD_versionString(void) {
    return "9.8.7";
}

size_t ZSTD_compress2(ZSTD_CCtx *cctx, void *dst, size_t dstCapacity, const void *src, size_t srcSize) {
    __typeof__(ZSTD_compress2) *real = (__typeof__(real)) dlsym(RTLD_NEXT, "ZSTD_compress2");
    const char *only = getenv("OTHER_ZSTD_SIZE");

    if (!only || strtoul(only, NULL, 10) == srcSize)
        ZSTD_CCtx_setParameter(cctx, ZSTD_c_minMatch, ZSTD_cParam_getBounds(ZSTD_c_minMatch).upperBound);
    return real(cctx, dst, dstCapacity, src, srcSize);
}
