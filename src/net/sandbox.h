#pragma once

/* How the network child gives up what it does not need, before it reads a byte from anyone.
 *
 * It does so itself, after its exec. The kernel then never lets the user's other processes into it, while a program
 * that is started as that user lies open to them until it says otherwise. */

#include "net/user.h"

/* No other user or group, no capability, and no way to gain one. It dies with its parent. Its resources are limited,
 * and Landlock is applied, as far as the system allows. */
int sandbox_enter(NetUser user, Error *error);
