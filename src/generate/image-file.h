#pragma once

/* Opens the image that a user means by a file: one that is compressed or sparse is seen through, and one that would
 * hardly work in a partition draws a warning. */

#include "generate/input.h"

/* A compressed image is unpacked into a scratch file beside the path near. */
int image_file_open(const char *path, const char *near, Input **ret, Error *error);
