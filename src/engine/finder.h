#pragma once

/* Reads, recognises and copies the pieces of one partition. It all blocks, and is for the workers. A slot is only ever
 * a hope: what cannot be read there counts as not found. */

#include "codec/sieve.h"
#include "engine/steps.h"
#include "payload/apply.h"

typedef enum Place {
    PLACE_NONE,
    PLACE_RUNNING, /* somewhere in the running slot */
    PLACE_TARGET,  /* somewhere in the target */
    PLACE_RIGHT,   /* where it belongs */
} Place;

/* What is known of one step's piece. */
typedef struct Find {
    Step *step;
    int64_t shift; /* where its bytes are, less where they belong */
    _Atomic Place place;
    _Atomic unsigned misses;
} Find;

typedef struct Finder {
    ApplyContext context; /* its source is the running slot, or NULL */
    Find *finds;
    size_t n_finds;
    Sieve sieve;
} Finder;

/* Each thread's own memory for the calls below. */
typedef struct Scratch {
    uint8_t *piece, *chunk;
} Scratch;

#define FINDER_CHUNK (512 * KIB)

Scratch scratch_make(void);
void scratch_done(Scratch *s);

void finder_check_in_place(const Finder *f, Find *find, Scratch *s);
/* Prepares a search for the pieces that have no place yet. False if there are none. */
bool finder_begin_search(Finder *f);
/* Searches FINDER_CHUNK bytes of the running slot or the target. */
void finder_search(const Finder *f, Place where, uint64_t offset, Scratch *s);
/* Writes a piece that was found to where it belongs. One that has changed since has no place afterwards. */
int finder_copy(const Finder *f, Find *find, Scratch *s, Error *error);
