#pragma once

/* EFI variables, as efivarfs shows them. A name includes the vendor's GUID. */

#include "base/error.h"
#include "base/memory.h"

#define EFIVARS_FOLDER "/sys/firmware/efi/efivars"
#define EFI_GLOBAL(name) name "-8be4df61-93ca-11d2-aa0d-00e098032b8c"

/* Fills an empty buffer with the value, without its attributes. For a variable that is not set it stays empty. */
int efivar_read(const char *folder, const char *name, Buffer *ret, Error *error);
/* Atomic and durable, as far as the firmware is. An empty value deletes the variable. Writes nothing if nothing
 * changes. */
int efivar_write(const char *folder, const char *name, const void *value, size_t size, Error *error);

bool efi_secure_boot_is_on(void);
/* UTF-16 up to its NUL, with '?' for what is not ASCII. The caller frees it. */
char *efi_string(const uint8_t *data, size_t size);
