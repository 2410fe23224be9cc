#include "boot/state.h"

void boot_state_derive(BootState *state) {
    int first = state->table.first;

    for (int slot = 0; slot < N_SLOTS; slot++) {
        const BootSlot *s = &state->table.slots[slot];
        bool bootable = s->enabled && (!s->exhausted || slot == state->booted);

        state->slots[slot] = !bootable ? SLOT_BAD : s->trial ? SLOT_TRIAL : SLOT_GOOD;
        state->untried[slot] = bootable && s->untried && slot == first && slot != state->booted;
    }
    state->active = state->slots[first] != SLOT_BAD || (state->opaque && first == state->booted) ? first
                    : state->slots[!first] != SLOT_BAD                                           ? !first
                                                                                                 : SLOT_NONE;
}

bool boot_change_is_empty(const BootChange *change) {
    return change->first == SLOT_NONE && change->marks[0] == MARK_KEEP && change->marks[1] == MARK_KEEP;
}

SlotState slot_state_after(SlotMark mark) {
    return mark == MARK_GOOD ? SLOT_GOOD : mark == MARK_TRIAL ? SLOT_TRIAL : SLOT_BAD;
}

const char *slot_state_name(SlotState state) {
    return state == SLOT_GOOD ? "good" : state == SLOT_TRIAL ? "trial" : "bad";
}
