#include "generate/encrypt.h"

#include <errno.h>
#include <unistd.h>

#include "base/fileio.h"
#include "payload/apply.h"
#include "payload/bounds.h"
#include "payload/kem.h"
#include "payload/key-forms.h"

typedef struct Entry {
    Digest id;
    gnutls_pubkey_t key; /* NULL for one that the envelope has */
} Entry;

typedef struct Encryption {
    Cipher *cipher;
    Operation **operations; /* those with data */
    size_t n_operations;
    int fd;
    const ByteRange *plain;
    const Output *out;
} Encryption;

int recipients_load(Keyring *recipients, const char *path, Error *error) {
    size_t first = recipients->n_keys;

    if (access(path, R_OK) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "--encrypt-to: cannot read %s", path);
    if (keyring_load(recipients, path, error) < 0) {
        /* Its advice is for keys that sign. */
        if (!error->advice || strstr(error->advice, KEY_KINDS))
            error->advice = KEM_KEY_ADVICE;
        return error_prefix(error, "--encrypt-to");
    }
    if (recipients->n_skipped > 0)
        return error_advise(error, ERROR_KEYS, "mend or remove what was skipped, or some device would be left out",
                            "--encrypt-to: not all of %s is usable", path);
    for (size_t i = first; i < recipients->n_keys; i++)
        if (kem_check_key(recipients->keys[i].key, error) < 0)
            return error_prefix(error, "--encrypt-to: %s", path);
    return 0;
}

static int entry_compare(const void *a, const void *b) {
    const Entry *x = a, *y = b;
    int order = memcmp(&x->id, &y->id, sizeof(Digest));

    return order != 0 ? order : (x->key != NULL) - (y->key != NULL);
}

int recipients_wrap(const Keyring *recipients, const Secret *content_key, Buffer *envelope, Error *error) {
    _cleanup_free_ Entry *entries = NEW(Entry, envelope_count(envelope) + recipients->n_keys);
    size_t n = 0, at = 0, distinct = 0;

    for (Recipient r; envelope_next(envelope, &at, &r);)
        entries[n++].id = r.id;
    for (size_t i = 0; i < recipients->n_keys; i++, n++)
        if (recipient_id(entries[n].key = recipients->keys[i].key, &entries[n].id, error) < 0)
            return -1;
    qsort(entries, n, sizeof(Entry), entry_compare);

    for (size_t i = 0; i < n; i++)
        if (distinct == 0 || !digest_equal(&entries[i].id, &entries[distinct - 1].id))
            entries[distinct++] = entries[i];
    if (distinct > RECIPIENTS_MAX)
        return error_advise(error, ERROR_GENERIC, "let devices share a key, or make several payloads",
                            "%zu recipients are above the limit of %d", distinct, RECIPIENTS_MAX);
    for (const Entry *e = entries; e < entries + distinct; e++)
        if (e->key && envelope_add(envelope, content_key, e->key, error) < 0)
            return error_prefix(error, "recipient %s", recipient_fingerprint(&e->id).s);
    return 0;
}

static int encrypt_task(void *userdata, size_t index, Error *error) {
    const Encryption *e = userdata;
    Operation *op = e->operations[index];
    size_t size = (size_t) op->data_size;
    _cleanup_free_ uint8_t *data = xmalloc(size);
    ssize_t n = pread_full(e->fd, data, size, e->plain[index].offset);

    if (n != (ssize_t) size)
        return error_errno(error, ERROR_GENERIC, n < 0 ? errno : ENODATA, "cannot read the payload's data");
    /* The new hash would vouch for whatever the scratch file gave back. */
    if (operation_check_data(op, data, error) < 0)
        return -1;
    cipher_apply_to_data(e->cipher, op, data);
    op->data_hash = sha256_of(data, size);
    return output_write(e->out, op->data_offset, data, size, error);
}

static void encryption_done(Encryption *e) {
    cipher_free(e->cipher);
    free(e->operations);
}

int payload_encrypt(Manifest *m, const Keyring *recipients, int fd, const ByteRange *plain, const Output *out,
                    const Workers *workers, Error *error) {
    _cleanup_(encryption_done) Encryption e = {.fd = fd, .plain = plain, .out = out};
    _cleanup_(secret_wipe) Secret content_key = {0};

    secret_random(NULL, SECRET_SIZE, content_key.bytes);
    envelope_begin(&m->envelope, &content_key);
    if (recipients_wrap(recipients, &content_key, &m->envelope, error) < 0)
        return -1;

    e.cipher = cipher_new(&content_key);
    cipher_apply_to_manifest(e.cipher, m);
    for (Partition *p = m->partitions; p < m->partitions + m->n_partitions; p++)
        for (size_t i = 0; i < p->n_operations; i++)
            if (p->operations[i].data_size > 0)
                *APPEND(e.operations, e.n_operations) = &p->operations[i];
    return workers_run(workers, "Encrypting", e.n_operations, encrypt_task, &e, error);
}
