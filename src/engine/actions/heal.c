/* Rebuilds what a delta could not, from those operations of the full payload that cover the same blocks.
 * Both make the same image, so whatever else these operations write is already there or belongs there.
 * If the full payload is adaptive, those operations are looked for in the slots like any others. */
#include "base/log.h"
#include "engine/action.h"
#include "engine/decryption.h"
#include "engine/intake.h"
#include "engine/performer.h"
#include "engine/reuse.h"
#include "fetch/url.h"

typedef struct HealAction {
    Action action;
    size_t index;
    Payload *delta, *full;
    Intake intake;
    Step *steps;
    size_t n_steps;
    Performer *performer;
} HealAction;

static void heal_next(HealAction *h);

/* The target's damaged bytes, sorted and disjoint. */
static Extents find_damage(const HealAction *h, const Target *target) {
    uint64_t block_size = h->delta->manifest->block_size;
    const Extents *damaged = &h->delta->cursor.damaged;
    size_t n_steps;
    _cleanup_free_ Step *steps = steps_list(h->action.attempt->plan, h->delta, &n_steps);
    Extents bytes = {0};

    for (size_t i = 0; i < damaged->n; i++)
        for (const Step *s = steps + damaged->items[i].start; s < steps + extent_end(damaged->items[i]); s++)
            for (size_t j = 0; s->target == target && j < s->operation->target.n; j++)
                extents_append(&bytes, s->operation->target.items[j].start * block_size,
                               s->operation->target.items[j].count * block_size);
    if (bytes.n > 0)
        qsort(bytes.items, bytes.n, sizeof(Extent), extent_compare);
    return bytes;
}

static bool touches(const Operation *op, uint64_t block_size, const Extents *damage) {
    for (size_t i = 0; i < op->target.n; i++) {
        Extent bytes = {op->target.items[i].start * block_size, op->target.items[i].count * block_size};
        if (bsearch(&bytes, damage->items, damage->n, sizeof(Extent), extent_compare_overlap))
            return true;
    }
    return false;
}

static int select_for_target(HealAction *h, Target *target, const Extents *damage, Error *error) {
    const Partition *p = manifest_find_partition(h->full->manifest, target->config->name);

    if (!p || p->new_image.size != target->image.size || !digest_equal(&p->new_image.hash, &target->image.hash))
        return error_advise(error, ERROR_SOURCE, "name the full payload of the same version",
                            "it does not make the same %s as the delta", target->config->name);
    h->delta->heals_in_order |= target->device->in_order;
    for (size_t i = 0; i < p->n_operations; i++) {
        if (operation_reads_source(&p->operations[i]))
            return error_advise(error, ERROR_SOURCE, "name the full payload of the same version", "it is a delta too");
        if (touches(&p->operations[i], h->full->manifest->block_size, damage))
            *APPEND(h->steps, h->n_steps) = (Step){&p->operations[i], p, target, NEED_ALL};
    }
    return 0;
}

static int heal_select(void *userdata, Error *error) {
    HealAction *h = userdata;
    const Plan *plan = h->action.attempt->plan;

    if (decryption_unlock(h->action.attempt->config, h->full->manifest, error) < 0)
        return -1;
    for (size_t i = 0; i < plan->n_targets; i++) {
        Extents damage = find_damage(h, &plan->targets[i]);
        int r = damage.n > 0 && !plan->targets[i].volume.is_current
                    ? select_for_target(h, &plan->targets[i], &damage, error)
                    : 0;

        free(damage.items);
        if (r < 0)
            return -1;
    }
    return gate_pass(&h->action.attempt->gate, error);
}

static void heal_on_saved(void *userdata, const Error *error) {
    if (error)
        action_complete(userdata, error);
    else
        heal_next(userdata);
}

static void heal_on_ended(void *userdata, const Error *failure) {
    HealAction *h = userdata;

    performer_free(TAKE_PTR(h->performer));
    payload_free(TAKE_PTR(h->full));
    free(TAKE_PTR(h->steps));
    h->intake = (Intake){0};
    h->n_steps = 0;
    if (!failure) {
        h->delta->healed = true;
        checkpointer_request(h->action.attempt->checkpointer, heal_on_saved, h);
        return;
    }

    Error error = *failure;

    error_prefix(&error, "the delta does not fit the running slot, and FALLBACK_URL failed");
    action_complete(h, &error);
}

