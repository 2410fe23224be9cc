#include "boot/one-try.h"

OneTry one_try_plan(const BootTable *now, const BootChange *change) {
    OneTry plan = {.table = *now};
    BootSlot *slots = plan.table.slots;

    for (int slot = 0; slot < N_SLOTS; slot++) {
        SlotMark mark = change->marks[slot];

        if (mark != MARK_KEEP)
            slots[slot] = (BootSlot){.enabled = mark != MARK_BAD, .trial = mark == MARK_TRIAL};
        plan.ready[slot] = slots[slot].enabled && !slots[slot].exhausted;
    }
    if (!plan.ready[0] && !plan.ready[1])
        for (int slot = 0; slot < N_SLOTS; slot++)
            plan.ready[slot] = slots[slot].enabled;
    if (change->first != SLOT_NONE)
        plan.table.first = change->first;
    plan.once = plan.ready[0] && plan.ready[1] && slots[plan.table.first].trial ? plan.table.first : SLOT_NONE;
    return plan;
}
