#include <assert.h>

#include "fuzz.h"
#include "storage/map.h"
#include "storage/marker.h"

/* The checksums are mended first, or nothing behind them would be reached. */
static void seal(uint8_t *data, size_t size) {
    Digest checksum = sha256_of(data, size);

    memcpy(data + size, &checksum, sizeof(checksum));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    uint8_t copy[MARKER_SIZE] = {0};
    _cleanup_(map_done) Map map = {0};
    Marker marker;
    Error error;

    memcpy(copy, data, MIN(size, sizeof(copy)));
    seal(copy, MARKER_COPY_SIZE - sizeof(Digest));
    if (marker_decode(copy, &marker) >= 0)
        marker_find(&marker, "root");

    seal(copy, 56 + 8 * (size_t) copy[8]);
    if (map_decode(copy, sizeof(copy), &map, &error) == 0)
        for (const Run *r = map.runs; r < map.runs + map.n_runs; r++)
            assert(map_find(&map, r->start) == r && map_find(&map, r->end - 1) == r);
    return 0;
}
