#include "engine/checkpoint.h"

static char *payload_group(const Payload *p) {
    return xasprintf(GROUP_PROGRESS ".%s", DIGEST_HEX(p->id));
}

static char *target_group(const Plan *plan, const Target *t) {
    Digest owner = t->payload ? t->payload->id : plan->build;

    return xasprintf(GROUP_PROGRESS ".%s.%s", DIGEST_HEX(owner), t->config->name);
}

/* By the images, since an update may be activated with other metadata that makes the same ones. */
static char *altered_group(const Plan *plan) {
    return xasprintf(GROUP_PROGRESS ".%s.altered", DIGEST_HEX(plan->build));
}

static void store_hash(State *s, const char *group, const char *name, const Sha256 *hash) {
    _cleanup_free_ char *text = sha256_export(hash);

    state_set(s, group, name, text);
}

/* A target that is written in order cannot be taken up in the middle, be it by a payload, by healing or by a copy. */
static void store_payload(const Payload *p, State *s) {
    const Cursor *cursor = p->cursor.next < p->restart_until ? &p->restart : &p->cursor;
    _cleanup_free_ char *group = payload_group(p);
    _cleanup_free_ char *damaged = extents_export(&cursor->damaged);

    state_set_number(s, group, "next", cursor->next);
    /* An engine that misses a hash which it needs starts afresh. */
    if (cursor->has_gaps)
        state_set(s, group, "gaps", "yes");
    else
        store_hash(s, group, "signing_hash", &cursor->hashes.signing);
    if (!cursor->has_gaps && !cursor->hashes.skips_file)
        store_hash(s, group, "file_hash", &cursor->hashes.file);
    if (cursor->damaged.n == 0 || p->healed)
        return;
    state_set(s, group, "damaged", damaged);
    state_set(s, group, "heal_id", DIGEST_HEX(p->heal_id));
    state_set_number(s, group, "heal_next", p->heals_in_order ? 0 : p->heal_next);
}

void checkpoint_store_altered(const Plan *plan, State *s) {
    _cleanup_free_ char *group = altered_group(plan);

    for (const Target *t = plan->targets; t < plan->targets + plan->n_targets; t++)
        state_set(s, group, t->config->name, t->is_altered ? DIGEST_HEX(t->altered) : NULL);
}

void checkpoint_replace(State *s, const State *progress) {
    state_remove_group(s, GROUP_PROGRESS);
    state_merge(s, progress);
}

void checkpoint_store(const Plan *plan, State *s) {
    checkpoint_store_altered(plan, s);
    for (size_t i = 0; i < plan->n_payloads; i++)
        store_payload(plan->payloads[i], s);
    for (size_t i = 0; i < plan->n_targets; i++) {
        const Target *t = &plan->targets[i];
        _cleanup_free_ char *group = target_group(plan, t);

        if (t->verity_next > 0)
            state_set_number(s, group, "verity_next", t->verity_next);
        if (!t->payload && (!t->device->in_order || t->copied == t->image.size)) {
            state_set_number(s, group, "copied", t->copied);
            store_hash(s, group, "copy_hash", &t->copy_hash);
        }
    }
}

static uint64_t count_operations(const Manifest *m) {
    uint64_t total = 0;

    for (size_t i = 0; i < m->n_partitions; i++)
        total += m->partitions[i].n_operations;
    return total;
}

bool checkpoint_has_all_data(const Plan *plan, const State *s) {
    for (size_t i = 0; i < plan->n_payloads; i++) {
        _cleanup_free_ char *group = payload_group(plan->payloads[i]);

        if (state_get_number(s, group, "next") != count_operations(plan->payloads[i]->manifest) ||
            state_get(s, group, "damaged"))
            return false;
    }
    return true;
}

static void restore_payload(Payload *p, const State *s) {
    _cleanup_free_ char *group = payload_group(p);
    uint64_t next = state_get_number(s, group, "next");
    Cursor cursor = {.next = (size_t) next, .hashes = p->cursor.hashes, .has_gaps = state_get(s, group, "gaps")};

    cursor.hashes.skips_file |= !sha256_import(&cursor.hashes.file, state_get(s, group, "file_hash"));
    bool hashes_fit = cursor.has_gaps ? payload_allows_gaps(p)
                                      : !(cursor.hashes.skips_file && p->probe.properties.has_file_hash) &&
                                            sha256_import(&cursor.hashes.signing, state_get(s, group, "signing_hash"));

    /* Operations that were passed over need the fallback. Without one, they are tried again. */
    if (next > count_operations(p->manifest) || !hashes_fit ||
        !extents_import(&cursor.damaged, state_get(s, group, "damaged"), next) ||
        (cursor.damaged.n > 0 && !p->headers.fallback_url)) {
        free(cursor.damaged.items);
        return;
    }
    p->cursor = cursor;
    if (parse_hex(state_get(s, group, "heal_id"), p->heal_id.bytes, sizeof(Digest)))
        p->heal_next = (size_t) state_get_number(s, group, "heal_next");
}

void checkpoint_restore(Plan *plan, const State *s) {
    _cleanup_free_ char *altered = altered_group(plan);

    plan->was_complete = true;
    for (size_t i = 0; i < plan->n_payloads; i++) {
        Payload *p = plan->payloads[i];

        restore_payload(p, s);
        plan->was_complete &= payload_cursor_offset(p) == payload_data_start(p) + manifest_data_size(p->manifest);
    }
    for (size_t i = 0; i < plan->n_targets; i++) {
        Target *t = &plan->targets[i];
        _cleanup_free_ char *group = target_group(plan, t);
        uint64_t copied = state_get_number(s, group, "copied");

        t->is_altered = parse_hex(state_get(s, altered, t->config->name), t->altered.bytes, sizeof(Digest));
        if (t->payload && t->payload->cursor.next > 0)
            t->verity_next = (size_t) MIN(state_get_number(s, group, "verity_next"), target_verity_steps(t));
        if (!t->payload && copied <= t->image.size && sha256_import(&t->copy_hash, state_get(s, group, "copy_hash")))
            t->copied = copied;
    }
}
