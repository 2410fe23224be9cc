#pragma once

/* What a boot back end provides, and the helpers that all of them share. */

#include "boot/boot.h"

#define BOOT_MANUAL "see update-engine-boot(7)"

typedef struct BootContext {
    const Config *config;
    const char *path;           /* Path=, or the back end's default, or NULL */
    const char *names[N_SLOTS]; /* Names=, or the back end's defaults */
    unsigned tries;
    int booted;
    const char *boot_id;
} BootContext;

/* A back end translates; boot.c sees whether a change took. */
typedef struct BootBackend {
    const char *name;
    const char *default_path;
    const char *default_names[N_SLOTS];
    bool opaque;               /* see BootState */
    bool folder_for_each_slot; /* within Path=, by its name */

    /* Optional: replaces the kernel as the source of booted and boot_id. */
    void (*identify)(const BootContext *c, BootState *state);
    /* Optional: the slot that the bootloader says it started, or SLOT_NONE. */
    int (*started)(const BootContext *c);
    int (*read)(const BootContext *c, BootTable *ret, Error *error);
    /* In one atomic step, or in an order that leaves a slot bootable throughout. Writes nothing if nothing changes.
     * After read has failed it is called only to mark the running slot good, and repairs what it safely can. */
    int (*change)(const BootContext *c, const BootChange *change, Error *error);
    /* Both optional. */
    int (*check_writable)(const BootContext *c, Error *error);
    void (*check)(const BootContext *c, char ***warnings);
} BootBackend;

extern const BootBackend boot_backend_android_misc, boot_backend_barebox, boot_backend_efi, boot_backend_efibootguard,
    boot_backend_exec, boot_backend_file, boot_backend_gpt, boot_backend_grub, boot_backend_systemd_boot,
    boot_backend_tryboot, boot_backend_uboot;

/* The slot that the bootloader calls name, or SLOT_NONE. */
int boot_slot_named(const BootContext *c, const char *name);
/* For a back end with folder_for_each_slot. The caller frees it. */
char *boot_slot_folder(const BootContext *c, int slot);
/* For a file, a folder or a device. */
int boot_path_check_writable(const char *path, Error *error);
/* A check_writable for a back end that writes Path= in place. */
int boot_check_own_path(const BootContext *c, Error *error);
void boot_warn_if_full(const char *path, char ***warnings);
_printf_(2, 3) void boot_warn(char ***warnings, const char *format, ...);
void boot_warn_error(char ***warnings, const Error *error);
