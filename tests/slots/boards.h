#pragma once

/* Models of single back ends with their bootloaders, down to what they store and the order of their writes.
 * test_walk.py holds each back end to its model. */

#include "boot/state.h"

#define TRIES 2
#define STEPS_MAX 6

/* What is stored for one slot. Swapping the two swaps the slots' names. */
typedef union StoredSlot {
    uint8_t bits;
    struct {
        uint8_t rank : 2, proven : 1, attempts : 2, locked : 1, padding : 2;
    } barebox;
    struct {
        uint8_t state : 2, home : 1, trying : 1, retries : 1, flag : 1, left : 2;
    } tryboot;
    struct {
        uint8_t place : 2, next : 1, noted : 2, noted_first : 1, this_boot : 1, padding : 1;
    } efi;
    struct {
        uint8_t revision : 3, ustate : 3, runs : 1, padding : 1;
    } guard;
} StoredSlot;

typedef struct Stored {
    StoredSlot slots[N_SLOTS];
} Stored;

/* The state before a change, and after each of its writes that changes something. */
typedef struct Steps {
    Stored after[STEPS_MAX + 1];
    unsigned n;
} Steps;

typedef struct Board {
    Stored factory; /* A is good and runs, and B is bad */
    BootTable (*read)(Stored s, int running);
    void (*change)(Stored s, int running, const BootChange *change, Steps *steps);
    /* The slot that it starts next, and not for want of anything better; or SLOT_NONE. */
    int (*next)(Stored s);
    /* Whether it would start the slot at some point. */
    bool (*may_start)(Stored s, int slot);
    /* Picks a slot and spends its try. */
    int (*boot)(Stored *s);
    /* Both optional. A slot is started, by boot() or from the menu; the power goes. */
    void (*start)(Stored *s, int slot);
    void (*power_off)(Stored *s);
} Board;

extern const Board board_barebox, board_barebox_locking, board_tryboot, board_efi, board_efibootguard;

static inline void steps_add(Steps *steps, Stored s) {
    if (memcmp(&s, &steps->after[steps->n], sizeof(s)) != 0)
        steps->after[++steps->n] = s;
}
