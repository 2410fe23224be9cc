#include "recovery/block/transfer-list.h"

#include <inttypes.h>

#include "base/textfile.h"
#include "recovery/bounds.h"

#define HEADER_LINES 4

static char *next_word(char **rest) {
    char *word;

    do
        word = strsep(rest, " \t");
    while (word && !*word);
    return word;
}

static int parse_number(const char *word, uint64_t *ret, Error *error) {
    if (!parse_u64(word, ret) || *ret > INT64_MAX)
        return error_set(error, ERROR_GENERIC, "'%.60s' is not a number", strempty(word));
    return 0;
}

static int parse_bytes(const char *word, Buffer *out, Error *error) {
    size_t size = strlen(strempty(word)) / 2;

    if (!parse_hex(word, buffer_extend(out, size), size))
        return error_set(error, ERROR_GENERIC, "'%.60s' is not a hexadecimal string", strempty(word));
    return 0;
}

static int check_fits_memory(uint64_t count, uint64_t unit, const char *what, Error *error) {
    if (count > IN_MEMORY_MAX / unit)
        return error_set(error, ERROR_GENERIC, "the %s is above the limit of %s", what, format_size(IN_MEMORY_MAX).s);
    return 0;
}

static int parse_places(const char *word, const Command *c, RangeSet *ret, Error *error) {
    if (ranges_parse(word, ret, error) < 0)
        return -1;
    if (ret->end > c->source_blocks || ret->blocks > c->source_blocks)
        return error_set(error, ERROR_GENERIC, "'%.60s' lies outside the source's %" PRIu64 " blocks", word,
                         c->source_blocks);
    return 0;
}

static int parse_device_part(const char *word, char **rest, Command *c, Error *error) {
    if (ranges_parse(word, &c->source, error) < 0)
        return -1;
    word = next_word(rest);
    if (word && parse_places(word, c, &c->source_places, error) < 0)
        return -1;
    if (!word && c->source_blocks > 0)
        ranges_add(&c->source_places, 0, (uint32_t) c->source_blocks);
    if (c->source.blocks != c->source_places.blocks)
        return error_set(error, ERROR_GENERIC, "the source ranges have %" PRIu64 " blocks, not %" PRIu64,
                         c->source.blocks, c->source_places.blocks);
    return 0;
}

/* "n ranges", "n - id:places..." or "n ranges places id:places...". */
static int parse_source(char **rest, Command *c, Error *error) {
    if (parse_number(next_word(rest), &c->source_blocks, error) < 0 ||
        check_fits_memory(c->source_blocks, RANGE_BLOCK_SIZE, "source", error) < 0)
        return -1;

    char *word = next_word(rest);
    if (!streq(strempty(word), "-") && parse_device_part(word, rest, c, error) < 0)
        return -1;

    uint64_t filled = c->source.blocks;
    while ((word = next_word(rest))) {
        StashUse *use = APPEND(c->stashes, c->n_stashes);

        if (sha1_parse(strsep(&word, ":"), &use->id, error) < 0 || parse_places(word, c, &use->places, error) < 0)
            return -1;
        filled += use->places.blocks;
    }
    if (filled < c->source_blocks)
        return error_set(error, ERROR_GENERIC, "only %" PRIu64 " of the source's %" PRIu64 " blocks are given", filled,
                         c->source_blocks);
    return 0;
}

static int parse_target(char **rest, Command *c, Error *error) {
    return ranges_parse(next_word(rest), &c->target, error);
}

static int parse_id(char **rest, Command *c, Error *error) {
    return sha1_parse(next_word(rest), &c->source_hash, error);
}

static int parse_move(char **rest, Command *c, Error *error) {
    if (parse_id(rest, c, error) < 0 || parse_target(rest, c, error) < 0 || parse_source(rest, c, error) < 0)
        return -1;
    if (c->source_blocks != c->target.blocks)
        return error_set(error, ERROR_GENERIC, "the source and the target differ in size");
    c->target_hash = c->source_hash;
    return 0;
}

static int parse_diff(char **rest, Command *c, Error *error) {
    if (parse_number(next_word(rest), &c->patch_offset, error) < 0 ||
        parse_number(next_word(rest), &c->patch_size, error) < 0 ||
        check_fits_memory(c->patch_size, 1, "patch", error) < 0 || parse_id(rest, c, error) < 0 ||
        sha1_parse(next_word(rest), &c->target_hash, error) < 0 || parse_target(rest, c, error) < 0 ||
        check_fits_memory(c->target.blocks, RANGE_BLOCK_SIZE, "target", error) < 0)
        return -1;
    return parse_source(rest, c, error);
}

