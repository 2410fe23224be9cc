/* Functions on the message to the bootloader, at the start of the misc partition, for installs in several stages. */
#include <bsd/string.h>
#include <unistd.h>

#include "recovery/functions/subprocess.h"

#define FIELD_SIZE 32
#define COMMAND_OFFSET 0
#define STAGE_OFFSET 832
#define REBOOT_PROGRAM "/sbin/reboot"
#define REBOOT_WAIT_SECONDS 300

static int write_field(Call *call, uint64_t offset, const char *text, Error *error) {
    _cleanup_(device_freep) Device *misc = NULL;
    char field[FIELD_SIZE] = {0};

    strlcpy(field, text, sizeof(field));
    if (call_open_device(call, call_text(call, 0), DEVICE_WRITE, &misc, error) < 0 ||
        device_write(misc, offset, field, sizeof(field), error) < 0)
        return -1;
    return device_sync(misc, error);
}

static int run_set_stage(Call *call, Error *error) {
    if (write_field(call, STAGE_OFFSET, call_text(call, 1), error) < 0)
        return call_fail_write(call, CAUSE_WRITE, error);
    return call_return(call, call_text(call, 0));
}

static int run_get_stage(Call *call, Error *error) {
    _cleanup_(device_freep) Device *misc = NULL;
    char stage[FIELD_SIZE + 1] = {0};

    if (call_open_device(call, call_text(call, 0), DEVICE_READ, &misc, error) < 0 ||
        device_read(misc, STAGE_OFFSET, stage, FIELD_SIZE, error) < 0)
        return call_fail(call, CAUSE_READ, error);
    return call_return(call, stage);
}

static int check_reboot_now(Call *call, size_t index, Error *error) {
    if (index == 1 && call_text(call, index)[0] == '-')
        return call_refuse(call, error, "'%.60s' is not something to boot", call_text(call, index));
    return check_first_not_empty(call, index, error);
}

/* (misc partition, what to boot). The script must not go on. */
static int run_reboot_now(Call *call, Error *error) {
    _cleanup_free_ char *program = NULL;

    if (call_resolve(call, REBOOT_PROGRAM, FOLLOW_ALL, &program, error) < 0 ||
        write_field(call, COMMAND_OFFSET, "", error) < 0)
        return call_abort(call, CAUSE_REBOOT, error);

    sync();
    char *argv[] = {REBOOT_PROGRAM, isempty(call_text(call, 1)) ? NULL : (char *) call_text(call, 1), NULL};
    if (spawn_checked(call_updater(call), program, argv, NULL, error) == 0) {
        sleep(REBOOT_WAIT_SECONDS);
        error_set(error, ERROR_GENERIC, "the machine did not reboot");
    }
    return call_abort(call, CAUSE_REBOOT, error);
}

const Function misc_functions[] = {
    {"get_stage", run_get_stage, 1, 1, 0, NULL},
    {"reboot_now", run_reboot_now, 2, 2, 0, check_reboot_now},
    {"set_stage", run_set_stage, 2, 2, 0, NULL},
    {0},
};