static void heal_on_data(void *userdata, _unused_ uint64_t offset, _unused_ const void *data, size_t size) {
    Attempt *a = userdata;

    a->usage.values[METRIC_BYTES_DOWNLOADED] += size;
    a->heal_received += size;
}

static void heal_on_reused(void *userdata, const Error *error) {
    HealAction *h = userdata;
    Attempt *a = h->action.attempt;

    if (error) {
        heal_on_ended(h, error);
        return;
    }

    uint64_t size = steps_fetch_size(h->steps + h->delta->heal_next, h->n_steps - h->delta->heal_next);
    a->heal_size += size;
    log_info("Rebuilding the damaged blocks from %s of the full payload.", format_size(size).s);

    fetcher_tap(h->full->fetcher, heal_on_data, a);
    h->performer = performer_new(&(PerformerSpec){
        .attempt = a,
        .payload = h->full,
        .fetcher = h->full->fetcher,
        .data_start = h->full->probe.offset + payload_data_start(h->full),
        .steps = h->steps,
        .n_steps = h->n_steps,
        .next = &h->delta->heal_next,
        .done = heal_on_ended,
        .userdata = h,
    });
    if (h->action.terminated)
        performer_cancel(h->performer);
}

static void heal_on_selected(void *userdata, const Error *error) {
    HealAction *h = userdata;
    Payload *delta = h->delta;

    if (error) {
        heal_on_ended(h, error);
        return;
    }
    if (!digest_equal(&delta->heal_id, &h->full->id) || delta->heal_next > h->n_steps)
        delta->heal_next = 0;
    delta->heal_id = h->full->id;
    reuse_start(h->action.attempt, h->full, h->steps + delta->heal_next, h->n_steps - delta->heal_next,
                fetcher_rewards_skipping(h->full->fetcher) ? REUSE_SEARCH : REUSE_IN_PLACE, heal_on_reused, h);
}

static void heal_on_metadata(void *userdata, const Error *error) {
    HealAction *h = userdata;

    if (error)
        heal_on_ended(h, error);
    else
        pool_submit(h->action.attempt->workers, heal_select, heal_on_selected, h);
}

static Payload *make_fallback(const Payload *delta) {
    const Headers *from = &delta->headers;
    Headers headers = {.max_bytes_per_second = from->max_bytes_per_second};

    set_string(&headers.user_agent, from->user_agent);
    set_string(&headers.proxy, from->proxy);
    if (url_same_origin(delta->url, from->fallback_url))
        set_string(&headers.authorization, from->authorization);
    return payload_new(from->fallback_url, 0, 0, &headers);
}

static void heal_next(HealAction *h) {
    Attempt *a = h->action.attempt;

    while (h->index < a->plan->n_payloads && a->plan->payloads[h->index]->cursor.damaged.n == 0)
        h->index++;
    if (h->index == a->plan->n_payloads || h->action.terminated) {
        action_complete(h, NULL);
        return;
    }
    h->delta = a->plan->payloads[h->index++];
    h->full = make_fallback(h->delta);
    intake_start(&h->intake, a, h->full, heal_on_metadata, h);
    intake_suspend(&h->intake, h->action.suspended);
}

static void heal_start(Action *action) {
    heal_next((HealAction *) action);
}

static void heal_on_suspend(Action *action) {
    intake_suspend(&((HealAction *) action)->intake, action->suspended);
}

static void heal_terminate(Action *action) {
    HealAction *h = (HealAction *) action;

    if (h->performer)
        performer_cancel(h->performer);
    intake_cancel(&h->intake);
}

const ActionType action_heal = {
    .size = sizeof(HealAction),
    .status = STATUS_DOWNLOADING,
    .start = heal_start,
    .suspend = heal_on_suspend,
    .resume = heal_on_suspend,
    .terminate = heal_terminate,
    .progress = action_write_progress,
};
