#include "payload/der-file.h"

#include <gnutls/gnutls.h>

#include "base/fileio.h"
#include "base/textfile.h"

/* GnuTLS takes some KiB for each entry of a revocation list. */
#define FILE_SIZE_MAX MIB
#define DASHES "-----"
#define BEGIN DASHES "BEGIN "

void der_file_init(DerFile *f, const void *data, size_t size) {
    Error ignored;

    *f = (DerFile){0};
    buffer_append(&f->data, data, size);
    if (text_decode(f->data.data, size, &f->text, &ignored) == 0 && !strstr(f->text, BEGIN))
        free(TAKE_PTR(f->text));
    f->rest = f->text;
}

int der_file_read(DerFile *f, const char *path, Error *error) {
    _cleanup_(buffer_done) Buffer file = {0};

    if (read_file(path, FILE_SIZE_MAX, &file, error) < 0)
        return -1;
    der_file_init(f, buffer_string(&file), file.size);
    return 0;
}

void der_file_done(DerFile *f) {
    buffer_done(&f->data);
    free(f->text);
}

/* Text between the blocks is a comment, unless a line of it starts as a block's first or last one does. */
static const char *find_boundary(const char *text) {
    for (const char *line = text; *line; line += strcspn(line, "\n")) {
        line += strspn(line, " \t\n");
        if (*line == '-')
            return line;
    }
    return NULL;
}

static int next_block(DerFile *f, const char *label, Buffer *ret, Error *error) {
    _cleanup_free_ char *first = xasprintf(BEGIN "%s" DASHES, label), *last = xasprintf(DASHES "END %s" DASHES, label);
    const char *block = find_boundary(f->rest);
    gnutls_datum_t der = {0};

    if (!block)
        return 0;

    const char *body = startswith(block, first), *tail = body ? strstr(body, DASHES) : NULL;
    const char *end = tail ? startswith(tail, last) : NULL;
    f->number++;
    f->rest = end ? end : strempty(strstr(block + 1, BEGIN));
    if (!end ||
        gnutls_pem_base64_decode2(label, &(gnutls_datum_t){(uint8_t *) block, (unsigned) (end - block)}, &der) < 0)
        return error_set(error, ERROR_GENERIC, "PEM block %u is damaged, or is no %s", f->number, label);
    buffer_append(ret, der.data, der.size);
    gnutls_free(der.data);
    return 1;
}

int der_file_next(DerFile *f, const char *label, Buffer *ret, Error *error) {
    buffer_truncate(ret, 0);
    if (f->text)
        return next_block(f, label, ret, error);
    if (f->number > 0 || f->data.size == 0)
        return 0;
    f->number++;
    buffer_append(ret, f->data.data, f->data.size);
    return 1;
}

bool der_take(gnutls_datum_t *rest, uint8_t tag, gnutls_datum_t *ret) {
    if (rest->size < 2 || rest->data[0] != tag)
        return false;

    unsigned width = rest->data[1] & 0x80 ? rest->data[1] & 0x7fu : 0, head = 2 + width;
    if (width > 2 || rest->size < head)
        return false;

    unsigned size = width > 0 ? (unsigned) read_be(rest->data + 2, width) : rest->data[1];
    if (size > rest->size - head)
        return false;
    *ret = (gnutls_datum_t){rest->data + head, size};
    *rest = (gnutls_datum_t){rest->data + head + size, rest->size - head - size};
    return true;
}
