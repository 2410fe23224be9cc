/* Prints random changes and boots of one Board as JSON lines, with how its back end should read after each write.
 * test_models.py replays them. Usage: slots-changes LOADER SEED LENGTH */
#include "support/random.h"
#include "support/table.h"
#include "world.h"

static void print_state(const Loader *l, int running) {
    BootState boot;

    loader_read(l, running, &boot);
    printf("[\"%s\", \"%s\"]", table_describe(&boot.table).s,
           loader_prefers(l, 0)   ? "A"
           : loader_prefers(l, 1) ? "B"
                                  : "");
}

static void change(Loader *l, int running, int first, SlotMark here, SlotMark there) {
    BootChange c = {.first = first};
    Loader old = *l;

    c.marks[running] = here;
    c.marks[!running] = there;
    printf("{\"change\": [%d, %u, %u], \"states\": [", first, c.marks[0], c.marks[1]);
    for (unsigned step = 0, n = loader_change_partly(l, running, &c, STEPS_MAX); step <= n; step++) {
        Loader partly = old;

        loader_change_partly(&partly, running, &c, step);
        print_state(&partly, running);
        printf(step < n ? ", " : "]}\n");
    }
}

static int boot(Loader *l, int running, const char *how) {
    if (streq(how, "power-off"))
        loader_power_off(l);
    running = streq(how, "menu") ? !running : loader_boot(l, running);
    loader_start(l, running);
    printf("{\"boot\": \"%s\", \"slot\": \"%s\", \"states\": [", how, slot_name(running));
    print_state(l, running);
    printf("]}\n");
    return running;
}

static SlotMark renewal(const Loader *l, int slot) {
    return l->proven[slot] ? MARK_GOOD : MARK_TRIAL;
}

/* The kinds of change that slots/machine.c makes. Returns false if the one that was drawn does not fit. */
static bool take_step(Loader *l, int *running, size_t kind) {
    int here = *running, there = !here;
    bool can_boot = loader_prefers(l, 0) || loader_prefers(l, 1);

    if (loader_is_unsettled(l, here))
        change(l, here, SLOT_NONE, MARK_KEEP, MARK_KEEP);
    else if (kind < 2)
        change(l, here, l->enabled[here] ? SLOT_NONE : there, MARK_GOOD, MARK_KEEP);
    else if (kind < 4)
        change(l, here, there, renewal(l, here), MARK_TRIAL);
    else if (kind == 4)
        change(l, here, here, renewal(l, here), MARK_BAD);
    else if (kind == 5)
        change(l, here, here, renewal(l, here), MARK_KEEP);
    else if (kind == 6 && l->enabled[there] && (l->left[there] || l->proven[there]))
        change(l, here, there, MARK_BAD, renewal(l, there));
    else if (kind == 7 && l->kind != LOADER_EFIBOOTGUARD)
        *running = boot(l, here, "menu");
    else if (kind > 7 && can_boot)
        *running = boot(l, here, kind == 8 && l->kind == LOADER_TRYBOOT ? "power-off" : "reboot");
    else
        return false;
    return true;
}

int main(int argc, char **argv) {
    int running = 0;
    World w;

    if (argc != 4 || !world_parse(argv[1], "versioned", &w))
        return 2;
    /* The test does the same, since a device may leave the factory without our marks. */
    loader_change(&w.loader, running, &(BootChange){{MARK_GOOD}, SLOT_NONE});

    uint64_t seed = strtoull(argv[2], NULL, 10) * UINT64_C(0x9e3779b97f4a7c15) | 1;
    for (unsigned long left = strtoul(argv[3], NULL, 10); left > 0;)
        left -= take_step(&w.loader, &running, random_below(&seed, 11));
    return EXIT_SUCCESS;
}