static int parse_stash(char **rest, Command *c, Error *error) {
    if (parse_id(rest, c, error) < 0 || ranges_parse(next_word(rest), &c->source, error) < 0)
        return -1;
    return check_fits_memory(c->source.blocks, RANGE_BLOCK_SIZE, "stash", error);
}

static int parse_hash_tree(char **rest, Command *c, Error *error) {
    HashTreeCommand *tree = c->hash_tree = NEW(HashTreeCommand, 1);

    if (parse_target(rest, c, error) < 0 || ranges_parse(next_word(rest), &c->source, error) < 0)
        return -1;
    if (c->target.n_ranges != 1)
        return error_set(error, ERROR_GENERIC, "the hash tree is not in one piece");
    tree->algorithm = xstrdup(strempty(next_word(rest)));
    return parse_bytes(next_word(rest), &tree->salt, error) < 0 ? -1
                                                                : parse_bytes(next_word(rest), &tree->root_hash, error);
}

static const struct {
    const char *name;
    int (*parse)(char **rest, Command *c, Error *error);
} syntax[] = {
    [COMMAND_ZERO] = {"zero", parse_target},
    [COMMAND_ERASE] = {"erase", parse_target},
    [COMMAND_NEW] = {"new", parse_target},
    [COMMAND_MOVE] = {"move", parse_move},
    [COMMAND_BSDIFF] = {"bsdiff", parse_diff},
    [COMMAND_IMGDIFF] = {"imgdiff", parse_diff},
    [COMMAND_STASH] = {"stash", parse_stash},
    [COMMAND_FREE] = {"free", parse_id},
    [COMMAND_HASH_TREE] = {"compute_hash_tree", parse_hash_tree},
    [COMMAND_ABORT] = {"abort", NULL},
};

static int parse_command(TransferList *list, unsigned line, char *rest, Error *error) {
    const char *word = next_word(&rest);
    size_t kind = 0;

    if (!word)
        return 0;
    while (!streq(word, syntax[kind].name))
        if (++kind == ELEMENTSOF(syntax))
            return error_set(error, ERROR_GENERIC, "unknown command '%.60s'", word);

    Command *c = APPEND(list->commands, list->n_commands);
    *c = (Command){.kind = (CommandKind) kind, .line = line};
    if (syntax[kind].parse && syntax[kind].parse(&rest, c, error) < 0)
        return -1;
    word = next_word(&rest);
    if (word)
        return error_set(error, ERROR_GENERIC, "'%.60s' follows the end of the command", word);

    list->device_blocks = MAX(list->device_blocks, MAX(c->source.end, c->target.end));
    list->patch_bytes = MAX(list->patch_bytes, c->patch_offset + c->patch_size);
    if (c->kind == COMMAND_NEW)
        list->new_blocks += c->target.blocks;
    return 0;
}

/* The version, the blocks to write, and two figures about stashes that we have no use for. */
static int parse_header(TransferList *list, unsigned line, char *text, Error *error) {
    uint64_t value;

    if (parse_number(text_strip(text), &value, error) < 0)
        return -1;
    if (line == 1 && value != 3 && value != 4)
        return error_set(error, ERROR_GENERIC, "version %" PRIu64 " is not supported, only 3 and 4", value);
    if (line == 2)
        list->total_blocks = value;
    return 0;
}

int transfer_list_parse(const void *text, size_t size, TransferList *ret, Error *error) {
    _cleanup_free_ char *copy = NULL;
    unsigned number = 1;

    if (size > TRANSFER_LIST_SIZE_MAX)
        return error_set(error, ERROR_GENERIC, "the transfer list is above the limit of %s",
                         format_size(TRANSFER_LIST_SIZE_MAX).s);
    if (text_decode(text, size, &copy, error) < 0)
        return error_prefix(error, "transfer list");
    for (char *rest = copy, *line; (line = strsep(&rest, "\n")); number++)
        if ((number <= HEADER_LINES ? parse_header : parse_command)(ret, number, line, error) < 0)
            return error_prefix(error, "transfer list, line %u", number);
    return number > HEADER_LINES ? 0 : error_set(error, ERROR_GENERIC, "the transfer list's header is cut short");
}

static void command_done(Command *c) {
    ranges_done(&c->target);
    ranges_done(&c->source);
    ranges_done(&c->source_places);
    for (size_t i = 0; i < c->n_stashes; i++)
        ranges_done(&c->stashes[i].places);
    free(c->stashes);
    if (!c->hash_tree)
        return;
    free(c->hash_tree->algorithm);
    buffer_done(&c->hash_tree->salt);
    buffer_done(&c->hash_tree->root_hash);
    free(c->hash_tree);
}

void transfer_list_done(TransferList *list) {
    for (size_t i = 0; i < list->n_commands; i++)
        command_done(&list->commands[i]);
    free(list->commands);
    *list = (TransferList){0};
}
