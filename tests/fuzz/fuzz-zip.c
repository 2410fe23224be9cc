#include <assert.h>

#include "fuzz.h"
#include "payload/zip.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    ZipDirectory directory;
    ZipEntry entry;
    Error error;

    if (zip_find_directory(data, size, size, &directory, &error) < 0)
        return 0;
    for (size_t at = 0; zip_next_entry(data + directory.offset, &directory, &at, &entry, &error) > 0;) {
        _cleanup_(buffer_done) Buffer contents = {0};
        uint64_t offset;

        if (zip_locate_data(&entry, &directory, data + entry.header_offset, &offset, &error) < 0)
            continue;
        assert(offset + entry.stored_size <= size);
        zip_unpack(&entry, data + offset, 64 * KIB, &contents, &error);
    }
    return 0;
}
