#pragma once

/* Unified kernel images. */

/* The text of a section such as ".cmdline", or "" if the file is no such image or lacks it. The caller frees it.
 * An image with several profiles gives "" too, since its entry picks among them. */
char *uki_section(const char *path, const char *name);
